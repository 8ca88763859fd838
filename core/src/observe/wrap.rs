//! Futures that are polled with their listeners on the thread.

use std::borrow::Cow;
use std::fmt;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};

use super::debug::Printer;
use super::observer::{Audience, Listener, Observer};
use super::{Events, ScopeKind};
use crate::Result;

/// Listens to every circuit, step and call that a future runs. A [`Circuit`](crate::Circuit) has
/// these methods of its own.
///
/// Like a circuit's children, they must be awaited inside the future, and not in a task that it spawns.
pub trait Observe: IntoFuture + Sized {
    /// Prints to stderr. Level 1 has what latches, circuits and steps give, and 2 has every event.
    fn debug(self, level: u8) -> Observed<Self::IntoFuture> {
        Observed {
            future: Box::pin(self.into_future()),
            listener: Printer::listener(level),
            audience: None,
        }
    }

    /// Gives a spy's stream of the events, with the future to await in this one's place.
    fn spy(self) -> (Observed<Self::IntoFuture>, Events) {
        let (listener, events) = Events::new();
        (listened(self, listener), events)
    }
}

impl<F: IntoFuture> Observe for F {}

/// Attaches a listener to a future.
pub fn listened<F: IntoFuture>(future: F, listener: Arc<dyn Listener>) -> Observed<F::IntoFuture> {
    Observed { future: Box::pin(future.into_future()), listener: Some(listener), audience: None }
}

/// A future that somebody listens to.
#[must_use = "futures do nothing unless awaited"]
pub struct Observed<F> {
    future: Pin<Box<F>>,
    /// Joins the audience at the first poll.
    listener: Option<Arc<dyn Listener>>,
    audience: Option<Audience>,
}

impl<F: Future> Future for Observed<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let Self { future, listener, audience } = self.get_mut();
        if let Some(listener) = listener.take() {
            *audience = Some(Audience::and(Audience::current(), listener));
        }
        let Some(present) = audience else { return future.as_mut().poll(cx) };
        let poll = Audience::over(Some(present), || future.as_mut().poll(cx));
        // A spy's stream ends when nobody can add to it.
        audience.take_if(|_| poll.is_ready());
        poll
    }
}

impl<F> fmt::Debug for Observed<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Observed").finish_non_exhaustive()
    }
}

/// Runs `work` as a scope.
pub(crate) async fn observed<T>(
    kind: ScopeKind,
    name: Cow<'static, str>,
    work: impl Future<Output = Result<T>>,
    describe: fn(&T) -> String,
) -> Result<T> {
    follow(Observer::is_wanted().then(|| Observer::begin(kind, name, Vec::new())), work, describe)
        .await
}

/// The work is dropped before its observer, so that its children end first.
pub(crate) async fn follow<T>(
    observer: Option<Observer>,
    work: impl Future<Output = Result<T>>,
    describe: fn(&T) -> String,
) -> Result<T> {
    let (audience, mut work) = (observer.as_ref().map(Observer::audience), pin!(work));
    let outcome = poll_fn(|cx| Audience::over(audience, || work.as_mut().poll(cx))).await;
    observer.iter().for_each(|observer| observer.end(outcome.as_ref(), describe));
    outcome
}
