//! Admission, reuse, nesting and shutdown.

use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use isolatch::ErrorKind;
use isolatch_guests::{INITIALISED, MATH};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;

use crate::support::{
    FOREVER, Log, SOON, at_rest, blocker, fails, load, started, subject_with, until,
};

#[tokio::test]
async fn an_instance_serves_as_many_calls_as_reuse_says() {
    let (_, guest) = subject_with(|config| config.pool.reuse = 3).await;
    let mut counts = Vec::new();
    for _ in 0..7 {
        counts.push(guest.call::<u32>("count", ()).await.unwrap());
        guest.call::<()>("missing", ()).await.unwrap_err();
    }
    assert_eq!(counts, [1, 2, 3, 1, 2, 3, 1]);
}

#[tokio::test]
async fn ready_instances_are_made_ahead_and_replaced() {
    let log = Log::capture();
    let (host, guest) = load(INITIALISED, |config| config.pool.ready = 2).await;
    until(|| host.pool().stats().idle == 2).await;
    assert_eq!(log.text().matches("setting up").count(), 2);

    assert_eq!(guest.call::<u32>("inits", ()).await.unwrap(), 1);
    // The instance that served the call is idle too once it is rewound, but it is not ready.
    until(|| log.text().matches("setting up").count() == 3).await;
    until(|| host.pool().stats().idle >= 2).await;

    drop(guest);
    until(|| host.pool().stats().idle == 0).await;
}

#[tokio::test]
async fn an_instance_that_stays_idle_is_dropped() {
    let (host, guest) =
        subject_with(|config| (config.pool.reuse, config.pool.idle_timeout) = (100, SOON)).await;
    for _ in 0..2 {
        assert_eq!(guest.call::<u32>("count", ()).await.unwrap(), 1);
        until(|| host.pool().stats().idle == 0).await;
    }
}

#[tokio::test]
async fn stats_count_what_runs_what_waits_and_how_it_ended() {
    let (host, guest) =
        subject_with(|config| (config.pool.size, config.pool.reuse) = (Some(1), 9)).await;
    let first = blocker(&guest);
    let waiting = [(); 2].map(|()| started(guest.call::<()>("block", (20,))));
    let stats = host.pool().stats();
    assert_eq!((stats.running, stats.queued, stats.idle), (1, 2, 0));

    drop(first);
    join_all(waiting).await;
    guest.call::<()>("refuse", (1,)).await.unwrap_err();
    let stats = at_rest(&host).await;
    assert_eq!((stats.succeeded, stats.idle), (2, 1));
    assert_eq!(stats.failed, [(ErrorKind::App, 1), (ErrorKind::Cancelled, 1)].into());
    let least = Duration::from_millis(20);
    assert!(stats.running_time.p90 >= least && stats.queueing_time.max >= least, "{stats:?}");
    assert!(stats.queueing_time.p50 <= stats.queueing_time.p99);
}

#[tokio::test]
async fn calls_are_admitted_in_the_order_that_they_came() {
    let log = Log::capture();
    let (_, guest) = subject_with(|config| config.pool.size = Some(1)).await;
    let first = blocker(&guest);
    let calls: Vec<_> =
        (0..20).map(|n| started(guest.call::<()>("print", (format!("<{n}>\n"), "")))).collect();
    drop(first);
    join_all(calls.into_iter().rev()).await;
    let log = log.text();
    assert!((0..20).map(|n| log.find(&format!("<{n}>")).unwrap()).is_sorted());
}

#[tokio::test]
async fn a_call_that_is_cancelled_in_the_queue_never_starts() {
    let log = Log::capture();
    let (_, guest) = subject_with(|config| config.pool.size = Some(1)).await;
    for _ in 0..50 {
        let [a, b, c] = [("A", FOREVER), ("B", 0), ("C", 0)]
            .map(|nap| started(guest.call::<String>("nap", nap)));
        drop(b);
        drop(a);
        assert_eq!(c.await.unwrap(), "C");
    }
    assert!(!log.text().contains("B started"));
}

#[tokio::test]
async fn cancelling_one_of_fifty_running_calls_leaves_the_others() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let (host, guest) = subject_with(|config| {
        (config.pool.size, config.grants.connect) = (Some(50), vec![address.into()]);
    })
    .await;
    let connect = || started(guest.call::<String>("connect", (address.to_string(),)));
    let mut calls: Vec<_> = (0..50).map(|_| connect()).collect();
    let sockets = join_all((0..50).map(|_| listener.accept())).await;

    drop(calls.remove(17));
    until(|| host.pool().stats().running == 49).await;
    for socket in sockets {
        // The cancelled call's socket is closed.
        let _ = socket.unwrap().0.write_all(b"done").await;
    }
    let texts: Vec<_> = join_all(calls).await.into_iter().map(Result::unwrap).collect();
    assert_eq!(texts, ["done"; 49]);
}

