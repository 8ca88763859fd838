//! What happened, and where.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::text::{Escaped, cut};
use crate::{Error, ErrorKind};

type Name = Cow<'static, str>;

/// One thing that happened. It displays as a line of the debug trace, with control characters escaped.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Event {
    /// Where it happened.
    pub scope: Scope,
    /// When, on a clock that all of this process's events share.
    pub at: Duration,
    /// What it was.
    pub kind: EventKind,
}

/// One run of a circuit, a step or a call. It displays as its path.
#[derive(Clone)]
pub struct Scope(Arc<Place>);

struct Place {
    id: u64,
    kind: ScopeKind,
    name: Name,
    parent: Option<Scope>,
    depth: usize,
    isolate: Option<Arc<str>>,
}

/// What a [`Scope`] is a run of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ScopeKind {
    /// A circuit.
    Circuit,
    /// A step's body.
    Step,
    /// A call to a function or a method, or a spawn.
    Call,
}

/// What an [`Event`] says. Values and messages are cut short, and a guest's are not escaped.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum EventKind {
    /// The scope began. It ends with one of the next three.
    Started,
    /// It gave a value. That of a call shows only its size.
    #[non_exhaustive]
    Completed {
        /// The value's `Debug`, or its type's name.
        value: String,
    },
    /// It gave an error.
    #[non_exhaustive]
    Failed {
        /// The error's kind.
        kind: ErrorKind,
        /// The error's message.
        message: String,
    },
    /// It was dropped, or its isolate was.
    Cancelled,
    /// A circuit began a round. The first is 1.
    #[non_exhaustive]
    RoundStarted {
        /// Its number.
        round: u64,
    },
    /// A gate's body began.
    #[non_exhaustive]
    GateStarted {
        /// The gate's name.
        gate: Name,
    },
    /// It returned.
    #[non_exhaustive]
    GateCompleted {
        /// The gate's name.
        gate: Name,
    },
    /// It gave an error or panicked.
    #[non_exhaustive]
    GateFailed {
        /// The gate's name.
        gate: Name,
        /// The error's kind.
        kind: ErrorKind,
        /// The error's message.
        message: String,
    },
    /// A gate loaded a latch.
    #[non_exhaustive]
    LatchLoaded {
        /// The latch's name.
        latch: Name,
    },
    /// The latch got its value.
    #[non_exhaustive]
    LatchCompleted {
        /// The latch's name.
        latch: Name,
        /// The value's `Debug`, or its type's name.
        value: String,
    },
    /// Its future gave an error.
    #[non_exhaustive]
    LatchFailed {
        /// The latch's name.
        latch: Name,
        /// The error's kind.
        kind: ErrorKind,
        /// The error's message.
        message: String,
    },
    /// Its future was dropped at the end of the round.
    #[non_exhaustive]
    LatchCancelled {
        /// The latch's name.
        latch: Name,
    },
    /// A future that outlived its round gave a value.
    #[non_exhaustive]
    ZombieCompleted {
        /// The latch's name.
        latch: Name,
        /// The value's `Debug`, or its type's name.
        value: String,
    },
    /// Or an error.
    #[non_exhaustive]
    ZombieFailed {
        /// The latch's name.
        latch: Name,
        /// The error's kind.
        kind: ErrorKind,
        /// The error's message.
        message: String,
    },
    /// A call has to wait for a slot of the pool.
    Queued,
    /// A call has left its isolate, where it spent its time like this.
    #[non_exhaustive]
    Timed {
        /// What events call the isolate.
        isolate: String,
        /// Its parts.
        timing: Timing,
    },
    /// A call made a worker.
    #[non_exhaustive]
    WorkerStarted {
        /// Its address.
        worker: crate::Worker,
    },
    /// Events were dropped here, because a spy was slow or a guest passed `limits.events`.
    #[non_exhaustive]
    Missed {
        /// How many.
        count: u64,
    },
}

/// Where an isolated call's time went.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Timing {
    /// Before it had an isolate.
    pub queueing: Duration,
    /// Making the instance.
    pub instantiating: Duration,
    /// In the guest's code.
    pub running: Duration,
    /// Waiting for timers, files, replies or a thread.
    pub waiting: Duration,
}

impl Scope {
    pub(super) fn new(
        kind: ScopeKind,
        name: Name,
        parent: Option<Self>,
        isolate: Option<Arc<str>>,
    ) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        Self(Arc::new(Place {
            id: NEXT.fetch_add(1, Ordering::Relaxed),
            kind,
            name,
            depth: parent.as_ref().map_or(0, |parent| parent.depth() + 1),
            parent,
            isolate,
        }))
    }

    /// A number that no other scope of this process has.
    pub fn id(&self) -> u64 {
        self.0.id
    }

    /// What it is a run of.
    pub fn kind(&self) -> ScopeKind {
        self.0.kind
    }

    /// The circuit's or step's name, or for a call `guest.function`.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The scope that it began in.
    pub fn parent(&self) -> Option<&Self> {
        self.0.parent.as_ref()
    }

    /// How many scopes are above it.
    pub(super) fn depth(&self) -> usize {
        self.0.depth
    }

    /// The isolate that it ran in, as the host names it, or `None` if it ran here.
    pub fn isolate(&self) -> Option<&str> {
        self.0.isolate.as_deref()
    }
}

