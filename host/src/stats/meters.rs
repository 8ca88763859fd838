//! Counters, gauges and histograms, through the `metrics` facade.
//!
//! Every series is registered when its guest is loaded. So a call pays nothing for labels, and
//! nothing that a guest says can become one. Gauges move by differences, so that guests of one
//! name, and hosts of one process, add up.

use std::sync::Arc;

use isolatch_core::ErrorKind;
use isolatch_core::node::Exit;
use metrics::{Counter, Gauge, Histogram, Unit, counter, gauge, histogram};

use super::Discard;

const SIZE: &str = "isolatch_pool_size";
const RUNNING: &str = "isolatch_pool_running";
const QUEUED: &str = "isolatch_pool_queued";
const IDLE: &str = "isolatch_pool_idle";
const QUEUEING_TIME: &str = "isolatch_pool_queueing_seconds";
const RUNNING_TIME: &str = "isolatch_pool_running_seconds";
const REWINDS: &str = "isolatch_pool_rewinds_total";
const DISCARDS: &str = "isolatch_pool_discards_total";
const FUNCTION_CALLS: &str = "isolatch_function_calls_total";
const METHOD_CALLS: &str = "isolatch_method_calls_total";
const WORKERS: &str = "isolatch_workers";
const EXITS: &str = "isolatch_worker_exits_total";
const HANDLES: &str = "isolatch_handles";
const MEMORY: &str = "isolatch_memory_bytes";

/// Describes the metrics, and counts a new pool's slots for as long as the result lives.
pub fn count_slots(slots: usize) -> Level {
    use metrics::{describe_counter, describe_gauge, describe_histogram};

    describe_gauge!(SIZE, "Calls that can hold a slot at once.");
    describe_gauge!(RUNNING, "Calls that are running, nested ones included.");
    describe_gauge!(QUEUED, "Calls that wait for a slot.");
    describe_gauge!(IDLE, "Instances that wait for a call.");
    describe_histogram!(QUEUEING_TIME, Unit::Seconds, "How long calls waited for a slot.");
    describe_histogram!(RUNNING_TIME, Unit::Seconds, "How long calls ran.");
    describe_counter!(REWINDS, "Instances that were rewound after a call.");
    describe_counter!(DISCARDS, "Instances that could not be rewound.");
    describe_counter!(FUNCTION_CALLS, "Function calls and spawns that have ended.");
    describe_counter!(METHOD_CALLS, "Calls to workers' objects that have ended.");
    describe_gauge!(WORKERS, "Workers that are alive.");
    describe_counter!(EXITS, "Workers that have ended.");
    describe_gauge!(HANDLES, "Handles that isolates hold.");
    describe_gauge!(MEMORY, Unit::Bytes, "The memories and tables of all instances.");
    Level::of(&gauge!(SIZE), slots as u64)
}

/// One guest's series.
pub struct Meters {
    pub functions: Outcomes,
    pub methods: Outcomes,
    pub idle: Gauge,
    pub workers: Gauge,
    pub handles: Gauge,
    pub memory: Gauge,
    pub running: Gauge,
    pub queued: Gauge,
    pub queueing_time: Histogram,
    pub running_time: Histogram,
    exits: [Counter; 4],
    rewinds: Counter,
    /// In the order of their reasons.
    discards: Vec<Counter>,
}

impl Meters {
    /// Uses this thread's recorder.
    pub fn register(guest: &str) -> Arc<Self> {
        let labels = [("guest", guest.to_owned())];
        let counter =
            |name, outcome| counter!(name, "guest" => guest.to_owned(), "outcome" => outcome);
        let outcomes = |name: &'static str| Outcomes {
            ok: counter(name, "ok"),
            failed: ErrorKind::ALL.iter().map(|&kind| (kind, counter(name, kind.name()))).collect(),
        };
        let discards = |reason: &Discard| counter!(DISCARDS, "guest" => guest.to_owned(), "reason" => reason.name());
        Arc::new(Self {
            functions: outcomes(FUNCTION_CALLS),
            methods: outcomes(METHOD_CALLS),
            idle: gauge!(IDLE, &labels),
            workers: gauge!(WORKERS, &labels),
            handles: gauge!(HANDLES, &labels),
            memory: gauge!(MEMORY, &labels),
            running: gauge!(RUNNING, &labels),
            queued: gauge!(QUEUED, &labels),
            queueing_time: histogram!(QUEUEING_TIME, &labels),
            running_time: histogram!(RUNNING_TIME, &labels),
            exits: ["finished", "exited", "killed", "failed"].map(|exit| counter(EXITS, exit)),
            rewinds: counter!(REWINDS, &labels),
            discards: Discard::ALL.iter().map(discards).collect(),
        })
    }

    pub fn count_rewind(&self, rewound: Result<(), Discard>) {
        rewound
            .map_or_else(|reason| &self.discards[reason as usize], |()| &self.rewinds)
            .increment(1);
    }

    pub fn count_exit(&self, exit: &Exit) {
        let [finished, exited, killed, failed] = &self.exits;
        let counter = match exit {
            Exit::Finished => finished,
            Exit::Exited => exited,
            Exit::Killed => killed,
            _ => failed,
        };
        counter.increment(1);
    }
}

/// A counter for each way that a call can end.
pub struct Outcomes {
    ok: Counter,
    failed: Vec<(ErrorKind, Counter)>,
}

impl Outcomes {
    pub fn count(&self, failure: Option<ErrorKind>) {
        let failed = failure.and_then(|kind| self.failed.iter().find(|(it, _)| *it == kind));
        failed.map_or(&self.ok, |(_, counter)| counter).increment(1);
    }
}

/// A share of a gauge, which is taken back when this is dropped.
pub struct Level {
    gauge: Gauge,
    amount: u64,
}

impl Level {
    /// Adds an amount to a gauge.
    pub fn of(gauge: &Gauge, amount: u64) -> Self {
        gauge.increment(amount as f64);
        Self { gauge: gauge.clone(), amount }
    }

    /// Changes that amount.
    pub fn set(&mut self, amount: u64) {
        if amount != self.amount {
            self.gauge.increment(amount as f64 - self.amount as f64);
            self.amount = amount;
        }
    }
}

impl Drop for Level {
    fn drop(&mut self) {
        self.gauge.decrement(self.amount as f64);
    }
}
