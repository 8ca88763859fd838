//! A guest's idle instances: those made ahead of need, those kept for reuse, and those rewound.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::config::{Policy, PoolConfig};
use crate::instance::Isolate;
use crate::stats::{Discard, Level};

/// The rewound instances that one guest keeps beyond one for each slot, for nested calls.
const SPARE: usize = 32;
/// The same for all guests together. Each takes mappings that workers could use.
const SPARE_IN_POOL: usize = 256;
/// An instance that keeps fewer bytes than this is not counted in [`IdleTotals::kept_memory`].
pub const LITTLE_MEMORY: usize = 1 << 20;
/// How far back to look for an instance that this thread used last.
const SEARCHED: usize = 16;

/// What the idle instances of all guests come to.
#[derive(Default)]
pub struct IdleTotals {
    pub prepared: AtomicUsize,
    pub rewound: AtomicUsize,
    /// The bytes that rewound instances keep for their next calls.
    kept_memory: AtomicUsize,
}

pub struct IdleInstances {
    state: Mutex<State>,
    config: PoolConfig,
    slots: usize,
    /// Idle instances keep no more than running calls could use.
    most_kept_memory: usize,
    totals: Arc<IdleTotals>,
    /// Tells the task that maintains them that there is an instance to make, or one to expire.
    pub changed: Notify,
}

/// In each list, the one that was used last is at the back.
#[derive(Default)]
struct State {
    /// Their init functions have run.
    prepared: VecDeque<Idle>,
    rewound: VecDeque<Idle>,
    /// Whether that task will look again without being told.
    watched: bool,
}

struct Idle {
    isolate: Box<Isolate>,
    since: Instant,
    /// The thread in whose core's cache it is likely to be.
    thread: usize,
    _kept: Option<KeptMemory>,
    _metered: Level,
}

struct KeptMemory(Arc<IdleTotals>, usize);

impl Drop for KeptMemory {
    fn drop(&mut self) {
        self.0.kept_memory.fetch_sub(self.1, Relaxed);
    }
}

impl Idle {
    #[inline]
    fn new(isolate: Box<Isolate>, since: Instant, _kept: Option<KeptMemory>) -> Self {
        let _metered = Level::of(&isolate.shared().meters.idle, 1);
        Self { isolate, since, thread: current_thread(), _kept, _metered }
    }
}

impl IdleInstances {
    pub fn new(policy: &Policy, slots: usize, totals: Arc<IdleTotals>) -> Self {
        let most_kept_memory = slots.saturating_mul(policy.limits.memory as usize);
        let (state, changed) = Default::default();
        Self { state, config: policy.pool.clone(), slots, most_kept_memory, totals, changed }
    }

    /// Takes one that `suits`, and if it can, one that is prepared.
    #[inline]
    pub fn take(&self, suits: impl Fn(&Isolate) -> bool) -> Option<Box<Isolate>> {
        let mut state = self.state.lock();
        let idle = take(&mut state.prepared, &self.totals.prepared, &suits)
            .or_else(|| take(&mut state.rewound, &self.totals.rewound, &suits));
        drop(state);
        if self.config.ready > 0 {
            self.changed.notify_one();
        }
        idle.map(|idle| idle.isolate)
    }

    pub fn take_rewound(&self, suits: impl Fn(&Isolate) -> bool) -> Option<Box<Isolate>> {
        let idle = take(&mut self.state.lock().rewound, &self.totals.rewound, suits);
        idle.map(|idle| idle.isolate)
    }

    pub fn drop_rewound(&self) {
        let rewound = std::mem::take(&mut self.state.lock().rewound);
        self.totals.rewound.fetch_sub(rewound.len(), Relaxed);
    }

