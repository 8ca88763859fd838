//! Calls that are placed again, made again, or cut short by a deadline.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt};
use isolatch::node::GuestHandle;
use isolatch::{Error, ErrorKind, Handle, Result, interface};
use isolatch_cluster::Cluster;
use isolatch_guests::{SERVANT, SUBJECT};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, waitid};

use super::{Seat, Site, named, run};
use crate::support::servant::door;
use crate::support::{FOREVER, Log, SOON, at_rest, blocker, fails, started, subject_with, until};

const AGES: Duration = Duration::MAX;

fn anywhere(seat: &Seat) -> GuestHandle {
    seat.cluster.anywhere(&seat.guest)
}

async fn add(guest: &GuestHandle) -> Result<i64> {
    guest.call("add", (1, 2)).await
}

#[test]
fn a_node_that_answered_a_moment_ago_must_answer_again() {
    run(async {
        for signal in [Signal::KILL, Signal::STOP] {
            let site = Site::patient();
            let (east, _west) = tokio::join!(site.node("east"), site.node("west"));
            let client = site.client(SUBJECT).await;
            // So `east` is the least busy, and the latest to be heard.
            let _nap = started(client.on("west").call::<String>("nap", ("nap", FOREVER)));
            add(&client.on("west")).await.unwrap();
            add(&client.on("east")).await.unwrap();
            east.signal(signal);
            let stopped = WaitIdOptions::EXITED | WaitIdOptions::STOPPED | WaitIdOptions::NOWAIT;
            waitid(WaitId::Pid(Pid::from_child(&east.0)), stopped).unwrap();
            // A node that was heard within a millisecond is not asked again.
            tokio::time::sleep(Duration::from_millis(2)).await;
            let guest = anywhere(&client);
            assert_eq!(try_join_all((0..24).map(|_| add(&guest))).await.unwrap(), [3; 24]);
        }
    });
}

#[test]
fn a_call_that_a_host_refuses_for_having_shut_down_goes_to_another() {
    run(async {
        let site = Site::patient();
        let (near, client) = (site.join(SUBJECT).await, site.client(SUBJECT).await);
        near.host.shutdown(Duration::ZERO).await;
        assert!(
            !fails(add(&client.on("near")).await, ErrorKind::Unreachable, &["no more work"])
                .may_have_run()
        );
        assert!(
            !fails(add(&anywhere(&client)).await, ErrorKind::Unreachable, &["no node"])
                .may_have_run()
        );
        let waiting = tokio::spawn(anywhere(&client).call::<i64>("add", (1, 2)).deadline(AGES));
        let _far = site.node("far").await;
        assert_eq!(waiting.await.unwrap().unwrap(), 3);
    });
}

#[test]
fn a_call_that_is_still_queued_when_its_node_stops_goes_to_another() {
    run(async {
        let site = Site::patient();
        let near = site.join_with(SUBJECT, |config| config.pool.size = Some(1)).await;
        let (client, held) = (site.client(SUBJECT).await, blocker(&near.guest));
        let queued = tokio::spawn(anywhere(&client).call::<i64>("add", (1, 2)).deadline(AGES));
        until(|| near.host.pool().stats().queued == 1).await;
        let _far = site.node("far").await;
        near.host.shutdown(Duration::ZERO).await;
        fails(held.await, ErrorKind::Cancelled, &[]);
        assert_eq!(queued.await.unwrap().unwrap(), 3);
    });
}

#[test]
fn a_call_that_waits_for_its_code_is_declined_by_a_node_that_leaves() {
    run(async {
        let site = Site::patient();
        let (log, transport) = (Log::capture(), site.nats().connect().await.unwrap());
        let node = Cluster::join(&named("near"), transport).await.unwrap();
        let client = site.client(SUBJECT).await;
        let call = tokio::spawn(client.on("near").call::<i64>("add", (1, 2)));
        log.wait_for("fetching a guest's code").await;
        node.leave().await;
        assert!(
            !fails(call.await.unwrap(), ErrorKind::Unreachable, &["no more work"]).may_have_run()
        );
    });
}

#[interface]
trait Flaky {
    async fn fail(&self, times: u32, kind: String) -> Result<u32>;
}

impl Flaky for AtomicU32 {
    async fn fail(&self, times: u32, kind: String) -> Result<u32> {
        match self.fetch_add(1, Relaxed) {
            run if run >= times => Ok(run),
            _ if kind == "app" => Err(Error::other("it is wrong")),
            _ => Err(Error::unreachable("it is gone", true)),
        }
    }
}

#[tokio::test]
async fn only_a_lost_call_is_retried_as_often_as_it_says_and_within_its_deadline() {
    let fail =
        |times, kind: &str| Handle::<dyn Flaky>::new(AtomicU32::new(0)).fail(times, kind.into());
    assert_eq!(fail(2, "lost").retry(2).await.unwrap(), 2);
    fails(fail(3, "lost").retry(2).await, ErrorKind::Unreachable, &[]);
    fails(fail(1, "lost").await, ErrorKind::Unreachable, &[]);
    fails(fail(1, "app").retry(2).await, ErrorKind::App, &[]);
    for endless in [
        fail(u32::MAX, "lost").retry(u32::MAX).deadline(SOON),
        fail(u32::MAX, "lost").deadline(SOON).retry(u32::MAX),
    ] {
        fails(endless.deadline(AGES).await, ErrorKind::Timeout, &["deadline of 100ms"]);
    }
}

#[tokio::test]
async fn a_deadline_counts_the_queue_and_cancels_the_call() {
    let (host, guest) = subject_with(|config| config.pool.size = Some(1)).await;
    let (held, late) = (blocker(&guest), ["deadline", "subject"]);
    fails(guest.call::<i64>("add", (1, 2)).deadline(SOON).await, ErrorKind::Timeout, &late);
    fails(guest.spawn::<i64>("add", (1, 2)).deadline(SOON).await, ErrorKind::Timeout, &late);
    let mut rows = guest.map::<i64>("add", [(1, 2)]).deadline(SOON);
    fails(rows.next().await.unwrap(), ErrorKind::Timeout, &late);
    drop(held);
    let nap = guest.call::<String>("nap", ("nap", FOREVER)).deadline(SOON);
    fails(nap.await, ErrorKind::Timeout, &late);
    let rows = guest.map::<i64>("add", [(1, 2); 3]).deadline(AGES).retry(1);
    assert_eq!(rows.try_collect::<Vec<_>>().await.unwrap(), [3; 3]);
    assert_eq!(at_rest(&host).await.succeeded, 3);
}

#[test]
fn an_idempotent_spawn_begins_again_on_another_node() {
    run(async {
        let site = Site::patient();
        let (east, client) = (site.node("east").await, site.client(SERVANT).await);
        let (door, mut knocks) = door();
        let spawn = anywhere(&client).spawn::<Handle>("start_tally", (door,)).retry(1);
        let spawn = tokio::spawn(spawn.deadline(AGES).into_future());
        let _unanswered = knocks.next().await;
        drop(east);
        client.cluster.forget("east").await.unwrap();
        let _west = site.node("west").await;
        knocks.next().await.admit();
        let (worker, _held) = spawn.await.unwrap().unwrap();
        assert_eq!(client.anchored("/host/west").await, [worker]);
    });
}
