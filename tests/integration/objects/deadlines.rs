//! Timeouts where no timer fires in time, or where Tokio has none to offer.

use std::future::pending;
use std::time::Duration;

use futures::executor::block_on;
use isolatch::{Circuit, ErrorKind, Handle, circuit};
use isolatch_scenarios::actors::{Actor, Counter};

use super::{counter, echo, guest_with, worker};
use crate::support::{SOON, fails, until};

/// Every call outlives this, and most end before a timer could say so.
const INSTANT: Duration = Duration::from_nanos(1);

#[tokio::test]
async fn a_call_that_ends_after_its_deadline_is_a_timeout() {
    let (_, guest) = guest_with(|config| config.pool.reuse = 1000).await;
    let actor = worker(&guest).await;
    for _ in 0..20 {
        let calls = [
            guest.call::<u64>("double", (1,)).timeout(INSTANT),
            guest.call("double_within", (INSTANT,)),
            actor.drops().timeout(INSTANT),
        ];
        for call in calls {
            fails(call.await, ErrorKind::Timeout, &["1ns"]);
        }
    }
    assert_eq!(actor.drops().await.unwrap(), 0);
}

#[tokio::test]
async fn a_spawn_that_ends_after_its_deadline_leaves_no_worker() {
    let (host, guest) = guest_with(|_| {}).await;
    for microseconds in (0..2000).step_by(100) {
        let timeout = Duration::from_micros(microseconds);
        let spawn = guest.spawn::<Handle>("actor", ()).anchor("/late").timeout(timeout);
        match spawn.await {
            Ok(_) => assert!(!timeout.is_zero()),
            late => drop(fails(late, ErrorKind::Timeout, &[])),
        }
    }
    until(|| block_on(host.node().list_tree("/")).unwrap().workers.is_empty()).await;
}

#[tokio::test]
async fn a_host_method_that_ends_after_its_deadline_is_a_timeout() {
    let slow = counter(|n| async move {
        std::thread::sleep(SOON / 5);
        Ok(n)
    });
    fails(slow.add(1).timeout(SOON / 10).await, ErrorKind::Timeout, &["10ms"]);
    let (_, guest) = guest_with(|_| {}).await;
    let kind = guest.call::<String>("add_impatiently", (echo(), 1, INSTANT)).await;
    assert_eq!(kind.unwrap(), "timeout");
}

#[test]
fn timeouts_need_neither_a_tokio_runtime_nor_its_timer() {
    let (host, guest) = block_on(guest_with(|_| {}));
    let every_timeout = async || {
        let never = counter(|_| pending());
        assert_eq!(echo().add(1).timeout(Duration::MAX).await.unwrap(), 1);
        fails(never.add(1).timeout(SOON).await, ErrorKind::Timeout, &["100ms"]);
        fails(guest.call::<u64>("add", (&never, 1)).timeout(SOON).await, ErrorKind::Timeout, &[]);
        fails(guest.spawn::<u64>("add", (&never, 1)).timeout(SOON).await, ErrorKind::Timeout, &[]);

        let (worker, actor) = guest.spawn::<Handle<dyn Actor>>("actor", ()).await.unwrap();
        fails(actor.add_to(never, 1).timeout(SOON).await, ErrorKind::Timeout, &[]);
        fails(worker.wait().timeout(SOON).await, ErrorKind::Timeout, &[]);
        let acid = Handle::from(worker.acid().await.unwrap());
        fails(acid.call::<()>("output_after", (0,)).timeout(SOON).await, ErrorKind::Timeout, &[]);
        let revision = host.node().list("/quiet").await.unwrap().revision;
        fails(host.node().watch("/quiet", revision).timeout(SOON).await, ErrorKind::Timeout, &[]);

        fails(endless().time_limit(SOON).await, ErrorKind::Timeout, &[]);
    };
    block_on(every_timeout());
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(every_timeout());
    block_on(isolatch::sleep(SOON / 10));
}

#[circuit]
fn endless() -> Circuit<()> {
    |#[out] result| result << pending::<()>();
}
