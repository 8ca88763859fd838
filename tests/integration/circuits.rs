//! Circuits: each scenario natively and in a guest, then what only a native test can show.

use std::future::{pending, ready};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

use futures::FutureExt;
use futures::channel::oneshot;
use isolatch::circuit::MAX_ZOMBIES;
use isolatch::{Circuit, Completion, Error, ErrorKind, Result, circuit};

use crate::support::{Log, heap, in_its_own_process};

macro_rules! natively_and_in_a_guest {
    ($($topic:ident { $($scenario:ident,)* })*) => {$(
        mod $topic {$(
            mod $scenario {
                const NAME: &str = concat!(stringify!($topic), "::", stringify!($scenario));

                #[tokio::test]
                async fn natively() {
                    isolatch_scenarios::run(NAME).unwrap().await;
                }

                #[tokio::test]
                async fn in_a_guest() {
                    crate::support::subject().await.call::<()>("scenario", (NAME,)).await.unwrap();
                }
            }
        )*}
    )*};
}

isolatch_scenarios::with_scenarios!(natively_and_in_a_guest);

async fn failing(why: &'static str) -> Result<u32> {
    Err(Error::app(why))
}

/// Loops until `done`, leaving a pending future and a full latch behind in each round.
#[circuit]
fn loop_until(mut done: impl FnMut() -> bool + Send + 'static) -> Circuit<()> {
    |#[out] slow, #[out] full, #[out] next, #[out] result| {
        slow << pending::<u32>();
        full << vec![0_u8; 64];
        if done() { result << () } else { next << ready(()) }
    };
    |slow: u32, full: Vec<u8>| {};
}

#[tokio::test]
async fn a_gates_panic_is_an_error_that_names_the_gate() {
    #[circuit]
    fn fragile() -> Circuit<u32> {
        #[gate(name = "brittle")]
        |#[out] result| panic!("snapped");
    }
    let error = fragile().await.unwrap_err();
    assert_eq!(error.to_string(), "panic: snapped (in circuit `fragile`, gate `brittle`)");
}

#[tokio::test]
async fn the_error_gate_corrects_a_future_that_panicked() {
    #[circuit]
    fn first_of(numbers: &'static [u32]) -> Circuit<u32> {
        |#[out] result| result << async move { numbers[0] };
        |error, #[out] result| {
            assert_eq!((error.kind(), error.latch()), (ErrorKind::Panic, Some("result")));
            result << 7;
        };
    }
    assert_eq!(first_of(&[]).await.unwrap(), 7);
}

