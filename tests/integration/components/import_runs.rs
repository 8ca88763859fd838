//! A guest that calls one import after another, and so runs on its methods' thread.

use std::collections::HashSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use isolatch::{Config, ErrorKind, Guest, Handle, Host, Result, Source, interface};
use isolatch_guests::{ASKING, MATH};

use crate::support::{SOON, at_rest, component, fails, load, until};

#[interface]
trait Counter {
    async fn next(&self, number: u64) -> Result<u64>;
}

struct Before<F>(F);

impl<F: Fn(u64) -> R + Send + Sync, R: Future<Output = ()> + Send> Counter for Before<F> {
    async fn next(&self, number: u64) -> Result<u64> {
        self.0(number).await;
        Ok(number + 1)
    }
}

/// The guest's `count` runs `before` with each number from 0 up.
async fn asking<R: Future<Output = ()> + Send + 'static>(
    before: impl Fn(u64) -> R + Send + Sync + 'static,
    change: impl FnOnce(&mut Config),
) -> (Host, Guest) {
    load(Source::from(ASKING).import("counter", Handle::<dyn Counter>::new(Before(before))), change)
        .await
}

#[tokio::test]
async fn its_methods_may_await_and_panic_and_its_instance_is_rewound() {
    let before = async |number| match number {
        500 => panic!("too many"),
        _ if number % 10 == 9 => tokio::spawn(async {}).await.unwrap(),
        _ => {}
    };
    let (host, guest) = asking(before, |config| config.pool.method_threads = 1).await;
    for _ in 0..5 {
        assert_eq!(guest.call::<u64>("count", (100,)).await.unwrap(), 100);
    }
    assert_eq!(at_rest(&host).await.rewinds, 5);
    fails(guest.call::<u64>("count", (1000,)).await, ErrorKind::Panic, &["too many"]);
}

#[tokio::test]
async fn an_endless_run_times_out_and_shares_its_threads() {
    let threads = Arc::new(Mutex::new(HashSet::new()));
    let seen = threads.clone();
    let before = move |_| {
        seen.lock().unwrap().insert(thread::current().id());
        async {}
    };
    let (_, guest) =
        asking(before, |config| (config.pool.threads, config.pool.method_threads) = (Some(1), 1))
            .await;
    let endless = guest.call::<u64>("count", (u32::MAX,)).timeout(SOON * 10);
    let (endless, short) = tokio::join!(endless, guest.call::<u64>("count", (100,)));
    fails(endless, ErrorKind::Timeout, &[]);
    assert_eq!((short.unwrap(), threads.lock().unwrap().len()), (100, 1));
}

#[tokio::test]
async fn a_method_that_blocks_holds_up_no_timeout_and_the_guest_does_not_go_on() {
    let ((release, blocked), latest) = (mpsc::channel::<()>(), Arc::new(AtomicU64::new(0)));
    let (blocked, seen) = (Mutex::new(blocked), latest.clone());
    let before = move |number| {
        seen.store(number, SeqCst);
        if number == 50 {
            let _ = blocked.lock().unwrap().recv();
        }
        async {}
    };
    let (host, guest) =
        asking(before, |config| (config.pool.threads, config.pool.size) = (Some(1), Some(1))).await;
    fails(guest.call::<u64>("count", (100,)).timeout(SOON * 20).await, ErrorKind::Timeout, &[]);
    assert_eq!(host.load(MATH).await.unwrap().call::<i64>("add", (1, 2)).await.unwrap(), 3);
    drop((release, guest));
    // The object goes with the last instance.
    until(|| Arc::strong_count(&latest) == 1).await;
    assert_eq!(latest.load(SeqCst), 50);
}

#[tokio::test]
async fn a_method_that_blocks_on_a_call_is_lent_the_guests_slot() {
    let math = Arc::new(std::sync::OnceLock::<Guest>::new());
    let same = math.clone();
    let before = move |number| {
        if number == 50 {
            let sum = tokio::spawn(same.get().unwrap().call::<i64>("add", (1, 2)));
            assert_eq!(futures::executor::block_on(sum).unwrap().unwrap(), 3);
        }
        async {}
    };
    let (host, guest) = asking(before, |config| config.pool.size = Some(1)).await;
    math.set(host.load(MATH).await.unwrap()).unwrap();
    assert_eq!(guest.call::<u64>("count", (100,)).await.unwrap(), 100);
}

#[interface]
trait Sum {
    async fn sum(&self, pairs: [(i8, u64); 8]) -> Result<i64>;
}

impl Sum for () {
    async fn sum(&self, pairs: [(i8, u64); 8]) -> Result<i64> {
        Ok(pairs.iter().map(|&(sign, size)| i64::from(sign) * size.cast_signed()).sum())
    }
}

/// Sixteen core values with the most padding that they can have.
#[tokio::test]
async fn the_largest_arguments_that_need_no_memory_go_in_and_out() {
    let function =
        format!(r#"(param "pairs" (tuple {})) (result s64)"#, "(tuple s8 u64)".repeat(8));
    let core = format!("(param {}) (result i64)", "i32 i64 ".repeat(8));
    let passed: String = (0..16).map(|local| format!("(local.get {local})")).collect();
    let text = format!(
        r#"(component
        (import "test:pairs/sum" (instance $host (export "sum" (func {function}))))
        (core func $sum (canon lower (func $host "sum")))
        (core module $M (import "" "sum" (func $sum {core})) (func (export "f") {core} (call $sum {passed})))
        (core instance $m (instantiate $M (with "" (instance (export "sum" (func $sum))))))
        (func (export "f") {function} (canon lift (core func $m "f"))))"#
    );
    let source = Source::from(component(&text)).import("sum", Handle::<dyn Sum>::new(()));
    let (_, guest) = load(source, |config| config.pool.reuse = 100).await;
    let pairs: [(i8, u64); 8] = std::array::from_fn(|place| (place as i8 - 4, 1 << (7 * place)));
    for _ in 0..6 {
        assert_eq!(guest.call::<i64>("f", (pairs,)).await.unwrap(), ().sum(pairs).await.unwrap());
    }
}
