//! A profiler's figures.

use std::time::Duration;

use serde::Serialize;

use crate::stats::Summary;

/// What a [`Profiler`](super::Profiler) has measured. It displays as a table, with control
/// characters escaped.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Statistics {
    /// Circuits, steps and calls as they first began, each circuit followed by its gates and latches.
    pub rows: Vec<Row>,
    /// From the profiler's start to its stop, or to now.
    pub elapsed: Duration,
    /// Events that are not in the figures: a guest's beyond `limits.events`, and any that made no sense.
    pub missed_events: u64,
    /// Occurrences that are in the figures, but came after the timeline was full.
    pub cut_from_timeline: u64,
    /// Whether there were so many names that the later ones share rows called `(other)`.
    pub names_merged: bool,
}

/// All occurrences of one thing. A guest's names are not escaped.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Row {
    /// What it is.
    pub kind: Kind,
    /// Its name, which for a call is `guest.function`. The latches of a fan-out share `name[]`.
    pub name: String,
    /// For a gate or a latch, its circuit.
    pub circuit: Option<String>,
    /// The guest that ran it and reported it, or `None` if the host measured it.
    pub guest: Option<String>,
    /// How many ended with an error.
    pub failed: u64,
    /// How many were dropped before they ended.
    pub cancelled: u64,
    /// How long they took, however they ended.
    pub time: Summary,
    /// Where the time went, for calls that got an isolate from the pool.
    pub phases: Option<Phases>,
}

/// What a [`Row`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Kind {
    /// A circuit, from its first poll to its end.
    Circuit,
    /// A gate's body.
    Gate,
    /// A latch, from its load to its value.
    Latch,
    /// A step's body.
    Step,
    /// A call to a function or a method, or a spawn.
    Call,
}

/// The parts of isolated calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Phases {
    /// Before they had an isolate.
    pub queueing: Summary,
    /// Making the instance.
    pub instantiating: Summary,
    /// In the guest's code.
    pub running: Summary,
    /// Waiting for timers, files, replies or a thread.
    pub waiting: Summary,
}

impl Kind {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Circuit => "circuit",
            Self::Gate => "gate",
            Self::Latch => "latch",
            Self::Step => "step",
            Self::Call => "call",
        }
    }
}

impl Statistics {
    /// The first row of this kind and name that the host measured itself.
    pub fn row(&self, kind: Kind, name: &str) -> Option<&Row> {
        self.rows.iter().find(|row| row.kind == kind && row.name == name && row.guest.is_none())
    }

    /// What every output must own up to.
    pub(super) fn caveats(&self) -> Vec<String> {
        let Self { missed_events: missed, cut_from_timeline: cut, names_merged, .. } = *self;
        let missed = (missed > 0).then(|| {
            format!("{missed} events were missed: a guest passed `limits.events` or sent nonsense")
        });
        let cut = (cut > 0).then(|| {
            format!("the timeline was cut: {cut} later occurrences are only in the statistics")
        });
        let merged = names_merged
            .then(|| "there were too many names: later ones share the rows `(other)`".to_owned());
        [missed, cut, merged].into_iter().flatten().collect()
    }
}
