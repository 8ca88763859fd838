//! Nodes, links and brokers that fail under load.

use std::time::Duration;

use isolatch::node::{Exit, Store};
use isolatch::{ErrorKind, Handle};
use isolatch_brokers::link::{Link, State};
use isolatch_guests::ACTOR;
use isolatch_scenarios::actors::Actor;
use rustix::process::Signal;

use super::traffic::Traffic;
use super::{Seat, Site, names, run};
use crate::support::{config, fails, until};

/// The length of a fault that must be survived: enough for packets to be sent again several times.
async fn outage() {
    tokio::time::sleep(Duration::from_secs(1)).await;
}

/// Checks that `far` returns, without the worker that it had.
async fn rejoins_without_its_worker(near: &Seat, traffic: &Traffic) {
    near.sees(&["far", "near"]).await;
    assert!(matches!(traffic.worker.wait().await.unwrap(), Exit::Killed));
    fails(traffic.actor.drops().await, ErrorKind::Unreachable, &[]);
    assert_eq!(near.on("far").call::<u64>("double", (2,)).await.unwrap(), 4);
    assert_eq!(near.anchored("/busy").await, []);
}

#[test]
fn a_killed_node_fails_its_calls_and_loses_its_anchors_and_handles() {
    run(async {
        let site = Site::strict();
        let (near, far) = (site.join(ACTOR).await, site.node("far").await);
        near.sees(&["far", "near"]).await;
        let mut traffic = Traffic::to(&near.on("far")).await;
        let (held, counter) =
            near.guest.spawn::<Handle>("counter", (None::<Handle>,)).await.unwrap();
        traffic.actor.keep(counter).await.unwrap();

        far.signal(Signal::KILL);
        traffic.was_cut_off().await;
        assert_eq!(names(&near.cluster), ["near"]);
        assert_eq!(near.anchored("/busy").await, []);
        assert!(matches!(held.wait().await.unwrap(), Exit::Finished));
        assert!(
            !fails(traffic.actor.drops().await, ErrorKind::Unreachable, &["`far`"]).may_have_run()
        );
    });
}

#[test]
fn a_short_stop_only_delays_calls() {
    run(async {
        let site = Site::patient();
        let (far, near) = (site.node("far").await, site.join(ACTOR).await);
        let mut traffic = Traffic::to(&near.on("far")).await;
        far.signal(Signal::STOP);
        outage().await;
        far.signal(Signal::CONT);
        traffic.was_only_delayed().await;
    });
}

#[test]
fn a_node_that_was_stopped_for_too_long_ends_its_workers_and_rejoins() {
    run(async {
        let site = Site::strict();
        let (near, far) = (site.join(ACTOR).await, site.node("far").await);
        near.sees(&["far", "near"]).await;
        let mut traffic = Traffic::to(&near.on("far")).await;
        // Pinned, it would not end merely for having lost its callers.
        traffic.actor.save().await.unwrap();
        far.signal(Signal::STOP);
        traffic.was_cut_off().await;
        far.signal(Signal::CONT);
        rejoins_without_its_worker(&near, &traffic).await;
        traffic.was_cut_off().await;
    });
}

#[test]
fn a_broker_restart_only_delays_calls_and_watches() {
    run(async {
        let mut site = Site::patient();
        let (_far, near) = (site.node("far").await, site.join(ACTOR).await);
        let store = near.cluster.store().await.unwrap();
        store.put("before".into(), "1".into()).await.unwrap();
        let version = store.list(String::new()).await.unwrap().version;
        let watch = tokio::spawn(store.watch(String::new(), version));
        let mut traffic = Traffic::to(&near.on("far")).await;

        site.broker.kill();
        outage().await;
        site.broker.restart();
        traffic.was_only_delayed().await;
        store.put("after".into(), "2".into()).await.unwrap();
        assert_eq!(watch.await.unwrap().unwrap().names, ["after", "before"]);
        let _late = site.node("late").await;
        near.sees(&["far", "late", "near"]).await;
    });
}

