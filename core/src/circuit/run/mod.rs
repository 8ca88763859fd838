//! The loop that runs a circuit from its first gate to its result.

mod report;
mod teardown;

use std::ops::ControlFlow::{self, Break, Continue};
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::stream::FuturesUnordered;
use report::Watch;
use teardown::LastPoll;

use super::cancel::{Stop, Stops};
use super::graph::{Graph, NEXT, RESULT};
use super::load::{Content, Origin, Settled, Task};
use super::round::Round;
use super::turn::{BoxFn, Loads, Trigger, Turn};
use super::{MAX_DEPTH, Name};
use crate::error::{RawError, log_unreceived};
use crate::observe::{Describe, EventKind};
use crate::scope::{self, Pace};
use crate::send::AnyValue;
use crate::{Error, Frame, Result, err};

/// The macro makes one graph for all runs of its function. The builder makes one for each.
/// Either comes with a way to show each latch's values.
pub(super) enum Wiring {
    Static(&'static Graph, fn(usize, &dyn std::any::Any) -> String),
    Built(Box<(Graph, Vec<Describe>)>),
}

impl Deref for Wiring {
    type Target = Graph;

    fn deref(&self) -> &Graph {
        match self {
            Self::Static(graph, _) => graph,
            Self::Built(built) => &built.0,
        }
    }
}

pub(super) enum End {
    Result(AnyValue),
    Failed(Error),
    Stopped(Stop),
}

/// Why the current round goes no further.
enum Exit {
    Next,
    End(End),
}

type Flow = ControlFlow<Exit>;

pub(super) struct Run {
    name: Name,
    graph: Wiring,
    gates: BoxFn<()>,
    pub stops: Stops,
    pace: Pace,
    started: bool,
    round: Round,
    zombies: Option<FuturesUnordered<Task>>,
    watch: Watch,
}

impl Run {
    pub fn new(name: Name, graph: Wiring, gates: BoxFn<()>) -> Self {
        let (stops, pace, round) = Default::default();
        Self {
            name,
            graph,
            gates,
            stops,
            pace,
            started: false,
            round,
            zombies: None,
            watch: Watch::Attached(Vec::new()),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn rename(&mut self, name: Name) {
        self.name = name;
    }

    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<End> {
        if !self.pace.admit() {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        if let Some(stop) = self.stops.poll(cx) {
            return Poll::Ready(End::Stopped(stop));
        }
        if !std::mem::replace(&mut self.started, true) {
            if scope::is_too_deep() {
                return Poll::Ready(End::Failed(self.too_deep()));
            }
            self.begin_round();
        }
        let _ = self.poll_zombies(cx);
        // However little budget is left, each poll takes one step, so no circuit starves another.
        let mut waiting_first = self.round.is_busy();
        loop {
            let Poll::Ready(flow) = self.step(cx, std::mem::take(&mut waiting_first)) else {
                let _ = self.poll_zombies(cx);
                return Poll::Pending;
            };
            match flow {
                Continue(()) => {}
                Break(Exit::End(end)) => return Poll::Ready(end),
                Break(Exit::Next) => {
                    self.end_round(LastPoll::Give);
                    self.begin_round();
                }
            }
            if self.stops.is_cancelled() {
                return Poll::Ready(End::Stopped(Stop::Cancelled));
            }
            if !scope::spend_step() {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
        }
    }

    #[cold]
    fn too_deep(&self) -> Error {
        self.locate(
            err!(Limit, "circuits nest at most {MAX_DEPTH} deep, and as the stack allows"),
            None,
            None,
        )
    }

    /// Runs a ready gate, or else polls a future. A circuit that always has new work, such as one
    /// that retries without end, gets round to its waiting futures through `waiting_first`.
    #[inline]
    fn step(&mut self, cx: &mut Context<'_>, waiting_first: bool) -> Poll<Flow> {
        if waiting_first && let Poll::Ready(Some(settled)) = self.round.poll_waiting(cx) {
            return Poll::Ready(self.settle(settled));
        }
        if let Some(gate) = self.round.next_gate() {
            return Poll::Ready(self.run_plain_gate(gate, Trigger::Inputs));
        }
        let settled = match self.round.poll_fresh() {
            Some(Poll::Ready(settled)) => Some(settled),
            Some(Poll::Pending) => return Poll::Ready(Continue(())),
            None => std::task::ready!(self.round.poll_waiting(cx)),
        };
        Poll::Ready(match settled {
            Some(settled) => self.settle(settled),
            None => fail(self.locate(self.round.stall(&self.graph), None, None)),
        })
    }

    /// Runs a gate's body. What it loaded counts only if it succeeds.
    #[inline]
    fn call_gate(&mut self, gate: usize, trigger: Trigger, loads: &mut Loads) -> Result<()> {
        self.report(|_| EventKind::GateStarted { gate: self.graph.gates[gate].name.clone() });
        let mut turn = Turn { graph: &self.graph, round: &mut self.round, gate, trigger, loads };
        let outcome = match catch_unwind(AssertUnwindSafe(|| (self.gates)(&mut turn, &mut ()))) {
            Ok(outcome) => outcome.map_err(Error::from),
            Err(panic) => Err(Error::from_panic(&*panic)),
        };
        self.report_gate(gate, outcome.as_ref().copied());
        outcome
    }

    #[inline]
    fn run_plain_gate(&mut self, gate: usize, trigger: Trigger) -> Flow {
        let mut loads = Loads::new();
        match self.call_gate(gate, trigger, &mut loads) {
            Ok(()) => self.apply(gate, &mut loads),
            Err(error) => self.raise(error, gate, None),
        }
    }

    fn apply(&mut self, gate: usize, loads: &mut Loads) -> Flow {
        let mut flow = Continue(());
        if let Some(first) = loads.iter().position(|&(latch, _)| !self.round.claim(latch)) {
            flow = self.raise_clashes(gate, loads, first);
        }
        for (latch, content) in loads.drain(..) {
            self.report(|_| EventKind::LatchLoaded { latch: self.latch_name(latch) });
            match content {
                Content::Value(value) if flow.is_continue() => flow = self.fill(latch, value),
                Content::Value(_) => {}
                Content::Future(future) => {
                    self.round.start(Task { origin: Origin { gate, latch }, future });
                }
            }
        }
        flow
    }

    /// Claims the loads after the `first` that clashed, and takes out all that do. They are raised
    /// before any load is applied, so that none is lost behind a value that ends the round.
    #[cold]
    fn raise_clashes(&mut self, gate: usize, loads: &mut Loads, first: usize) -> Flow {
        let mut clashes = vec![loads.remove(first).0];
        for (latch, content) in loads.drain(first..).collect::<Vec<_>>() {
            if self.round.claim(latch) { loads.push((latch, content)) } else { clashes.push(latch) }
        }
        let mut flow = Continue(());
        for latch in clashes {
            let name = &self.graph.latches[latch].name;
            let error = err!(Invalid, "latch `{name}` was loaded twice in one round");
            match flow {
                Continue(()) => flow = self.raise(error, gate, Some(latch)),
                Break(_) => log_unreceived(&self.locate(error, Some(gate), Some(latch))),
            }
        }
        flow
    }

    #[inline]
    fn settle(&mut self, (Origin { gate, latch }, outcome): Settled) -> Flow {
        match outcome {
            Ok(value) => self.fill(latch, value)?,
            Err(error) => {
                self.report_latch(latch, Err(&error), false);
                self.round.release(latch);
                self.raise(error, gate, Some(latch))?;
            }
        }
        if self.graph.gates[gate].reruns {
            return self.run_plain_gate(gate, Trigger::Settled);
        }
        Continue(())
    }

    #[inline]
    fn fill(&mut self, latch: usize, value: AnyValue) -> Flow {
        self.report_latch(latch, Ok(&*value), false);
        match latch {
            RESULT => Break(Exit::End(End::Result(value))),
            NEXT => Break(Exit::Next),
            _ => {
                self.round.fill(&self.graph, latch, value);
                Continue(())
            }
        }
    }

    /// Hands an error to the error gate, or fails the circuit with it.
    #[cold]
    fn raise(&mut self, error: Error, gate: usize, latch: Option<usize>) -> Flow {
        let error = self.locate(error, Some(gate), latch);
        let latch = latch.filter(|&latch| self.round.is_empty(latch));
        // The error gate may retry a future of its own that failed, but would only repeat a clash.
        let handler = self.graph.error_gate.filter(|&handler| handler != gate || latch.is_some());
        let Some(handler) = handler else { return fail(error) };
        let mut loads = Loads::new();
        match self.call_gate(handler, Trigger::Error { error: error.clone(), latch }, &mut loads) {
            Ok(()) => {
                if !loads.iter().any(|&(loaded, _)| Some(loaded) == latch) {
                    self.round.ignore(error);
                }
                self.apply(handler, &mut loads)
            }
            Err(thrown) if thrown.path().eq(error.path()) => fail(thrown),
            Err(thrown) => fail(self.locate(thrown, Some(handler), None)),
        }
    }

    /// Puts this circuit on the error's path.
    #[cold]
    fn locate(&self, mut error: Error, gate: Option<usize>, latch: Option<usize>) -> Error {
        if gate.is_some() && error.details().source.is_none() {
            error.details().source = Some(Arc::new(error.clone()));
        }
        error.within(Frame::Circuit {
            name: self.name.to_string(),
            gate: gate.map(|gate| self.graph.gates[gate].name.to_string()),
            latch: latch.map(|latch| self.graph.latches[latch].name.to_string()),
        })
    }
}

fn fail(error: Error) -> Flow {
    Break(Exit::End(End::Failed(error)))
}
