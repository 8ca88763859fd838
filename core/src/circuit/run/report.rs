//! Tells a circuit's listeners, if it has any, what it does.

use std::any::Any;
use std::sync::Arc;

use super::{Run, Wiring};
use crate::Error;
use crate::circuit::Name;
use crate::observe::{Audience, Diagram, EventKind, Listener, Observer, ScopeKind};

/// Whether anybody listens to a circuit.
pub(in crate::circuit) enum Watch {
    /// It has not started. These listeners were attached to it.
    Attached(Vec<Arc<dyn Listener>>),
    Unobserved,
    Observed {
        observer: Observer,
        rounds: u64,
    },
}

impl Run {
    pub fn attach(&mut self, listener: Arc<dyn Listener>) {
        if let Watch::Attached(listeners) = &mut self.watch {
            listeners.push(listener);
        }
    }

    pub fn diagram(&self) -> Diagram {
        self.graph.diagram(&self.name)
    }

    /// Begins the circuit's scope at its first poll.
    #[inline]
    pub fn audience(&mut self) -> Option<Audience> {
        if let Watch::Attached(listeners) = &mut self.watch {
            if listeners.is_empty() && !Observer::is_wanted() {
                self.watch = Watch::Unobserved;
                return None;
            }
            let observer =
                Observer::begin(ScopeKind::Circuit, self.name.clone(), std::mem::take(listeners));
            observer.audience().show(&|| self.diagram());
            self.watch = Watch::Observed { observer, rounds: 0 };
        }
        self.observer().map(|observer| observer.audience().clone())
    }

    #[inline]
    pub(super) fn observer(&self) -> Option<&Observer> {
        match &self.watch {
            Watch::Observed { observer, .. } => Some(observer),
            _ => None,
        }
    }

    #[inline]
    pub(super) fn keeps_zombies(&self) -> bool {
        self.graph.zombie_gate.is_some()
            || self.observer().is_some_and(|it| it.audience().interest().zombies)
    }

    #[inline]
    pub(super) fn report(&self, event: impl FnOnce(&Observer) -> EventKind) {
        if let Some(observer) = self.observer() {
            observer.audience().emit(event(observer));
        }
    }

    pub(super) fn begin_round(&mut self) {
        let keeps_zombies = self.keeps_zombies();
        self.round.begin(&self.graph, keeps_zombies);
        if let Watch::Observed { observer, rounds } = &mut self.watch {
            *rounds += 1;
            observer.audience().emit(EventKind::RoundStarted { round: *rounds });
        }
    }

    pub(super) fn latch_name(&self, latch: usize) -> Name {
        self.graph.latches[latch].name.clone()
    }

    pub(super) fn describe(&self, latch: usize, value: &dyn Any) -> String {
        match &self.graph {
            Wiring::Static(_, describe) => describe(latch, value),
            Wiring::Built(built) => built.1[latch](value),
        }
    }

    #[inline]
    pub(super) fn report_gate(&self, gate: usize, outcome: Result<(), &Error>) {
        self.report(|_| {
            let gate = self.graph.gates[gate].name.clone();
            match outcome.map_err(EventKind::failure) {
                Ok(()) => EventKind::GateCompleted { gate },
                Err((kind, message)) => EventKind::GateFailed { gate, kind, message },
            }
        });
    }

    #[inline]
    pub(super) fn report_latch(
        &self,
        index: usize,
        outcome: Result<&dyn Any, &Error>,
        is_zombie: bool,
    ) {
        self.report(|observer| {
            let latch = self.latch_name(index);
            match outcome
                .map(|value| observer.value(|| self.describe(index, value)))
                .map_err(EventKind::failure)
            {
                Ok(value) if is_zombie => EventKind::ZombieCompleted { latch, value },
                Ok(value) => EventKind::LatchCompleted { latch, value },
                Err((kind, message)) if is_zombie => {
                    EventKind::ZombieFailed { latch, kind, message }
                }
                Err((kind, message)) => EventKind::LatchFailed { latch, kind, message },
            }
        });
    }
}
