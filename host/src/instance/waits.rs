//! Whether a guest waits on a host object, by itself or through the isolates that it has called.
//!
//! Such an object may need a slot of the pool before it can answer, so the pool asks.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::IsolateState;

/// How many calls one search looks at, however many a guest makes.
const SEARCHED: usize = 4096;

/// The calls that one isolate has open to host objects and to other isolates.
#[derive(Default)]
pub struct Waits {
    open: Mutex<Open>,
    has_returned: AtomicBool,
    is_in_import: AtomicBool,
}

#[derive(Default)]
struct Open {
    /// The key is the order in which they began.
    callees: BTreeMap<u64, Callee>,
    begun: u64,
    permits: Option<Arc<Semaphore>>,
}

pub enum Callee {
    HostObject {
        since: Instant,
    },
    /// The host objects that a guest on a method thread calls, for as long as it is in an import.
    Imports {
        since: Instant,
    },
    Isolate(Weak<IsolateState>),
}

/// One such call, for as long as this lives.
pub struct Wait {
    caller: Arc<IsolateState>,
    key: u64,
}

/// A guest's wait on host objects.
pub struct HostWait {
    /// When the oldest of the calls began.
    pub since: Instant,
    /// Whether neither the guest nor any isolate that it has called is at work.
    pub only_waits: bool,
    /// The places that are left among its `limits.nested_calls`.
    pub permits: Arc<Semaphore>,
}

impl Waits {
    /// Notes whether the guest has returned from its export.
    pub(super) fn set_returned(&self, has_returned: bool) {
        self.has_returned.store(has_returned, Ordering::Relaxed);
    }

    /// Notes that the guest is blocked in an import, until the result is dropped.
    pub(super) fn enter_import(&self) -> impl Sized {
        self.is_in_import.store(true, Ordering::Relaxed);
        scopeguard::guard(self, |waits| waits.is_in_import.store(false, Ordering::Relaxed))
    }

    pub(super) fn is_in_import(&self) -> bool {
        self.is_in_import.load(Ordering::Relaxed)
    }
}

impl Wait {
    pub(super) fn begin(
        caller: Arc<IsolateState>,
        permits: Arc<Semaphore>,
        callee: Callee,
    ) -> Self {
        let mut open = caller.waits.open.lock();
        open.permits = Some(permits);
        open.begun += 1;
        let key = open.begun;
        open.callees.insert(key, callee);
        drop(open);
        Self { caller, key }
    }

    /// Names the isolate of a call that had none when it began.
    pub fn reaches(&self, callee: &Arc<IsolateState>) {
        let callee = Callee::Isolate(Arc::downgrade(callee));
        self.caller.waits.open.lock().callees.insert(self.key, callee);
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        self.caller.waits.open.lock().callees.remove(&self.key);
    }
}

impl IsolateState {
    /// `None` if the guest waits on no host object.
    pub fn host_wait(self: &Arc<Self>) -> Option<HostWait> {
        let permits = self.waits.open.lock().permits.clone()?;
        let (mut unvisited, mut seen) = (vec![Arc::downgrade(self)], HashSet::new());
        let (mut oldest, mut only_waits, mut left) = (None::<Instant>, true, SEARCHED);
        while let Some(isolate) = unvisited.pop() {
            // Workers can wait on one another in a circle.
            let Some(isolate) =
                isolate.upgrade().filter(|isolate| seen.insert(Arc::as_ptr(isolate)))
            else {
                continue;
            };
            only_waits &= isolate.is_waiting();
            for callee in isolate.waits.open.lock().callees.values().take(left) {
                left -= 1;
                match callee {
                    Callee::Imports { .. } if !isolate.waits.is_in_import() => {}
                    &Callee::HostObject { since } | &Callee::Imports { since } => {
                        oldest = oldest.into_iter().chain([since]).min()
                    }
                    Callee::Isolate(callee) => unvisited.push(callee.clone()),
                }
            }
        }
        Some(HostWait { since: oldest?, only_waits, permits })
    }

    fn is_waiting(&self) -> bool {
        self.waits.has_returned.load(Ordering::Relaxed)
            || self.waits.is_in_import()
            || self.mailbox.looks().is_none()
    }
}
