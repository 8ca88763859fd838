//! Resources that a component exports.

use futures::future::join_all;
use isolatch::{ErrorKind, Guest, Handle, Host, Result, interface};
use isolatch_guests::TALLIES;
use serde::Deserialize;

use crate::support::cluster::Pair;
use crate::support::command::run;
use crate::support::{Log, component, config, fails, load};

async fn tallies() -> (Host, Guest) {
    load(TALLIES, |_| {}).await
}

async fn tally(maker: impl Into<Handle>, start: u32) -> Handle {
    maker.into().call("api#tally.new", (start,)).await.unwrap()
}

async fn get(tally: &Handle) -> u32 {
    tally.call("get", ()).await.unwrap()
}

pub async fn until_no_worker(host: &Host) {
    for anchored in host.node().list_tree("/").await.unwrap().workers {
        anchored.worker.wait().await.unwrap();
    }
}

#[tokio::test]
async fn a_resource_is_a_handle_whose_methods_are_its_own() {
    #[interface]
    trait Tally {
        async fn add_all(&self, amounts: Vec<u32>) -> Result<u32>;
    }
    let (_host, guest) = tallies().await;
    for name in ["api#[constructor]tally", "api#tally.new", "tests:tallies/api@1.2.0#tally.new"] {
        let made: Handle = guest.call(name, (1,)).await.unwrap();
        assert_eq!(made.call::<u32>("add-all", ([2, 3],)).await.unwrap(), 6);
        assert_eq!(made.cast::<dyn Tally>().await.unwrap().add_all(vec![4]).await.unwrap(), 10);
        assert_eq!(guest.call::<u32>("api#[method]tally.get", (&made,)).await.unwrap(), 10);
    }
    for name in ["api#[static]tally.parse", "api#tally.parse"] {
        assert_eq!(get(&guest.call(name, ("7",)).await.unwrap()).await, 7);
        fails(guest.call::<Handle>(name, ("x",)).await, ErrorKind::App, &["invalid digit"]);
    }
    let made = tally(guest, 0).await;
    for beyond in ["api#dropped", "api#tally.new", "$isolate"] {
        fails(made.call::<()>(beyond, ()).await, ErrorKind::NotFound, &["no method"]);
    }
    fails(made.call::<u32>("got", ()).await, ErrorKind::NotFound, &["`tally` has", "`get`"]);
    fails(
        made.call::<u32>("add-all", ("x",)).await,
        ErrorKind::Mismatch,
        &["argument 1 (`amounts`)"],
    );
}

#[tokio::test]
async fn a_resource_may_have_capitals_in_its_names_or_no_function_at_all() {
    let wasm = component(
        r#"(component
          (type $URL (resource (rep i32))) (type $token (resource (rep i32)))
          (core func $new-URL (canon resource.new $URL))
          (core func $new-token (canon resource.new $token))
          (core module $m
            (import "" "URL" (func $URL (param i32) (result i32)))
            (import "" "token" (func $token (param i32) (result i32)))
            (func (export "URL") (param i32) (result i32) (call $URL (local.get 0)))
            (func (export "token") (param i32) (result i32) (call $token (local.get 0)))
            (func (export "number") (param i32) (result i32) (local.get 0)))
          (core instance $m (instantiate $m (with "" (instance
            (export "URL" (func $new-URL)) (export "token" (func $new-token))))))
          (export $u "URL" (type $URL)) (export $t "token" (type $token))
          (func (export "[constructor]URL") (param "id" u32) (result (own $u))
            (canon lift (core func $m "URL")))
          (func (export "[method]URL.get-ID") (param "self" (borrow $u)) (result u32)
            (canon lift (core func $m "number")))
          (func (export "issue") (param "id" u32) (result (own $t))
            (canon lift (core func $m "token")))
          (func (export "check") (param "token" (borrow $t)) (result u32)
            (canon lift (core func $m "number"))))"#,
    );
    let (_host, guest) = load(wasm, |_| {}).await;
    let url: Handle = guest.call("URL.new", (7,)).await.unwrap();
    for name in ["get-ID", "get_id"] {
        assert_eq!(url.call::<u32>(name, ()).await.unwrap(), 7);
    }
    let token: Handle = guest.call("issue", (8,)).await.unwrap();
    assert_eq!(guest.call::<u32>("check", (&token,)).await.unwrap(), 8);
    fails(token.call::<u32>("get-ID", ()).await, ErrorKind::NotFound, &["no method"]);
}

#[tokio::test]
async fn the_destructor_runs_when_the_last_handle_goes_and_then_the_worker_ends() {
    let (log, (host, guest)) = (Log::capture(), tallies().await);
    let isolate = guest.isolate().await.unwrap();
    let first = tally(isolate.clone(), 41).await;
    assert_eq!(host.node().list_tree("/").await.unwrap().workers.len(), 1);
    let second = first.clone();
    drop(first);
    assert_eq!(isolate.call::<u32>("api#dropped", ()).await.unwrap(), 0);
    drop(second);
    log.wait_for("dropped a tally of 41").await;
    drop((isolate, tally(guest, 42).await));
    log.wait_for("dropped a tally of 42").await;
    until_no_worker(&host).await;
}