#[test]
fn a_cluster_forms_again_after_its_broker_was_away_for_too_long() {
    run(async {
        let mut site = Site::strict();
        let (near, _far) = (site.join(ACTOR).await, site.node("far").await);
        near.sees(&["far", "near"]).await;
        let mut traffic = Traffic::to(&near.on("far")).await;
        traffic.actor.save().await.unwrap();
        site.broker.kill();
        traffic.was_cut_off().await;
        // Leases are renewed at different moments, so `far`'s can last a little longer than `near`'s.
        outage().await;
        site.broker.restart();
        // One that has yet to notice its own death may be listed for a moment.
        while near.on("far").call::<u64>("double", (2,)).await.is_err() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        rejoins_without_its_worker(&near, &traffic).await;
    });
}

#[test]
fn short_cuts_of_a_link_only_delay_calls() {
    run(async {
        let site = Site::patient();
        let link = Link::to(&site.broker).await;
        let _far = site.node_at(&link.url, "far", &config(), &[]).await;
        let near = site.join(ACTOR).await;
        let mut traffic = Traffic::to(&near.on("far")).await;
        for _ in 0..2 {
            traffic.flows().await;
            link.set(State::Broken);
            outage().await;
            link.set(State::Whole);
        }
        traffic.was_only_delayed().await;
    });
}

#[test]
fn a_node_behind_a_silent_link_is_declared_dead_and_rejoins() {
    run(async {
        let site = Site::strict();
        let (near, link) = (site.join(ACTOR).await, Link::to(&site.broker).await);
        let _far = site.node_at(&link.url, "far", &config(), &[]).await;
        near.sees(&["far", "near"]).await;
        let mut traffic = Traffic::to(&near.on("far")).await;
        traffic.actor.save().await.unwrap();
        link.set(State::Silent);
        traffic.was_cut_off().await;
        link.set(State::Whole);
        rejoins_without_its_worker(&near, &traffic).await;
        traffic.was_cut_off().await;
    });
}

#[test]
fn a_forgotten_node_is_dead_at_once_for_all() {
    run(async {
        let site = Site::patient();
        let (far, near) = (site.node("far").await, site.join(ACTOR).await);
        let operator = site.client(ACTOR).await;
        let mut traffic = Traffic::to(&near.on("far")).await;
        traffic.actor.save().await.unwrap();
        far.signal(Signal::STOP);
        operator.cluster.forget("far").await.unwrap();
        assert_eq!(names(&operator.cluster), ["near"]);
        traffic.was_cut_off().await;
        fails(operator.cluster.forget("far").await, ErrorKind::NotFound, &["`far`"]);

        far.signal(Signal::CONT);
        operator.sees(&["far", "near"]).await;
        rejoins_without_its_worker(&near, &traffic).await;
        traffic.was_cut_off().await;
    });
}

#[test]
fn a_forwarded_handle_outlives_the_node_that_forwarded_it() {
    run(async {
        let site = Site::patient();
        let (_owner, middle) = tokio::join!(site.node("owner"), site.node("middle"));
        let near = site.join(ACTOR).await;
        let actor =
            async |node| near.on(node).spawn::<Handle<dyn Actor>>("actor", ()).await.unwrap();
        let ((worker, object), (_, forwarder)) = (actor("owner").await, actor("middle").await);
        forwarder.keep(object.into()).await.unwrap();
        let forwarded = forwarder.lend().await.unwrap().unwrap();
        forwarded.call::<()>("record", (1,)).await.unwrap();

        drop(middle);
        near.cluster.forget("middle").await.unwrap();
        assert_eq!(forwarded.call::<Vec<u32>>("recorded", ()).await.unwrap(), [1]);
        drop(forwarded);
        assert!(matches!(worker.wait().await.unwrap(), Exit::Finished));
    });
}

#[test]
fn what_a_vanished_client_held_is_released() {
    run(async {
        let site = Site::strict();
        let (near, client) = (site.join(ACTOR).await, site.client(ACTOR).await);
        let spawn = client.on("near").spawn::<Handle<dyn Actor>>("actor", ());
        let (worker, _held) = spawn.await.unwrap();
        drop(client.cluster);
        assert!(matches!(worker.wait().await.unwrap(), Exit::Finished));
        until(|| near.cluster.nodes()[0].workers == 0).await;
    });
}
