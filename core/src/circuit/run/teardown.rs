//! How rounds and circuits end, and what becomes of the futures that they leave.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::{Context, Poll, Waker, ready};

use futures::{FutureExt, StreamExt};

use super::{End, Run};
use crate::circuit::cancel::{Stop, Stops};
use crate::circuit::graph::RESULT;
use crate::circuit::load::{Origin, Settled, Task};
use crate::circuit::round::Leftovers;
use crate::circuit::turn::{Loads, Trigger};
use crate::circuit::{Completion, MAX_ZOMBIES, Zombie};
use crate::error::log_unreceived;
use crate::observe::Audience;
use crate::observe::EventKind;
use crate::send::AnyValue;
use crate::{Error, ErrorKind, Result, runtime, scope};

/// What running futures get before they are dropped.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum LastPoll {
    /// The round ended by itself, and one of them may have failed in the same instant.
    Give,
    /// The circuit was stopped from outside, after which none of their code should run.
    Skip,
}

impl Run {
    /// Ends a circuit that is being awaited.
    pub fn finish(mut self: Box<Self>, end: End) -> Result<AnyValue> {
        let cancelled = matches!(end, End::Stopped(Stop::Cancelled));
        let stopped = |kind, message| Err(self.locate(Error::new(kind, message), None, None));
        let (last_poll, completion, outcome) = match end {
            End::Result(value) => (LastPoll::Give, Some(Completion::Success), Ok(value)),
            End::Failed(error) => {
                // A deep path is costly to clone at every level.
                let completion =
                    self.graph.complete_gate.map(|_| Completion::Failure(error.clone()));
                (LastPoll::Give, completion, Err(error))
            }
            End::Stopped(Stop::Cancelled) => {
                let error = stopped(ErrorKind::Cancelled, "the circuit was cancelled".to_owned());
                (LastPoll::Skip, Some(Completion::Cancelled), error)
            }
            End::Stopped(Stop::TimeLimit(limit)) => {
                let message = format!("the circuit passed its time limit of {limit:?}");
                (LastPoll::Skip, Some(Completion::TimeLimit), stopped(ErrorKind::Timeout, message))
            }
        };
        self.end_round(last_poll);
        // Children among the zombies learn that they are cancelled only when polled.
        let _ = self.poll_zombies(&mut Context::from_waker(Waker::noop()));
        if let Some(completion) = completion {
            self.notify(self.graph.complete_gate, Trigger::Complete(completion));
        }
        match (self.observer(), &outcome) {
            (Some(observer), Err(_)) if cancelled => observer.cancel(),
            (Some(observer), outcome) => {
                observer.end(outcome.as_ref(), |value| self.describe(RESULT, &**value))
            }
            (None, _) => {}
        }
        self.release_zombies();
        outcome
    }

    /// Ends a circuit that nobody awaits any more.
    pub fn abandon(mut self: Box<Self>) {
        let cancelled = scope::is_cancelling() || self.stops.is_cancelled();
        let completion = if cancelled { Completion::Cancelled } else { Completion::Dropped };
        self.end_round(LastPoll::Skip);
        self.notify(self.graph.complete_gate, Trigger::Complete(completion));
        self.observer().inspect(|observer| observer.cancel());
        self.release_zombies();
    }

    pub(super) fn end_round(&mut self, last_poll: LastPoll) {
        let Some(Leftovers { settled, started, unstarted }) = self.round.end() else { return };
        settled.into_iter().for_each(|settled| self.settle_late(settled));
        let started = started.into_iter().flatten();
        if self.keeps_zombies() {
            return self.keep_as_zombies(started.chain(unstarted));
        }
        for mut task in started {
            if last_poll == LastPoll::Give
                && let Some(settled) = scope::frozen(|| (&mut task).now_or_never())
            {
                self.settle_late(settled);
                self.discard(task);
            } else {
                self.cancel(task);
            }
        }
        unstarted.into_iter().for_each(|task| self.cancel(task));
    }

    fn keep_as_zombies(&mut self, mut tasks: impl Iterator<Item = Task>) {
        let zombies = self.zombies.get_or_insert_default();
        zombies.extend(tasks.by_ref().take(MAX_ZOMBIES - zombies.len()));
        let mut dropped = 0;
        for task in tasks {
            dropped += 1;
            self.cancel(task);
        }
        if dropped > 0 {
            tracing::warn!(circuit = self.name(), dropped, "more than {MAX_ZOMBIES} zombies");
        }
    }

    fn cancel(&self, task: Task) {
        let latch = task.origin.latch;
        self.discard(task);
        self.report(|_| EventKind::LatchCancelled { latch: self.latch_name(latch) });
    }

    fn discard(&self, task: Task) {
        let Origin { gate, latch } = task.origin;
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| scope::cancelling(|| drop(task)))) {
            log_unreceived(&self.locate(Error::from_panic(&*panic), Some(gate), Some(latch)));
        }
    }

    pub(super) fn poll_zombies(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while let Some(zombies) = &mut self.zombies
            && let Some(settled) = ready!(zombies.poll_next_unpin(cx))
        {
            self.settle_late(settled);
        }
        Poll::Ready(())
    }

    /// Leaves the zombies to run in the background.
    fn release_zombies(mut self: Box<Self>) {
        if self.zombies.as_ref().is_some_and(|zombies| !zombies.is_empty()) {
            self.stops = Stops::default();
            let audience = self.audience();
            runtime::spawn(Box::pin(std::future::poll_fn(move |cx| {
                Audience::over(audience.as_ref(), || self.poll_zombies(cx))
            })));
        }
    }

    /// Takes an outcome whose round is over to the zombie gate, or failing that to the log.
    fn settle_late(&mut self, (Origin { gate, latch }, outcome): Settled) {
        self.report_latch(latch, outcome.as_ref().map(|value| &**value as _), true);
        let outcome = outcome.map_err(|error| self.locate(error, Some(gate), Some(latch)));
        if self.graph.zombie_gate.is_some() {
            let latch = self.graph.latches[latch].name.clone();
            self.notify(self.graph.zombie_gate, Trigger::Zombie(Zombie { latch, outcome }));
        } else if let Err(error) = outcome {
            log_unreceived(&error);
        }
    }

    /// Runs a gate whose failure can no longer change the outcome.
    fn notify(&mut self, gate: Option<usize>, trigger: Trigger) {
        let Some(gate) = gate else { return };
        if let Err(error) = self.call_gate(gate, trigger, &mut Loads::new()) {
            log_unreceived(&self.locate(error, Some(gate), None));
        }
    }
}
