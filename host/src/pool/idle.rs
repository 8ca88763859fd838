//! A guest's idle instances: those made ahead of need, and those kept for reuse.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::config::PoolConfig;
use crate::instance::Isolate;
use crate::stats::Level;

pub struct IdleInstances {
    state: Mutex<State>,
    config: PoolConfig,
    capacity: usize,
    /// The count for all guests.
    count: Arc<AtomicUsize>,
    /// Tells the task that maintains them that there is an instance to make, or one to expire.
    pub changed: Notify,
}

#[derive(Default)]
struct State {
    /// Each with when it was last used, the latest at the back.
    isolates: VecDeque<(Isolate, Instant, Level)>,
    /// Whether that task will look again without being told.
    watched: bool,
}

impl IdleInstances {
    pub fn new(config: PoolConfig, slots: usize, count: Arc<AtomicUsize>) -> Self {
        let capacity = slots + config.ready;
        Self { state: Mutex::default(), config, capacity, count, changed: Notify::new() }
    }

    pub fn take(&self) -> Option<Isolate> {
        let isolate = self.state.lock().isolates.pop_back();
        if self.config.ready > 0 {
            self.changed.notify_one();
        }
        isolate.map(|(isolate, ..)| {
            self.count.fetch_sub(1, Ordering::Relaxed);
            isolate
        })
    }

    /// Keeps the isolate if it has calls left to serve and there is room.
    pub fn put(&self, isolate: Isolate, now: Instant) {
        if isolate.calls() >= self.config.reuse {
            return;
        }
        let mut state = self.state.lock();
        if state.isolates.len() < self.capacity {
            self.count.fetch_add(1, Ordering::Relaxed);
            let metered = Level::of(&isolate.shared().meters.idle, 1);
            state.isolates.push_back((isolate, now, metered));
            if !std::mem::replace(&mut state.watched, true) {
                self.changed.notify_one();
            }
        }
    }

    pub fn is_short(&self) -> bool {
        self.state.lock().isolates.len() < self.config.ready
    }

    /// Drops what has been idle too long, and says when to look again.
    pub fn expire(&self) -> Option<Instant> {
        let mut expired = Vec::new();
        let mut state = self.state.lock();
        let next = loop {
            let spare = state.isolates.len() > self.config.ready;
            let oldest = state.isolates.front().filter(|_| spare);
            match oldest.map(|&(_, since, _)| since + self.config.idle_timeout) {
                Some(due) if due <= Instant::now() => expired.push(state.isolates.pop_front()),
                next => break next,
            }
        };
        state.watched = next.is_some();
        self.count.fetch_sub(expired.len(), Ordering::Relaxed);
        drop(state);
        next
    }
}

impl Drop for IdleInstances {
    fn drop(&mut self) {
        self.count.fetch_sub(self.state.get_mut().isolates.len(), Ordering::Relaxed);
    }
}
