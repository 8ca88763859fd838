//! How handles are typed, where they travel, and how calls through them behave.

use futures::future::try_join_all;
use isolatch::{ErrorKind, Handle, Result, interface};
use isolatch_scenarios::actors::{Actor, Bundle, Counter, Functions};
use serde::Serialize;
use tokio::task::coop::{consume_budget, has_budget_remaining};

use super::MODE;
use crate::workers::Stage;
use crate::workers::witness::witness;
use crate::support::servant::stats_when;
use crate::support::{fails, started};

#[tokio::test]
async fn an_untyped_handle_is_called_by_name_and_cast_with_a_check() {
    let stage = Stage::new(MODE).await;
    let (_, counter) = stage.guest.spawn::<Handle>("counter", (None::<()>,)).await.unwrap();
    assert_eq!(counter.call::<u64>("add", (2,)).await.unwrap(), 2);
    fails(counter.call::<u64>("sub", (2,)).await, ErrorKind::NotFound, &["`sub`", "`add`"]);
    fails(
        counter.call::<u64>("add", ("two",)).await,
        ErrorKind::Mismatch,
        &["argument 1", "`u64`"],
    );
    assert_eq!(counter.cast::<dyn Counter>().await.unwrap().add(3).await.unwrap(), 5);
    fails(counter.cast::<dyn Actor>().await, ErrorKind::Mismatch, &["no method `counter`"]);
}

#[tokio::test]
async fn a_guests_functions_are_bound_to_an_interface_at_once() {
    #[interface]
    trait Wrong {
        async fn double(&self, n: String) -> Result<u64>;
    }

    let stage = Stage::new(MODE).await;
    let functions = stage.guest.bind::<dyn Functions>().await.unwrap();
    assert_eq!(functions.double(4).await.unwrap(), 8);
    assert_eq!(functions.actor().await.unwrap().drops().await.unwrap(), 0);
    fails(stage.guest.bind::<dyn Wrong>().await, ErrorKind::Mismatch, &["n: String", "n: u64"]);
}

#[tokio::test]
async fn handles_travel_at_any_depth_but_not_as_keys() {
    struct Keyed(Handle<dyn Counter>);

    impl Serialize for Keyed {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.collect_map([(&self.0, 1)])
        }
    }

    let stage = Stage::new(MODE).await;
    let ((_, owner), (_, mirror)) = (stage.actor().await, stage.actor().await);
    let counter = owner.counter(None).await.unwrap();
    let (list, map) =
        (vec![None, Some(counter.clone())], [("a".to_owned(), (7, counter.clone()))].into());
    let back = mirror.echo(Bundle { label: "same".to_owned(), list, map }).await.unwrap();
    assert_eq!((&*back.label, back.map["a"].0), ("same", 7));
    back.list[1].as_ref().unwrap().add(1).await.unwrap();
    assert_eq!(back.map["a"].1.add(1).await.unwrap(), 2);
    fails(
        Handle::from(mirror).call::<()>("keep", (Keyed(counter),)).await,
        ErrorKind::Mismatch,
        &["map's key"],
    );
}

#[tokio::test]
async fn a_forwarded_handle_outlives_its_forwarder() {
    let stage = Stage::new(MODE).await;
    let [(_, owner), (worker, forwarder), (_, third)] =
        [stage.actor().await, stage.actor().await, stage.actor().await];
    forwarder.keep(owner.counter(None).await.unwrap().into()).await.unwrap();
    let counter = forwarder.lend().await.unwrap().unwrap().cast().await.unwrap();
    worker.kill().await.unwrap();
    assert_eq!(third.add_to(counter, 4).await.unwrap(), 4);
}

#[tokio::test]
async fn a_handle_from_a_plain_call_keeps_its_isolate_as_a_worker() {
    let stage = Stage::with(MODE, |config| (config.pool.reuse, config.pool.size) = (100, Some(1))).await;
    let make = || stage.guest.call::<Handle<dyn Counter>>("counter", (None::<()>,));
    let counters = [make().await.unwrap(), make().await.unwrap()];
    counters[0].add(1).await.unwrap();
    assert_eq!(counters[0].add(1).await.unwrap(), 2);
    assert_eq!(stage.host.node().list_tree("/host").await.unwrap().workers.len(), 2);
    drop(counters);
    stage.emptied().await;
}

