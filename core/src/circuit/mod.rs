//! Circuits: gates joined by latches, run as one future.
//!
//! Write one with [`#[circuit]`](macro@crate::circuit), or make one at run time with
//! [`Circuit::builder`], whose types are in this module.

mod builder;
mod cancel;
mod ending;
mod graph;
mod latch;
mod latches;
mod load;
mod round;
mod run;
mod turn;

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

pub use builder::{Builder, Gate};
pub use cancel::CancelHandle;
pub use ending::{Completion, Zombie};
#[doc(hidden)]
pub use graph::{Graph, Role};
pub use latch::Latch;
pub use latches::{Inputs, Latches};
pub(crate) use load::Content;
pub use load::Load;
use run::{Run, Wiring};
#[doc(hidden)]
pub use turn::{GateOutput, Turn};

use crate::observe::{Audience, Diagram, Events, Printer};
pub use crate::scope::MAX_DEPTH;
use crate::send::recover;
use crate::{BoxError, MaybeSend, Result, scope};

/// How many zombies a circuit keeps running. Any more are dropped, with a warning.
pub const MAX_ZOMBIES: usize = 65_536;

type Name = Cow<'static, str>;

/// A graph of gates and latches, which completes when its `result` latch does.
///
/// Nothing runs until it is awaited. Awaited inside another circuit's latch, it is that circuit's
/// child.
///
/// ```
/// use isolatch_core::{Circuit, circuit};
///
/// #[circuit]
/// fn area(width: u32, height: u32) -> Circuit<u32> {
///     |#[out] w, #[out] h| {
///         w << width;
///         h << async move { height };
///     };
///     |w: u32, h: u32, #[out] result| result << w * h;
/// }
///
/// # use futures::FutureExt;
/// # async {
/// assert_eq!(area(3, 4).await.unwrap(), 12);
/// # }.now_or_never().unwrap();
/// ```
///
/// # Cancel safety
///
/// Dropping a circuit drops its pending futures, cancels its children and runs its `complete` gate.
#[must_use = "a circuit does nothing unless it is awaited"]
pub struct Circuit<T> {
    /// `None` once it has completed.
    run: Option<Box<Run>>,
    result: PhantomData<fn() -> T>,
}

impl<T: MaybeSend + 'static> Circuit<T> {
    /// Starts a circuit whose shape is decided at run time.
    pub fn builder(name: impl Into<Cow<'static, str>>) -> Builder<T> {
        Builder::new(name.into(), ())
    }

    /// Like [`builder`](Self::builder), with a state that all the gates can change.
    pub fn builder_with<S>(name: impl Into<Cow<'static, str>>, state: S) -> Builder<T, S>
    where
        S: MaybeSend + 'static,
    {
        Builder::new(name.into(), state)
    }
}

impl<T> Circuit<T> {
    fn new(
        name: Name,
        wiring: Wiring,
        mut gates: impl FnMut(&mut Turn<'_>) -> Result<(), BoxError> + MaybeSend + 'static,
    ) -> Self {
        let run = Run::new(name, wiring, Box::new(move |turn, ()| gates(turn)));
        Self { run: Some(Box::new(run)), result: PhantomData }
    }

    /// The name that errors give it: its function's, unless it was given another.
    pub fn name(&self) -> &str {
        self.run.as_ref().map_or("", |run| run.name())
    }

    /// Gives it another name.
    pub fn named(mut self, name: impl Into<Cow<'static, str>>) -> Self {
        if let Some(run) = &mut self.run {
            run.rename(name.into());
        }
        self
    }

    /// Fails it with [`Timeout`](crate::ErrorKind::Timeout) once `limit` has passed since it was
    /// first polled.
    pub fn time_limit(mut self, limit: Duration) -> Self {
        if let Some(run) = &mut self.run {
            run.stops.set_time_limit(limit);
        }
        self
    }

    /// Prints what it and its children do to stderr, if it has not started. Level 1 has what
    /// latches, circuits and steps give, and 2 has every event.
    pub fn debug(mut self, level: u8) -> Self {
        if let Some((run, printer)) = self.run.as_mut().zip(Printer::listener(level)) {
            run.attach(printer);
        }
        self
    }

    /// A spy on it and all that is beneath it, guests included. If it has started, there are no events.
    pub fn events(&mut self) -> Events {
        let (listener, events) = Events::new();
        if let Some(run) = &mut self.run {
            run.attach(listener);
        }
        events
    }

    /// Its graph, or `None` once it has completed.
    pub fn diagram(&self) -> Option<Diagram> {
        self.run.as_ref().map(|run| run.diagram())
    }

    /// A handle with which other code can end it.
    pub fn cancel_handle(&mut self) -> CancelHandle {
        self.run.as_mut().map_or_else(CancelHandle::new, |run| run.stops.cancel_handle())
    }
}

impl<T: 'static> Future for Circuit<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        let slot = &mut self.run;
        let run = slot.as_mut().expect("a circuit was polled after it completed");
        run.stops.find_parent();
        let audience = run.audience();
        let mut poll = || {
            let end = ready!(slot.as_mut().expect("checked above").poll(cx));
            let value = slot.take().expect("checked above").finish(end);
            Poll::Ready(value.map(|value| recover(value).expect("`result` holds a `T`")))
        };
        scope::nested(|| {
            if audience.is_some() { Audience::over(audience.as_ref(), poll) } else { poll() }
        })
    }
}

impl<T> Drop for Circuit<T> {
    fn drop(&mut self) {
        if let Some(run) = self.run.take() {
            scope::nested(|| run.abandon());
        }
    }
}

impl<T> fmt::Debug for Circuit<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Circuit").field("name", &self.name()).finish_non_exhaustive()
    }
}

/// Makes the circuit that `#[circuit]` has checked.
#[doc(hidden)]
pub fn assemble<T>(
    name: &'static str,
    graph: &'static Graph,
    describe: fn(usize, &dyn std::any::Any) -> String,
    gates: impl FnMut(&mut Turn<'_>) -> Result<(), BoxError> + MaybeSend + 'static,
) -> Circuit<T> {
    Circuit::new(name.into(), Wiring::Static(graph, describe), gates)
}

#[cfg(test)]
#[test]
fn the_macro_reports_mistakes_on_the_offending_word() {
    trybuild::TestCases::new().compile_fail("ui/*.rs");
}