#[tokio::test]
async fn a_call_that_takes_a_resource_runs_in_its_instance() {
    let (_host, guest) = tallies().await;
    let isolate = guest.isolate().await.unwrap();
    let (a, b) = (tally(isolate.clone(), 1).await, tally(isolate.clone(), 2).await);
    let c = tally(isolate, 4).await;
    let merge = |a, b| guest.call::<Handle>("api#merge", (a, b));
    let all = merge(&merge(&a, &b).await.unwrap(), &c).await.unwrap();
    assert_eq!(get(&all).await, 7);
    assert_eq!(get(&guest.call("api#merge", (&c, &c)).await.unwrap()).await, 8);
    guest.replace(TALLIES).await.unwrap();
    assert_eq!(get(&guest.call("api#merge", (&a, &b)).await.unwrap()).await, 3);
}

#[tokio::test]
async fn resources_cross_inside_values() {
    #[derive(Deserialize)]
    struct Pair {
        left: Handle,
        right: Option<Handle>,
    }
    let (_host, guest) = load(TALLIES, |config| config.limits.handles = 16).await;
    let Pair { left, right } = guest.call("api#pair-up", ("x",)).await.unwrap();
    assert_eq!(get(&guest.call("api#merge", (&left, right)).await.unwrap()).await, 3);
    let many: Vec<Handle> = guest.call("api#many", (10,)).await.unwrap();
    assert_eq!(join_all(many.iter().map(get)).await, Vec::from_iter(0..10));
    fails(
        guest.call::<Vec<Handle>>("api#many", (20,)).await,
        ErrorKind::Limit,
        &["`limits.handles`"],
    );

    // An error's value can hold no handle, so its resource is dropped.
    let isolate = guest.isolate().await.unwrap();
    fails(isolate.call::<()>("api#refuse", ()).await, ErrorKind::App, &["<handle>"]);
    assert_eq!(isolate.call::<u32>("api#dropped", ()).await.unwrap(), 1);
}

#[tokio::test]
async fn a_handle_that_does_not_fit_is_a_clear_error_and_harms_nothing() {
    let (host, guest) = tallies().await;
    let isolate = guest.isolate().await.unwrap();
    let a = tally(isolate.clone(), 1).await;
    let (spent, label) = (
        tally(isolate.clone(), 2).await,
        isolate.call::<Handle>("api#label.new", ()).await.unwrap(),
    );
    let spend = |spent: &Handle| guest.call::<u32>("api#spend", (spent, &a));

    fails(spend(&a).await, ErrorKind::Mismatch, &["passed twice"]);
    fails(spend(&label).await, ErrorKind::Mismatch, &["argument 1", "another type, `label`"]);
    let apart = tally(guest.clone(), 3).await;
    fails(spend(&apart).await, ErrorKind::Mismatch, &["argument 2", "belongs elsewhere"]);
    let stranger = tally(host.load(TALLIES).await.unwrap(), 4).await;
    fails(spend(&stranger).await, ErrorKind::Mismatch, &["argument 1", "belongs elsewhere"]);
    fails(
        guest.call::<u32>("api#spend", (1, &a)).await,
        ErrorKind::Mismatch,
        &["`tally`", "an integer"],
    );

    assert_eq!(spend(&spent).await.unwrap(), 3);
    fails(spend(&spent).await, ErrorKind::Mismatch, &["given away"]);
    fails(spent.call::<u32>("get", ()).await, ErrorKind::Mismatch, &["given away"]);
    fails(guest.call::<u32>("api#spend", (&a, &spent)).await, ErrorKind::Mismatch, &["given away"]);
    drop(spent);
    assert_eq!((get(&a).await, get(&apart).await), (1, 3));
    assert_eq!(isolate.call::<u32>("api#dropped", ()).await.unwrap(), 1);
}

#[tokio::test]
async fn a_crash_ends_the_resources_of_its_instance() {
    let (_host, guest) = tallies().await;
    let made = tally(guest, 1).await;
    let error = fails(made.call::<()>("crash", ()).await, ErrorKind::Trap, &["crash"]);
    assert!(error.message().starts_with("lost count"), "{error}");
    fails(made.call::<u32>("get", ()).await, ErrorKind::Unreachable, &["lost count"]);
}

#[test]
fn the_command_prints_a_resource_as_a_handle() {
    run(&["call", TALLIES, "api#tally.new", "1"]).prints("\"<handle>\"\n");
    let pair = "{\"name\":\"x\",\"left\":\"<handle>\",\"right\":\"<handle>\"}\n";
    run(&["call", TALLIES, "api#pair-up", "x"]).prints(pair);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_that_could_go_anywhere_goes_to_its_resources() {
    let mut config = config();
    config.node.name = "far".to_owned();
    let Pair { host, cluster, .. } = &Pair::start(config).await;
    let guest = host.load(TALLIES).await.unwrap();
    for node in ["far", "near"] {
        let isolate = cluster.on(node, &guest).isolate().await.unwrap();
        let (a, b) = (tally(isolate.clone(), 1).await, tally(isolate, 2).await);
        let merged = join_all((0..8).map(|_| cluster.anywhere(&guest).call("api#merge", (&a, &b))));
        for both in merged.await {
            assert_eq!(get(&both.unwrap()).await, 3);
        }
    }
}
