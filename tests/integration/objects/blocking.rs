//! Methods that block, and the threads that they run on.

use std::sync::{Arc, Mutex};
use std::thread;

use futures::executor::block_on;
use isolatch::{Error, ErrorKind, Handle};
use isolatch_guests::ACTOR;
use isolatch_scenarios::actors::{Actor, Counter};
use tokio::runtime::{self, RuntimeFlavor};

use super::{Barrier, counter, echo, guest_with, soon, worker};
use crate::support::{Mode, SOON, fails, started};

#[tokio::test]
async fn a_timeout_fires_while_its_method_blocks() {
    let (_, guest) =
        guest_with(|config| (config.pool.threads, config.pool.reuse) = (Some(1), 1000)).await;
    let (barrier, actor) = (Barrier::new(), worker(&guest).await);
    let after_an_await = barrier.counter_with(|entrance, n| async move {
        tokio::time::sleep(SOON / 100).await;
        entrance.pass(n)
    });
    for object in [barrier.counter(), after_an_await] {
        for _ in 0..250 {
            guest.call::<u64>("add", (&object, 0)).await.unwrap();
            actor.add_to(object.clone(), 0).await.unwrap();
        }
        let calls = [
            guest.call::<u64>("add", (&object, 1)),
            guest.call("add_nested", (&object, 1)),
            actor.add_to(object.clone(), 1),
        ];
        for call in calls {
            fails(soon(call.timeout(3 * SOON)).await, ErrorKind::Timeout, &[]);
        }
        let spawn = guest.spawn::<u64>("add", (&object, 1)).timeout(3 * SOON);
        fails(soon(spawn).await, ErrorKind::Timeout, &[]);
    }
}

#[tokio::test]
async fn a_guest_can_give_up_on_a_method_that_blocks_and_call_again() {
    for mode in [Mode::OneHost, Mode::AcrossNodes] {
        let ((_venue, guest), barrier) = (mode.load(ACTOR, |_| {}).await, Barrier::new());
        let call = guest.call::<String>("add_impatiently", (barrier.counter(), 1, SOON));
        assert_eq!(soon(call).await.unwrap(), "timeout");
    }
}

#[tokio::test]
async fn blocked_methods_hold_up_no_other_call() {
    let (_, guest) =
        guest_with(|config| (config.pool.threads, config.pool.size) = (Some(1), Some(9))).await;
    let barrier = Barrier::new();
    let object = barrier.counter();
    let blocked = [(); 8].map(|()| started(guest.call::<u64>("add", (&object, 1))));
    barrier.holds(8).await;
    assert_eq!(soon(guest.call::<u64>("add", (&object, 0))).await.unwrap(), 0);
    drop(barrier);
    for call in blocked {
        assert_eq!(call.await.unwrap(), 1);
    }
}

#[tokio::test]
async fn a_guest_that_blocks_all_its_method_threads_holds_up_only_itself() {
    let (host, guest) = guest_with(|config| config.pool.method_threads = 2).await;
    let (other, barrier) = (host.load(ACTOR).await.unwrap(), Barrier::new());
    let blocked = [(); 3].map(|()| started(guest.call::<u64>("add", (barrier.counter(), 1))));
    barrier.holds(2).await;
    assert_eq!(soon(other.call::<u64>("add", (echo(), 7))).await.unwrap(), 7);
    assert!(barrier.is_quiet());
    drop(barrier);
    for call in blocked {
        assert_eq!(call.await.unwrap(), 1);
    }
}

#[tokio::test]
async fn a_method_that_a_guest_calls_is_on_the_hosts_runtime_warm_or_cold() {
    let embedder = thread::current().id();
    let object = counter(move |n| async move {
        assert_ne!(thread::current().id(), embedder);
        assert_eq!(runtime::Handle::current().runtime_flavor(), RuntimeFlavor::MultiThread);
        Ok(tokio::task::block_in_place(|| n))
    });
    for mode in [Mode::OneHost, Mode::AcrossNodes] {
        let (_venue, guest) = mode.load(ACTOR, |config| config.pool.reuse = 1000).await;
        let (_, actor) = guest.spawn::<Handle<dyn Actor>>("actor", ()).await.unwrap();
        for n in 0..300 {
            assert_eq!(guest.call::<u64>("add", (&object, n)).await.unwrap(), n);
            assert_eq!(actor.add_to(object.clone(), n).await.unwrap(), n);
        }
    }
}

#[tokio::test]
async fn the_embedders_own_calls_run_in_place() {
    let embedder = thread::current().id();
    let object = counter(move |_| async move { Ok((thread::current().id() == embedder).into()) });
    assert_eq!(object.add(0).timeout(100 * SOON).await.unwrap(), 1);
}

#[tokio::test]
async fn a_guests_calls_to_host_objects_begin_in_order() {
    for mode in [Mode::OneHost, Mode::AcrossNodes] {
        let (_venue, guest) = mode.load(ACTOR, |_| {}).await;
        let begun = Arc::new(Mutex::new(Vec::new()));
        let objects = [(); 3].map(|()| {
            let begun = begun.clone();
            counter(move |n| {
                if n % 100 == 0 {
                    thread::sleep(SOON / 50);
                }
                begun.lock().unwrap().push(n);
                async move {
                    tokio::task::yield_now().await;
                    Ok(n)
                }
            })
        });
        guest.call::<Vec<u64>>("add_all", (&objects[..], 2000)).await.unwrap();
        assert!(begun.lock().unwrap().iter().copied().eq(0..2000));
    }
}

#[tokio::test]
async fn a_method_that_only_ever_yields_does_not_hide_a_timeout() {
    let (_, guest) = guest_with(|config| config.pool.threads = Some(1)).await;
    let object = counter(|_| async {
        loop {
            tokio::task::yield_now().await;
        }
    });
    fails(soon(guest.call::<u64>("add", (object, 1)).timeout(SOON)).await, ErrorKind::Timeout, &[]);
}

#[tokio::test]
async fn methods_that_use_blocking_run_side_by_side_and_can_time_out_in_place() {
    let ((_, guest), barrier) = (guest_with(|_| {}).await, Barrier::new());
    let object = barrier.counter_with(|entrance, n| isolatch::blocking(move || entrance.pass(n)));
    let all = started(guest.call::<Vec<u64>>("add_all", (vec![&object], 5)));
    barrier.holds(4).await;
    fails(object.add(1).timeout(SOON).await, ErrorKind::Timeout, &[]);
    drop(barrier);
    assert_eq!(all.await.unwrap(), [0, 1, 2, 3, 4]);
}

#[test]
fn blocking_passes_on_errors_and_panics_and_needs_no_runtime() {
    let object = counter(|n| {
        isolatch::blocking(move || match n {
            0 => Err(Error::app("nothing to add")),
            1 => panic!("the disk is on fire"),
            n => Ok(n),
        })
    });
    fails(block_on(object.add(0)), ErrorKind::App, &["nothing to add"]);
    fails(block_on(object.add(1)), ErrorKind::Panic, &["on fire"]);
    assert_eq!(block_on(object.add(2)).unwrap(), 2);
}