#[tokio::test]
async fn a_panic_in_the_error_gate_fails_the_circuit_and_still_completes_it() {
    #[circuit]
    fn hopeless(ends: mpsc::Sender<Completion>) -> Circuit<u32> {
        |#[out] result| result << failing("first");
        |error| panic!("second");
        |complete| ends.send(complete);
    }
    let (sender, ends) = mpsc::channel();
    let error = hopeless(sender).await.unwrap_err();
    assert_eq!((error.kind(), error.gate()), (ErrorKind::Panic, Some("error")));
    assert!(matches!(Vec::from_iter(ends)[..], [Completion::Failure(_)]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_circuit_is_sent_to_another_thread_and_cancelled_from_this_one() {
    let mut circuit = loop_until(|| false);
    let handle = circuit.cancel_handle();
    let task = tokio::spawn(circuit);
    handle.cancel();
    assert_eq!(task.await.unwrap().unwrap_err().kind(), ErrorKind::Cancelled);
}

#[tokio::test]
async fn a_loop_does_not_starve_other_tasks() {
    let ran = Arc::new(AtomicBool::new(false));
    let flag = Arc::clone(&ran);
    tokio::spawn(async move { flag.store(true, Ordering::Relaxed) });
    let mut rounds = 0;
    let outcome = loop_until(move || {
        rounds += 1;
        assert!(rounds < 1000, "the other task has not had the thread");
        ran.load(Ordering::Relaxed)
    });
    outcome.await.unwrap();
}

#[tokio::test]
async fn a_million_rounds_take_constant_memory() {
    if !in_its_own_process("true") {
        return;
    }
    let (mut round, mut early) = (0, 0);
    let outcome = loop_until(move || {
        round += 1;
        match round {
            1000 => early = heap::live(),
            1_000_000 => assert!(heap::live() < early + 4096),
            _ => {}
        }
        round == 1_000_000
    });
    outcome.await.unwrap();
}

#[test]
fn deep_recursion_fits_a_small_stack_and_needs_no_runtime() {
    #[circuit]
    fn endless() -> Circuit<()> {
        |#[out] result| result << endless();
    }
    let run = || {
        let mut circuit = endless();
        std::iter::repeat_with(|| (&mut circuit).now_or_never()).flatten().next()
    };
    let outcome = std::thread::Builder::new().stack_size(128 << 10).spawn(run).unwrap().join();
    assert_eq!(outcome.unwrap().unwrap().unwrap_err().kind(), ErrorKind::Limit);
}

#[test]
fn a_gate_can_block_on_a_long_circuit() {
    #[circuit]
    fn blocking() -> Circuit<()> {
        |#[out] result| {
            let mut rounds = 0..1000;
            let inner = loop_until(move || rounds.next().is_none());
            result << tokio::runtime::Builder::new_current_thread().build()?.block_on(inner)?;
        };
    }
    blocking().now_or_never().unwrap().unwrap();
}

#[tokio::test]
async fn the_second_of_two_immediate_errors_is_logged() {
    #[circuit]
    fn both_fail() -> Circuit<u32> {
        |#[out] result, #[out] other| {
            result << failing("first");
            other << failing("second");
        };
        |other: u32| {};
    }
    let log = Log::capture();
    assert_eq!(both_fail().await.unwrap_err().message(), "first");
    let text = log.text();
    assert!(text.contains("app: second") && text.contains("latch `other`"), "{text}");
    assert!(!text.contains("app: first"), "{text}");
}

#[tokio::test]
async fn an_error_that_arrives_with_the_result_is_logged() {
    type Signal = Option<oneshot::Receiver<u32>>;
    #[circuit]
    fn race(mut winner: Signal, mut loser: Signal) -> Circuit<u32> {
        |#[out] result, #[out] other| {
            result << winner.take().unwrap();
            other << loser.take().unwrap();
        };
        |other: u32| {};
    }
    let (log, winner, loser) = (Log::capture(), oneshot::channel(), oneshot::channel());
    let mut circuit = race(Some(winner.1), Some(loser.1));
    assert!((&mut circuit).now_or_never().is_none());
    winner.0.send(1).unwrap();
    drop(loser.0);
    assert_eq!(circuit.await.unwrap(), 1);
    assert!(log.text().contains("latch `other`"), "{}", log.text());
}

#[tokio::test]
async fn the_second_of_two_clashes_is_logged() {
    #[circuit]
    fn clumsy() -> Circuit<u32> {
        |#[out] result, #[out] other| {
            for n in 0..2_u32 {
                result << n;
                other << n;
            }
        };
        |other: u32| {};
    }
    let log = Log::capture();
    assert_eq!(clumsy().await.unwrap_err().latch(), Some("result"));
    assert!(log.text().contains("latch `other` was loaded twice"), "{}", log.text());
}

#[tokio::test]
async fn failures_of_the_complete_and_zombie_gates_are_logged() {
    #[circuit]
    fn untidy() -> Circuit<u32> {
        |#[out] slow, #[out] result| {
            slow << ready(2);
            result << 1;
        };
        |slow: u32| {};
        |zombie| Err(Error::app("no room"));
        |complete| panic!("no broom");
    }
    let log = Log::capture();
    assert_eq!(untidy().await.unwrap(), 1);
    let text = log.text();
    assert!(text.contains("app: no room") && text.contains("panic: no broom"), "{text}");
}

#[tokio::test]
async fn cancelling_a_child_logs_nothing() {
    #[circuit]
    fn parent() -> Circuit<u32> {
        |#[out] busy, #[out] result| {
            busy << loop_until(|| false);
            result << ready(1);
        };
        |busy: ()| {};
    }
    let log = Log::capture();
    assert_eq!(parent().await.unwrap(), 1);
    assert_eq!(log.text(), "");
}

#[tokio::test]
async fn zombies_past_the_limit_are_dropped_with_a_warning() {
    let (log, alive) = (Log::capture(), Arc::new(()));
    let mut circuit = Circuit::builder("horde");
    let result = circuit.result();
    let token = Arc::downgrade(&alive);
    let slow = circuit.fan_out::<(), _, _, _>("slow", 0..MAX_ZOMBIES + 3, move |_| {
        let token = token.upgrade();
        pending::<()>().map(move |()| drop(token))
    });
    circuit.gate("wait", slow, (), |_, _| Ok(()));
    circuit.gate("leave", (), result, move |gate, ()| {
        gate.load(result, ());
        Ok(())
    });
    circuit.on_zombie(|(), _| {});
    circuit.build().unwrap().await.unwrap();
    assert_eq!(Arc::strong_count(&alive), 1 + MAX_ZOMBIES);
    assert!(log.text().contains("dropped=3"), "{}", log.text());
}
