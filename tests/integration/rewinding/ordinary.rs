//! Guests of every kind are rewound, whatever their libraries keep.

use std::collections::BTreeSet;

use http_body_util::BodyExt;
use isolatch_guests::{HOOK, INITIALISED, PROGRAM};

use super::{counts, stateful};
use crate::support::{component, load, preview1_program, until};

#[tokio::test]
async fn one_instance_serves_every_call_as_if_it_were_the_first() {
    let (host, guest, _data) = stateful(|_| {}).await;
    for _ in 0..20 {
        assert_eq!(guest.call::<u64>("count", ()).await.unwrap(), 1);
    }
    assert_eq!(counts(&host).await, (20, vec![]));
    assert_eq!(host.pool().stats().idle, 1);
}

#[tokio::test]
async fn a_guest_that_grows_starts_small_each_time() {
    let (host, guest, _data) = stateful(|config| config.limits.memory = 16 << 20).await;
    let pages: u64 = guest.call("fill", (0,)).await.unwrap();
    for _ in 0..5 {
        assert_eq!(guest.call::<u64>("fill", (10 << 20,)).await.unwrap(), pages);
    }
    assert_eq!(counts(&host).await, (6, vec![]));
}

#[tokio::test]
async fn a_guest_that_prints_and_sleeps_is_rewound_and_gets_new_random_numbers() {
    let (host, guest, _data) = stateful(|_| {}).await;
    let (mut numbers, mut orders) = (BTreeSet::new(), BTreeSet::new());
    for _ in 0..10 {
        let (number, order): (u64, Vec<u8>) = guest.call("chatter", ()).await.unwrap();
        assert!(numbers.insert(number) && orders.insert(order));
    }
    assert_eq!(counts(&host).await, (10, vec![]));
}

#[tokio::test]
async fn the_seed_of_hash_maps_lasts_for_one_call() {
    let text = r#"(component
        (import "wasi:random/insecure-seed@0.2.0" (instance $random
            (export "insecure-seed" (func (result (tuple u64 u64))))))
        (core module $Memory (memory (export "memory") 1))
        (core instance $memory (instantiate $Memory))
        (alias core export $memory "memory" (core memory $bytes))
        (core func $seed (canon lower (func $random "insecure-seed") (memory $bytes)))
        (core module $M
            (import "" "seed" (func $seed (param i32)))
            (func (export "twice") (result i32) (call $seed (i32.const 0)) (call $seed (i32.const 16)) i32.const 0))
        (core instance $m (instantiate $M (with "" (instance (export "seed" (func $seed))))))
        (func (export "twice") (result (tuple u64 u64 u64 u64)) (canon lift (core func $m "twice") (memory $bytes))))"#;
    let (host, guest) = load(component(text), |_| {}).await;
    let mut halves = BTreeSet::new();
    for _ in 0..5 {
        let [a, b, c, d]: [u64; 4] = guest.call("twice", ()).await.unwrap();
        assert!((a, b) == (c, d) && halves.insert(a) && halves.insert(b));
    }
    assert_eq!(counts(&host).await, (5, vec![]));
}

#[tokio::test]
async fn the_init_function_runs_again_after_each_rewind() {
    for ready in [0, 1] {
        let (host, guest) = load(INITIALISED, |config| config.pool.ready = ready).await;
        for _ in 0..5 {
            until(|| host.pool().stats().idle >= ready).await;
            assert_eq!(guest.call::<u32>("inits", ()).await.unwrap(), 1);
        }
        assert_eq!(counts(&host).await, (5, vec![]));
    }
}

#[tokio::test]
async fn a_command_sees_only_its_own_arguments_and_variables() {
    for path in [PROGRAM, preview1_program()] {
        let (host, guest) = load(path, |_| {}).await;
        for word in ["first", "second"] {
            let output = guest.command().args(["say", word]).output().await.unwrap();
            assert!(String::from_utf8_lossy(&output.stdout).contains(word));
            let output = guest.command().arg("env").env(word, "set").output().await.unwrap();
            assert_eq!(String::from_utf8_lossy(&output.stdout).matches("set").count(), 1);
        }
        assert_eq!(counts(&host).await, (4, vec![]));
    }
}

#[tokio::test]
async fn a_request_finds_nothing_of_the_last() {
    use hyper::service::Service;

    let (host, guest) = load(HOOK, |_| {}).await;
    let service = hyper_util::service::TowerToHyperService::new(guest.http().unwrap());
    for served in 1..=3 {
        let response = service.call(hyper::Request::new("ping".to_owned())).await.unwrap();
        assert_eq!(response.headers()["x-requests"], "1");
        response.into_body().collect().await.unwrap();
        assert_eq!(counts(&host).await, (served, vec![]));
    }
}