#[tokio::test]
async fn a_host_object_that_calls_a_guest_needs_no_further_slot() {
    struct Doubler(isolatch::node::GuestHandle);

    impl isolatch_scenarios::actors::Witness for Doubler {
        async fn note(&self, _: String) -> Result<()> {
            Err(isolatch::Error::app(self.0.call::<u64>("double", (21,)).await?))
        }

        async fn pause(&self, _: String) -> Result<()> {
            Ok(())
        }
    }

    let stage = Stage::with(MODE, |config| config.pool.size = Some(1)).await;
    let doubler =
        Handle::<dyn isolatch_scenarios::actors::Witness>::new(Doubler(stage.guest.clone()));
    let error = fails(
        stage.guest.call::<()>("linger", (doubler,)).await,
        ErrorKind::App,
        &["the host, method `note`"],
    );
    assert_eq!(error.value(), Some(42));
}

#[tokio::test]
async fn calls_start_in_order_when_their_task_has_spent_its_budget() {
    let stage = Stage::new(MODE).await;
    let (_, receiver) = stage.actor().await;
    while has_budget_remaining() {
        consume_budget().await;
    }
    try_join_all((0..100).map(|n| receiver.record(n))).await.unwrap();
    assert_eq!(receiver.recorded().await.unwrap(), Vec::from_iter(0..100));
}

#[tokio::test]
async fn calls_from_one_sender_start_in_order() {
    let stage = Stage::with(MODE, |config| config.limits.inbox = 8).await;
    let ((_, sender), (_, receiver)) = (stage.actor().await, stage.actor().await);
    try_join_all((0..500).map(|n| receiver.record(n))).await.unwrap();
    sender.burst(receiver.clone().into(), "record".into(), 500).await.unwrap();
    assert!(receiver.recorded().await.unwrap().into_iter().eq((0..500).chain(0..500)));

    let (witness, mut heard) = witness();
    sender.burst(witness.into(), "note".into(), 500).await.unwrap();
    for n in 0..500 {
        assert_eq!(heard.next().await, n.to_string());
    }
}

#[tokio::test]
async fn two_workers_call_each_other_back() {
    let stage = Stage::new(MODE).await;
    let ((_, a), (_, b)) = (stage.actor().await, stage.actor().await);
    assert_eq!(a.volley(a.clone(), b, 50).await.unwrap(), 50);
    assert_eq!(a.volley(a.clone(), a.clone(), 5).await.unwrap(), 5);
}

#[tokio::test]
async fn dropping_a_call_cancels_it_alone_and_dropping_the_handle_cancels_none() {
    let stage = Stage::new(MODE).await;
    let ((_, actor), (witness, mut heard)) = (stage.actor().await, witness());
    let [first, second] =
        ["first", "second"].map(|what| started(actor.pause(witness.clone(), what.into())));
    assert_eq!([heard.next().await, heard.next().await], ["first", "second"]);
    drop((actor, first));
    assert_eq!(heard.next().await, "cancelled first");
    heard.resume();
    assert_eq!(second.await.unwrap(), "second");
}

#[tokio::test]
async fn senders_wait_outside_a_full_inbox() {
    let stage = Stage::with(MODE, |config| config.limits.inbox = 4).await;
    let ((worker, actor), (witness, mut heard)) = (stage.actor().await, witness());
    let _spin = started(actor.spin(witness));
    heard.next().await;
    let mut calls: Vec<_> = (0..10).map(|n| started(actor.record(n))).collect();
    let acid = worker.acid().await.unwrap();
    stats_when(&acid, |stats| (stats.inbox, stats.waiting) == (4, 6)).await;
    calls.truncate(7);
    stats_when(&acid, |stats| (stats.inbox, stats.waiting) == (4, 3)).await;
    worker.kill().await.unwrap();
    for call in calls {
        assert!(!fails(call.await, ErrorKind::Unreachable, &["killed"]).may_have_run());
    }
}

#[tokio::test]
async fn too_many_handles_fail_the_call_and_spare_the_worker() {
    let stage = Stage::with(MODE, |config| config.limits.handles = 16).await;
    let (_, actor) = stage.actor().await;
    let counter = actor.counter(None).await.unwrap();
    let bundle = Bundle { list: vec![Some(counter); 17], ..Bundle::default() };
    fails(actor.echo(bundle).await, ErrorKind::Limit, &["`limits.handles`"]);
    let hoard: Vec<_> = futures::future::join_all((0..20).map(|_| actor.counter(None))).await;
    fails(hoard.into_iter().collect::<Result<Vec<_>>>(), ErrorKind::Limit, &["`limits.handles`"]);
    actor.drops().await.unwrap();
}