/// Recursion can make a long line of parents.
impl Drop for Place {
    fn drop(&mut self) {
        let mut parent = self.parent.take();
        while let Some(mut last) = parent.and_then(|Scope(place)| Arc::into_inner(place)) {
            parent = last.parent.take();
        }
    }
}

impl EventKind {
    pub(crate) fn failure(error: &Error) -> (ErrorKind, String) {
        (error.kind(), cut(format_args!("{}", error.message())))
    }

    /// Cuts down text that came from elsewhere.
    pub(super) fn trim(&mut self) {
        let (name, text) = match self {
            Self::Completed { value: text }
            | Self::Failed { message: text, .. }
            | Self::Timed { isolate: text, .. } => (None, Some(text)),
            Self::GateStarted { gate: name }
            | Self::GateCompleted { gate: name }
            | Self::LatchLoaded { latch: name }
            | Self::LatchCancelled { latch: name } => (Some(name), None),
            Self::GateFailed { gate: name, message: text, .. }
            | Self::LatchCompleted { latch: name, value: text }
            | Self::LatchFailed { latch: name, message: text, .. }
            | Self::ZombieCompleted { latch: name, value: text }
            | Self::ZombieFailed { latch: name, message: text, .. } => (Some(name), Some(text)),
            Self::Started
            | Self::Cancelled
            | Self::RoundStarted { .. }
            | Self::Queued
            | Self::WorkerStarted { .. }
            | Self::Missed { .. } => (None, None),
        };
        name.map(Cow::to_mut)
            .into_iter()
            .chain(text)
            .for_each(|text| *text = cut(format_args!("{text}")));
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        /// Names shown at each end of a path that recursion has made too long to read.
        const ENDS: usize = 8;

        let path: Vec<_> = std::iter::successors(Some(self), |scope| scope.parent()).collect();
        let hidden = ENDS..path.len().saturating_sub(ENDS);
        for (index, scope) in path.iter().rev().enumerate() {
            // No name can pass for a path, or for the end of one.
            let name = scope.name().replace(['/', '>', '[', ']'], "_");
            match index {
                0 => write!(f, "{}", Escaped(name))?,
                ENDS if !hidden.is_empty() => write!(f, "/({} more)", hidden.len())?,
                _ if hidden.contains(&index) => {}
                _ => write!(f, "/{}", Escaped(name))?,
            }
        }
        self.isolate().map_or(Ok(()), |isolate| write!(f, " [{}]", Escaped(isolate)))
    }
}

impl fmt::Debug for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Scope({self})")
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use EventKind::*;

        let what = self.scope.kind();
        let text = match &self.kind {
            Started => format!("{what:?}Started"),
            Completed { value } => format!("{what:?}Completed result={value}"),
            Failed { kind, message } => format!("{what:?}Failed {kind}: {message}"),
            Cancelled => format!("{what:?}Cancelled"),
            RoundStarted { round } => format!("RoundStarted {round}"),
            GateStarted { gate } => format!("GateStarted {gate}"),
            GateCompleted { gate } => format!("GateCompleted {gate}"),
            GateFailed { gate, kind, message } => format!("GateFailed {gate}: {kind}: {message}"),
            LatchLoaded { latch } => format!("LatchLoaded {latch}"),
            LatchCompleted { latch, value } => format!("LatchCompleted {latch} = {value}"),
            LatchFailed { latch, kind, message } => {
                format!("LatchFailed {latch}: {kind}: {message}")
            }
            LatchCancelled { latch } => format!("LatchCancelled {latch}"),
            ZombieCompleted { latch, value } => format!("ZombieCompleted {latch} = {value}"),
            ZombieFailed { latch, kind, message } => {
                format!("ZombieFailed {latch}: {kind}: {message}")
            }
            Queued => "CallQueued".to_owned(),
            Timed { isolate, timing: Timing { queueing, instantiating, running, waiting } } => {
                format!(
                    "CallTimed in {isolate}: queueing={queueing:.1?} instantiating={instantiating:.1?} running={running:.1?} waiting={waiting:.1?}"
                )
            }
            WorkerStarted { worker } => format!("WorkerStarted {worker}"),
            Missed { count } => format!("Missed {count} events"),
        };
        write!(f, "{}> {}", self.scope, Escaped(text))
    }
}
