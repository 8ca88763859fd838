//! What the pool has done, in numbers.

use std::collections::BTreeMap;

use isolatch_core::ErrorKind;
use serde::Serialize;

use crate::stats::{Discard, Durations, Summary};

/// What [`Pool::stats`](super::Pool::stats) found. The totals include nested calls.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// Calls that hold a slot.
    pub running: usize,
    /// Nested calls under way, which run on their parents' slots, and calls that run on the slot of a
    /// guest that waits on a host object.
    pub nested: usize,
    /// Calls that wait for a slot.
    pub queued: usize,
    /// Instances that wait for a call.
    pub idle: usize,
    /// Calls that gave a result.
    pub succeeded: u64,
    /// Calls that did not, by kind. One whose future was dropped is `cancelled`.
    pub failed: BTreeMap<ErrorKind, u64>,
    /// Calls whose instances were rewound.
    pub rewinds: u64,
    /// Calls whose instances could not be, by reason. Both count only guests that have `pool.rewind`
    /// on and `pool.reuse` at 1.
    pub discards: BTreeMap<Discard, u64>,
    /// How long calls waited for a slot.
    pub queueing_time: Summary,
    /// How long calls ran.
    pub running_time: Summary,
}

/// The counts behind [`Stats`].
#[derive(Default)]
pub(super) struct Totals {
    succeeded: u64,
    failed: BTreeMap<ErrorKind, u64>,
    rewinds: u64,
    discards: BTreeMap<Discard, u64>,
    pub queueing: Durations,
    pub running: Durations,
}

impl Totals {
    pub fn count(&mut self, failure: Option<ErrorKind>) {
        *failure.map_or(&mut self.succeeded, |kind| self.failed.entry(kind).or_default()) += 1;
    }

    pub fn count_rewind(&mut self, rewound: Result<(), Discard>) {
        *rewound.err().map_or(&mut self.rewinds, |it| self.discards.entry(it).or_default()) += 1;
    }

    pub fn stats(&self) -> Stats {
        Stats {
            succeeded: self.succeeded,
            failed: self.failed.clone(),
            rewinds: self.rewinds,
            discards: self.discards.clone(),
            queueing_time: self.queueing.summary(),
            running_time: self.running.summary(),
            ..Stats::default()
        }
    }
}
