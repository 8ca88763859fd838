//! Lets queued calls run on the slot of a guest that waits on a host object.
//!
//! The object may itself be waiting for one of those calls. If it makes the call in its method, that
//! is a nested call. If it makes it in another task or thread, nothing says whose call it is, so the
//! pool goes by where and when the call was made:
//!
//! - One from a task on the host's own runtime is let in at once. A method has spawned that task.
//! - Any other is let in only while the pool is stalled: no slot comes free, and the guest only
//!   waits. Each that is still running makes the next wait longer, so ordinary load stays queued.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use super::Pool;
use super::queue::Pick;
use crate::instance::{HostWait, IsolateState};

/// How long the pool must be stalled for a call that was made after the wait began.
const STALL: Duration = Duration::from_millis(10);
/// And for one that was made before, which is far less likely to be the object's.
const LONG_STALL: Duration = Duration::from_secs(1);
/// How often lenders are looked at while calls are queued.
const INTERVAL: Duration = Duration::from_millis(5);

/// The running calls that have made calls of their own.
#[derive(Default)]
pub struct Lenders {
    all: Mutex<BTreeMap<u64, Registered>>,
    registered: AtomicU64,
    changed: Notify,
}

#[derive(Clone)]
struct Registered {
    isolate: Arc<IsolateState>,
    /// Those of the loan that the call itself runs on, so that a chain of loans has one bound.
    permits: Option<Arc<Semaphore>>,
}

impl Lenders {
    /// Says that a loan may have become possible.
    pub fn wake(&self) {
        if !self.all.lock().is_empty() {
            self.changed.notify_one();
        }
    }
}

/// A call's place among the [`Lenders`].
pub struct Lender {
    pool: Pool,
    key: u64,
}

impl Lender {
    pub fn register(
        pool: &Pool,
        isolate: &Arc<IsolateState>,
        permits: Option<Arc<Semaphore>>,
    ) -> Self {
        let lenders = &pool.0.lenders;
        let key = lenders.registered.fetch_add(1, Ordering::Relaxed);
        lenders.all.lock().insert(key, Registered { isolate: isolate.clone(), permits });
        if pool.0.admission.has_queue() {
            lenders.wake();
        }
        Self { pool: pool.clone(), key }
    }
}

impl Drop for Lender {
    fn drop(&mut self) {
        let _link = self.pool.0.lenders.all.lock().remove(&self.key);
    }
}

/// Makes loans for as long as the host's threads run.
pub async fn run(pool: Pool) {
    let (admission, lenders) = (&pool.0.admission, &pool.0.lenders);
    loop {
        let changed = lenders.changed.notified();
        if admission.has_queue() && !lenders.all.lock().is_empty() {
            lend(&pool);
            let _ = tokio::time::timeout(INTERVAL, changed).await;
        } else {
            changed.await;
        }
    }
}

fn lend(pool: &Pool) {
    let admission = &pool.0.admission;
    let lenders: Vec<_> = pool.0.lenders.all.lock().values().cloned().collect();
    let mut waiting: Vec<_> =
        lenders.iter().filter_map(|lender| Some((lender, lender.isolate.host_wait()?))).collect();
    // In a chain of calls, it is the last that holds up the rest.
    waiting.sort_by_key(|(_, wait)| Reverse(wait.since));

    let offer = |lender: &Registered, wait: &HostWait, pick| {
        let nested = lender.permits.as_ref().unwrap_or(&wait.permits).clone().try_acquire_owned();
        // Loans can outlive their lenders, so the pool as a whole has a bound too.
        let most = admission.size() * lender.isolate.limits().nested_calls;
        nested.is_ok_and(|nested| admission.lend(pick, nested, most))
    };
    for (lender, wait) in &waiting {
        while offer(lender, wait, Pick::FromHostTask) {}
    }

    let guess = |stall, pick: fn(Instant) -> Pick| {
        let mut stuck =
            waiting.iter().filter(|(_, wait)| wait.only_waits && wait.since.elapsed() >= stall);
        admission.is_stalled(stall)
            && stuck.any(|(lender, wait)| offer(lender, wait, pick(wait.since)))
    };
    if !guess(STALL, Pick::MadeAfter) {
        guess(LONG_STALL, |_| Pick::Oldest);
    }
}