    /// Keeps the isolate if it has calls left to serve and there is room.
    #[inline]
    pub fn put(&self, isolate: Box<Isolate>, now: Instant) {
        if isolate.calls() >= self.config.reuse {
            return;
        }
        let mut state = self.state.lock();
        if state.prepared.len() < self.slots + self.config.ready {
            self.totals.prepared.fetch_add(1, Relaxed);
            state.prepared.push_back(Idle::new(isolate, now, None));
            self.watch(&mut state);
        }
    }

    pub fn put_rewound(&self, mut isolate: Box<Isolate>, now: Instant) -> Result<(), Discard> {
        let (bytes, totals) = (isolate.kept_memory(), &self.totals);
        let mut kept = (bytes >= LITTLE_MEMORY).then(|| KeptMemory(totals.clone(), bytes));
        if kept.is_some()
            && totals.kept_memory.fetch_add(bytes, Relaxed) + bytes > self.most_kept_memory
        {
            kept = None;
            isolate.release_memory()?;
        }
        let idle = Idle::new(isolate, now, kept);
        let mut state = self.state.lock();
        if state.rewound.len() >= self.slots + SPARE
            || totals.rewound.load(Relaxed) >= self.slots + SPARE_IN_POOL
        {
            return Err(Discard::Full);
        }
        totals.rewound.fetch_add(1, Relaxed);
        state.rewound.push_back(idle);
        self.watch(&mut state);
        Ok(())
    }

    fn watch(&self, state: &mut State) {
        if !state.watched {
            state.watched = true;
            self.changed.notify_one();
        }
    }

    pub fn is_short(&self) -> bool {
        self.state.lock().prepared.len() < self.config.ready
    }

    /// Drops what has been idle too long, and says when to look again. Of those that `pool.ready`
    /// asks for, it drops only the ones that keep memory from earlier calls.
    pub fn expire(&self) -> Option<Instant> {
        let (now, mut expired, mut next) = (Instant::now(), Vec::new(), None);
        let mut state = self.state.lock();
        let State { prepared, rewound, watched } = &mut *state;
        let IdleTotals { prepared: all_prepared, rewound: all_rewound, .. } = &*self.totals;
        for (list, count, wanted) in
            [(prepared, all_prepared, self.config.ready), (rewound, all_rewound, 0)]
        {
            let spare = list.len().saturating_sub(wanted);
            for (place, idle) in std::mem::take(list).into_iter().enumerate() {
                let may_expire = place < spare || idle.isolate.kept_memory() > 0;
                let due = may_expire.then(|| idle.since + self.config.idle_timeout);
                if due.is_some_and(|due| due <= now) {
                    expired.push((idle, count));
                } else {
                    next = next.into_iter().chain(due).min();
                    list.push_back(idle);
                }
            }
        }
        *watched = next.is_some();
        drop(state);
        for (idle, count) in expired {
            // Whoever sees the count fall finds the memory free.
            drop(idle);
            count.fetch_sub(1, Relaxed);
            // Another may have to take its place.
            self.changed.notify_one();
        }
        next
    }
}

fn take(
    list: &mut VecDeque<Idle>,
    count: &AtomicUsize,
    suits: impl Fn(&Isolate) -> bool,
) -> Option<Idle> {
    let (thread, mut found) = (current_thread(), None);
    for (place, idle) in list.iter().enumerate().rev().take(SEARCHED) {
        if (found.is_none() || idle.thread == thread) && suits(&idle.isolate) {
            found = Some(place);
            if idle.thread == thread {
                break;
            }
        }
    }
    let idle = list.remove(found?)?;
    count.fetch_sub(1, Relaxed);
    Some(idle)
}

/// A number that no other living thread has.
fn current_thread() -> usize {
    thread_local!(static MARK: u8 = const { 0 });
    MARK.with(|mark| std::ptr::from_ref(mark).addr())
}

impl Drop for IdleInstances {
    fn drop(&mut self) {
        let State { prepared, rewound, .. } = self.state.get_mut();
        self.totals.prepared.fetch_sub(prepared.len(), Relaxed);
        self.totals.rewound.fetch_sub(rewound.len(), Relaxed);
    }
}
