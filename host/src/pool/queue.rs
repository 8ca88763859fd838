//! The calls that wait for a slot.
//!
//! Each guest's calls wait in a lane of their own, first come first served. A free slot goes to
//! the lanes in turn, so one guest's flood cannot starve another.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use tokio::sync::oneshot;

/// A guest's place among the queues.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lane(u64);

impl Lane {
    pub fn new() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

/// When a call joined the queue. No two are equal.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Arrival {
    pub at: Instant,
    number: u64,
}

/// What a call is let in on.
pub enum Admitted {
    OwnSlot,
    Loan,
}

/// Tells a call that it may run.
pub type Waiter = oneshot::Sender<Admitted>;

/// Which call to take out of turn. Each means the first that fits.
#[derive(Clone, Copy, PartialEq)]
pub enum Pick {
    FromHostTask,
    MadeAfter(Instant),
    Oldest,
}

#[derive(Default)]
pub struct Queue {
    /// No lane in here is empty.
    lanes: BTreeMap<Lane, BTreeMap<Arrival, Waiter>>,
    /// The calls that tasks on the host's own runtime have made.
    from_host_tasks: BTreeMap<Arrival, Lane>,
    served_last: Lane,
    arrivals: u64,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.lanes.is_empty()
    }

    pub fn len(&self) -> usize {
        self.lanes.values().map(BTreeMap::len).sum()
    }

    pub fn len_of(&self, lane: Lane) -> usize {
        self.lanes.get(&lane).map_or(0, BTreeMap::len)
    }

    pub fn push(&mut self, lane: Lane, waiter: Waiter, is_from_host_task: bool) -> Arrival {
        self.arrivals += 1;
        let arrival = Arrival { at: Instant::now(), number: self.arrivals };
        self.lanes.entry(lane).or_default().insert(arrival, waiter);
        if is_from_host_task {
            self.from_host_tasks.insert(arrival, lane);
        }
        arrival
    }

    pub fn remove(&mut self, lane: Lane, arrival: Arrival) -> Option<Waiter> {
        let waiters = self.lanes.get_mut(&lane)?;
        let waiter = waiters.remove(&arrival);
        if waiters.is_empty() {
            self.lanes.remove(&lane);
        }
        self.from_host_tasks.remove(&arrival);
        waiter
    }

    /// Takes the next in line.
    pub fn pop(&mut self) -> Option<Waiter> {
        let later = self.lanes.range(Lane(self.served_last.0 + 1)..);
        let (&lane, waiters) = later.chain(&self.lanes).next()?;
        self.served_last = lane;
        self.remove(lane, *waiters.keys().next()?)
    }

    pub fn take(&mut self, pick: Pick) -> Option<(Arrival, Waiter)> {
        let first_from = |earliest: Option<Arrival>| {
            let firsts = self.lanes.iter().filter_map(|(lane, waiters)| {
                let earliest = earliest.as_ref().or(waiters.keys().next())?;
                Some((waiters.range(earliest..).next()?.0, lane))
            });
            firsts.min()
        };
        let (&arrival, &lane) = match pick {
            Pick::FromHostTask => self.from_host_tasks.first_key_value(),
            Pick::MadeAfter(at) => first_from(Some(Arrival { at, number: 0 })),
            Pick::Oldest => first_from(None),
        }?;
        Some((arrival, self.remove(lane, arrival)?))
    }
}
