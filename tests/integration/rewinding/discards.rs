//! When an instance is not rewound, and how that is counted.

use futures::future::join_all;
use isolatch::pool::Discard;
use isolatch::{ErrorKind, Handle};

use super::{counts, hostile, run, stateful};
use crate::support::{SOON, at_rest, component, fails, in_its_own_process, load, started, until};

#[tokio::test]
async fn what_a_call_leaves_behind_is_the_reason() {
    let (host, guest, _data) = stateful(|_| {}).await;
    let leave = |what| guest.call::<()>("leave", (what,));
    let is_fresh = async || assert_eq!(guest.call::<u64>("count", ()).await.unwrap(), 1);
    for what in ["file", "stream", "socket", "task", "handle"] {
        leave(what).await.unwrap();
        is_fresh().await;
    }
    fails(leave("error").await, ErrorKind::App, &[]);
    fails(leave("panic").await, ErrorKind::Panic, &[]);
    fails(leave("hang").timeout(SOON).await, ErrorKind::Timeout, &[]);
    at_rest(&host).await;
    is_fresh().await;
    let hanging = started(leave("hang"));
    until(|| host.pool().stats().idle == 0).await;
    drop(hanging);
    let _object: Handle = guest.call("object", ()).await.unwrap();
    is_fresh().await;

    use Discard::{Cancelled, File, Socket, Timeout, Trap, Unfinished, Worker};
    let discards = [Trap, Timeout, Cancelled, Unfinished, Worker, File, Socket]
        .map(|it| (it, 1 + u64::from(it == File)));
    assert_eq!(counts(&host).await, (9, discards.into()));
}

#[tokio::test]
async fn a_start_function_that_calls_an_import_runs_for_each_call() {
    let text = r#"(component
        (import "wasi:random/random@0.2.0" (instance $random (export "get-random-u64" (func (result u64)))))
        (core func $get (canon lower (func $random "get-random-u64")))
        (core module $M
            (import "" "get" (func $get (result i64)))
            (global $seed (mut i64) (i64.const 0))
            (func $start (global.set $seed (call $get)))
            (start $start)
            (func (export "seed") (result i64) global.get $seed))
        (core instance $m (instantiate $M (with "" (instance (export "get" (func $get))))))
        (func (export "seed") (result u64) (canon lift (core func $m "seed"))))"#;
    let (host, guest) = load(component(text), |_| {}).await;
    let mut seeds = std::collections::BTreeSet::new();
    for _ in 0..3 {
        assert!(seeds.insert(guest.call::<u64>("seed", ()).await.unwrap()));
    }
    assert_eq!(counts(&host).await, (0, vec![(Discard::Start, 3)]));
}

#[tokio::test]
async fn a_start_function_that_keeps_a_resource_still_has_it_in_each_call() {
    let text = r#"(component
        (type $own (resource (rep i32)))
        (core func $new (canon resource.new $own))
        (core func $rep (canon resource.rep $own))
        (core module $M
            (import "" "new" (func $new (param i32) (result i32)))
            (import "" "rep" (func $rep (param i32) (result i32)))
            (func $start (drop (call $new (i32.const 42))))
            (start $start)
            (func (export "f") (result i32) (call $rep (i32.const 1))))
        (core instance $m (instantiate $M (with "" (instance (export "new" (func $new)) (export "rep" (func $rep))))))
        (func (export "f") (result u32) (canon lift (core func $m "f"))))"#;
    let (host, guest) = load(component(text), |_| {}).await;
    for _ in 0..2 {
        assert_eq!(guest.call::<u32>("f", ()).await.unwrap(), 42);
    }
    assert_eq!(counts(&host).await, (0, vec![(Discard::Start, 2)]));
}

#[tokio::test]
async fn a_memory_that_might_have_to_move_is_not_rewound() {
    let (host, guest) = hostile(|config| config.limits.memory = 8 << 30).await;
    assert_eq!(run(&guest, 1, &[]).await.unwrap(), run(&guest, 1, &[]).await.unwrap());
    assert_eq!(counts(&host).await, (0, vec![(Discard::Unsupported, 2)]));
}

#[tokio::test]
async fn rewinding_takes_up_again_after_any_number_of_discards() {
    let (host, guest) = hostile(|_| {}).await;
    for (bit, reason, most_to_resume) in [(17, Discard::Trap, 1), (8, Discard::Table, 64)] {
        for _ in 0..100 {
            let _ = run(&guest, 1 << bit, &[]).await;
        }
        let before = at_rest(&host).await;
        assert_eq!(before.discards[&reason], 100);
        for _ in 0..most_to_resume + 5 {
            run(&guest, 0, &[]).await.unwrap();
        }
        assert!(at_rest(&host).await.rewinds >= before.rewinds + 5);
    }
}

#[tokio::test]
async fn idle_instances_are_bounded_over_all_guests() {
    let text = r#"(component (core module $M (func (export "f"))) (core instance $m (instantiate $M))
        (func (export "f") (canon lift (core func $m "f"))))"#;
    let (host, _) = load(component(text), |config| config.pool.size = Some(1)).await;
    let guests = join_all((0..260).map(|_| host.load(component(text)))).await;
    for guest in &guests {
        guest.as_ref().unwrap().call::<()>("f", ()).await.unwrap();
    }
    assert_eq!(counts(&host).await, (257, vec![(Discard::Full, 3)]));
}

#[tokio::test]
async fn rewound_instances_give_way_to_a_worker() {
    if !in_its_own_process("true") {
        return;
    }
    // One instance takes more than half of the guest's share of the usual number of mappings.
    let memories = "(memory 0)".repeat(50);
    let text = format!(
        r#"(component (core module $M {memories} (func (export "f")))
        (core instance $a (instantiate $M)) (core instance $b (instantiate $M))
        (core instance $c (instantiate $M)) (core instance $m (instantiate $M))
        (func (export "f") (canon lift (core func $m "f"))))"#
    );
    let (host, guest) = load(component(&text), |config| config.limits.share = Some(3)).await;
    let limit: usize =
        std::fs::read_to_string("/proc/sys/vm/max_map_count").unwrap().trim().parse().unwrap();
    guest.call::<()>("f", ()).await.unwrap();
    assert_eq!(at_rest(&host).await.idle, 1);
    guest.spawn::<()>("f", ()).await.unwrap();
    assert!(host.pool().stats().idle == 0 || limit > 65_530);
}

#[tokio::test]
async fn nothing_is_rewound_or_counted_if_that_is_off_or_instances_are_reused() {
    for (rewind, reuse, second, idle) in [(false, 1, 1, 0), (true, 3, 2, 1)] {
        let (host, guest, _data) =
            stateful(|config| (config.pool.rewind, config.pool.reuse) = (rewind, reuse)).await;
        for wanted in [1, second] {
            assert_eq!(guest.call::<u64>("count", ()).await.unwrap(), wanted);
        }
        assert_eq!(counts(&host).await, (0, vec![]));
        assert_eq!(host.pool().stats().idle, idle);
    }
}
