//! Pairs the events that begin things with those that end them.
//!
//! A guest's need not pair up. An end with no beginning is missed, and a beginning with no end is
//! cancelled with its round or its scope.

use std::collections::BTreeMap;
use std::time::Duration;

use isolatch_core::ErrorKind;
use isolatch_core::observe::{Event, EventKind, Scope};
use isolatch_core::unstable::events::now;

use super::catalogue::{Catalogue, SeriesId};
use super::graph::Graph;
use super::timeline::{Outcome, Span, SpanId, Timeline};
use super::{Kind, Statistics};
use crate::stats::nanoseconds;

/// How many latches a guest's circuit may have loading at once.
const LOADING: usize = 1 << 16;
const GRAPHS: usize = 100;

pub struct Recorder {
    ledger: Ledger,
    stopped: Option<Duration>,
    /// By id. Every scope ends when it is dropped, so these are as bounded as the work is.
    scopes: BTreeMap<u64, Running>,
    /// The last event of a scope that had ended, which nested taps each bring.
    last_late: Option<(u64, Duration)>,
    graphs: BTreeMap<SeriesId, Option<Graph>>,
}

/// A copy of all that has been recorded.
pub struct Recording {
    pub statistics: Statistics,
    /// The series of each of its rows.
    pub order: Vec<SeriesId>,
    pub timeline: Timeline,
    pub graphs: Vec<(SeriesId, Graph)>,
}

/// A scope that has not ended.
struct Running {
    /// The one that is believed.
    tap: u64,
    itself: Begun,
    gate: Option<Begun>,
    /// By the fingerprints of their names.
    latches: BTreeMap<u64, Begun>,
}

#[derive(Clone, Copy)]
struct Begun {
    series: SeriesId,
    at: Duration,
    span: Option<SpanId>,
}

#[derive(Clone, Copy)]
enum End<'a> {
    Ok,
    Failed(ErrorKind, &'a str),
    Cancelled,
}

/// Where occurrences are written down.
struct Ledger {
    origin: Duration,
    catalogue: Catalogue,
    timeline: Timeline,
    missed: u64,
}

impl Recorder {
    pub fn new() -> Self {
        let (catalogue, timeline, scopes, graphs) = Default::default();
        let ledger = Ledger { origin: now(), catalogue, timeline, missed: 0 };
        Self { ledger, stopped: None, scopes, last_late: None, graphs }
    }

    pub fn stop(&mut self) {
        self.stopped.get_or_insert_with(now);
        self.scopes.clear();
    }

    pub fn hear(&mut self, tap: u64, event: &Event) {
        if self.stopped.is_some() {
            return;
        }
        let (id, at) = (event.scope.id(), event.at);
        match self.scopes.get_mut(&id) {
            Some(running) if running.tap != tap => {}
            Some(running) => {
                if running.hear(event, &mut self.ledger) {
                    self.scopes.remove(&id);
                }
            }
            None if matches!(event.kind, EventKind::Started) => {
                let parent = event.scope.parent().and_then(|parent| self.scopes.get(&parent.id()));
                let series = self.ledger.catalogue.scope(&event.scope);
                let itself =
                    self.ledger.begin((series, None), parent.and_then(|it| it.itself.span), at);
                self.scopes
                    .insert(id, Running { tap, itself, gate: None, latches: BTreeMap::new() });
            }
            None => self.hear_late(event),
        }
    }

    /// A cancelled call ends at once, and leaves its isolate afterwards.
    fn hear_late(&mut self, Event { scope, at, kind, .. }: &Event) {
        let mut is_new = || self.last_late.replace((scope.id(), *at)) != Some((scope.id(), *at));
        match kind {
            EventKind::Timed { timing, .. } if is_new() => {
                let series = self.ledger.catalogue.scope(scope);
                self.ledger.catalogue[series].split(timing);
            }
            EventKind::Missed { count, .. } if is_new() => self.ledger.miss(*count),
            _ => {}
        }
    }

    /// Gives the circuit's series to the first who asks for it, while there is room for its graph.
    pub fn claim_graph(&mut self, circuit: &Scope) -> Option<SeriesId> {
        let series = self.scopes.get(&circuit.id())?.itself.series;
        (self.graphs.len() < GRAPHS && !self.graphs.contains_key(&series)).then(|| {
            self.graphs.insert(series, None);
            series
        })
    }

    pub fn keep_graph(&mut self, series: SeriesId, graph: Option<Graph>) {
        self.graphs.insert(series, graph);
    }

    pub fn statistics(&self) -> Statistics {
        self.ordered_statistics().1
    }

    fn ordered_statistics(&self) -> (Vec<SeriesId>, Statistics) {
        let Ledger { origin, catalogue, timeline, missed } = &self.ledger;
        let (order, rows) = catalogue.rows();
        let statistics = Statistics {
            rows,
            elapsed: self.stopped.unwrap_or_else(now).saturating_sub(*origin),
            missed_events: *missed,
            cut_from_timeline: timeline.cut,
            names_merged: catalogue.has_merged_names(),
        };
        (order, statistics)
    }