#[tokio::test]
async fn ten_thousand_calls_at_eight_slots_all_complete() {
    let (_, guest) = load(MATH, |config| config.pool.size = Some(8)).await;
    let sums = join_all((0..10_000).map(|n| guest.call::<i64>("add", (n, 1)))).await;
    assert!(sums.into_iter().map(Result::unwrap).eq(1..=10_000));
}

#[tokio::test]
async fn calls_beyond_the_queue_are_overloaded() {
    let (_, guest) =
        subject_with(|config| (config.pool.size, config.pool.queue) = (Some(8), Some(100))).await;
    let blockers = [(); 8].map(|()| blocker(&guest));
    let add = || guest.call::<i64>("add", (1, 1));
    let queued: Vec<_> = (0..100).map(|_| started(add())).collect();
    for _ in 108..10_000 {
        fails(add().await, ErrorKind::Overloaded, &["`pool.queue`"]);
    }
    drop(blockers);
    assert!(join_all(queued).await.into_iter().all(|sum| sum.unwrap() == 2));
}

#[tokio::test]
async fn a_call_that_expires_in_the_queue_never_starts() {
    let log = Log::capture();
    let (host, guest) = subject_with(|config| {
        (config.pool.size, config.pool.queue_timeout) = (Some(1), Some(SOON));
    })
    .await;
    let first = blocker(&guest);
    let outcome = guest.call::<String>("nap", ("late", 0)).await;
    fails(outcome, ErrorKind::Overloaded, &["`pool.queue_timeout` of 100ms"]);
    drop(first);
    at_rest(&host).await;
    assert!(!log.text().contains("late started"));
}

#[tokio::test]
async fn the_timeout_counts_from_when_a_call_starts_to_run() {
    let (_, guest) = subject_with(|config| config.pool.size = Some(1)).await;
    let first = started(guest.call::<()>("block", (FOREVER,)).timeout(25 * SOON));
    let second = guest.call::<i64>("add", (1, 2)).timeout(20 * SOON);
    assert_eq!(second.await.unwrap(), 3);
    fails(first.await, ErrorKind::Timeout, &[]);
}

#[tokio::test]
async fn one_guests_flood_does_not_starve_another() {
    let (host, flooder) = subject_with(|config| config.pool.size = Some(1)).await;
    let other = host.load(MATH).await.unwrap();
    let mut flood: Vec<_> = (0..1000).map(|_| blocker(&flooder)).collect();
    let call = started(other.call::<i64>("add", (1, 2)));
    // The other 998 never end.
    flood.drain(..2);
    assert_eq!(call.await.unwrap(), 3);
}

#[tokio::test]
async fn nested_calls_complete_on_a_pool_of_one() {
    let (_, guest) = subject_with(|config| config.pool.size = Some(1)).await;
    assert_eq!(guest.call::<u32>("descend", (5,)).await.unwrap(), 5);
    // More at once than the pooling allocator has slots.
    assert_eq!(guest.call::<i64>("fan_out", (200,)).await.unwrap(), 20_100);
}

#[tokio::test]
async fn a_guest_that_fans_out_without_end_meets_a_limit() {
    let (host, guest) = subject_with(|config| config.pool.size = Some(1)).await;
    fails(guest.call::<()>("breed", ()).await, ErrorKind::Limit, &["`limits.nested_"]);
    at_rest(&host).await;
    assert_eq!(guest.call::<u32>("descend", (2,)).await.unwrap(), 2);
}

#[tokio::test]
async fn shutdown_lets_running_and_queued_calls_finish() {
    let (host, guest) = subject_with(|config| config.pool.size = Some(1)).await;
    let first = blocker(&guest);
    let calls: FuturesUnordered<_> =
        (0..3).map(|_| started(guest.call::<u32>("descend", (2,)))).collect();
    drop(first);
    host.shutdown(Duration::MAX).await;
    assert_eq!(calls.map(Result::unwrap).collect::<Vec<_>>().await, [2; 3]);
    fails(guest.call::<i64>("add", (1, 2)).await, ErrorKind::Cancelled, &["shut down"]);
}

#[tokio::test]
async fn shutdown_cancels_what_outlasts_its_grace() {
    let (host, guest) = subject_with(|config| config.pool.size = Some(1)).await;
    let calls = [(); 2].map(|()| started(guest.call::<()>("spin", ("it",))));
    host.shutdown(SOON).await;
    let stats = host.pool().stats();
    assert_eq!((stats.running, stats.queued), (0, 0));
    for call in calls {
        fails(call.await, ErrorKind::Cancelled, &["shut down"]);
    }
}