    pub fn recording(&self) -> Recording {
        let (order, statistics) = self.ordered_statistics();
        let graphs = self.graphs.iter().filter_map(|(&id, graph)| Some((id, graph.clone()?)));
        let timeline = self.ledger.timeline.clone();
        Recording { statistics, order, timeline, graphs: graphs.collect() }
    }
}

impl Running {
    /// Says whether the scope has ended.
    fn hear(&mut self, Event { scope, at, kind, .. }: &Event, ledger: &mut Ledger) -> bool {
        use EventKind::*;

        let (at, Begun { series, span, .. }) = (*at, self.itself);
        let end = match kind {
            Failed { kind, message, .. }
            | GateFailed { kind, message, .. }
            | LatchFailed { kind, message, .. } => End::Failed(*kind, message),
            Cancelled | LatchCancelled { .. } => End::Cancelled,
            _ => End::Ok,
        };
        match kind {
            Completed { .. } | Failed { .. } | Cancelled => {
                self.abandon_parts(at, ledger);
                ledger.end(Some(self.itself), at, end);
                return true;
            }
            RoundStarted { .. } => self.abandon_parts(at, ledger),
            GateStarted { gate, .. } => {
                let part = ledger.catalogue.part(series, Kind::Gate, gate);
                let earlier = self.gate.replace(ledger.begin(part, span, at));
                ledger.abandon(earlier, at);
            }
            GateCompleted { .. } | GateFailed { .. } => ledger.end(self.gate.take(), at, end),
            LatchLoaded { .. } if self.latches.len() >= LOADING && scope.isolate().is_some() => {
                ledger.miss(1);
            }
            LatchLoaded { latch, .. } => {
                let part = ledger.catalogue.part(series, Kind::Latch, latch);
                // A builder may give many latches one name. They take the next free keys.
                let mut key = fingerprint(latch);
                if let Some((last, _)) = self.latches.range(key..=key | NAMESAKES).next_back() {
                    key = last.wrapping_add(1);
                }
                let earlier = self.latches.insert(key, ledger.begin(part, span, at));
                ledger.abandon(earlier, at);
            }
            LatchCompleted { latch, .. }
            | LatchFailed { latch, .. }
            | LatchCancelled { latch, .. } => {
                let key = fingerprint(latch);
                let first = self.latches.range(key..=key | NAMESAKES).next().map(|(&key, _)| key);
                match first.and_then(|key| self.latches.remove(&key)) {
                    // A zombie can be dropped long after its round.
                    None if matches!(end, End::Cancelled) => {}
                    begun => ledger.end(begun, at, end),
                }
            }
            Timed { timing, .. } => {
                ledger.catalogue[series].split(timing);
                span.into_iter().for_each(|span| ledger.timeline.split(span, *timing));
            }
            Missed { count, .. } => ledger.miss(*count),
            _ => {}
        }
        false
    }

    fn abandon_parts(&mut self, at: Duration, ledger: &mut Ledger) {
        ledger.abandon(self.gate.take(), at);
        while let Some((_, latch)) = self.latches.pop_first() {
            ledger.abandon(Some(latch), at);
        }
    }
}

impl Ledger {
    fn begin(
        &mut self,
        (series, index): (SeriesId, Option<u32>),
        parent: Option<SpanId>,
        at: Duration,
    ) -> Begun {
        let start = nanoseconds(at.saturating_sub(self.origin));
        let span = Span { series, parent, index, start, end: start, outcome: Outcome::Unfinished };
        Begun { series, at, span: self.timeline.open(span) }
    }

    fn end(&mut self, begun: Option<Begun>, at: Duration, end: End<'_>) {
        let Some(begun) = begun else { return self.miss(1) };
        let outcome = match end {
            End::Ok => Outcome::Ok,
            End::Failed(..) => Outcome::Failed,
            End::Cancelled => Outcome::Cancelled,
        };
        let series = &mut self.catalogue[begun.series];
        series.time.record(at.saturating_sub(begun.at));
        series.failed += u64::from(outcome == Outcome::Failed);
        series.cancelled += u64::from(outcome == Outcome::Cancelled);
        let Some(span) = begun.span else { return };
        self.timeline.close(span, nanoseconds(at.saturating_sub(self.origin)), outcome);
        if let End::Failed(kind, message) = end {
            self.timeline.explain(span, kind, message);
        }
    }

    fn abandon(&mut self, begun: Option<Begun>, at: Duration) {
        if begun.is_some() {
            self.end(begun, at, End::Cancelled);
        }
    }

    fn miss(&mut self, count: u64) {
        self.missed = self.missed.saturating_add(count);
    }
}

/// The bits of a latch's key that tell it from others of its name.
const NAMESAKES: u64 = (1 << 20) - 1;

/// FNV-1a, moved clear of [`NAMESAKES`]. A guest that makes names collide muddles only its own figures.
fn fingerprint(name: &str) -> u64 {
    let mix = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    name.bytes().fold(0xcbf2_9ce4_8422_2325, mix) << NAMESAKES.count_ones()
}
