//! What is known of each step: whether it has run, and who waits for it.

use std::collections::HashMap;
use std::fmt;
use std::future::poll_fn;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures::future::Shared;
use futures::{FutureExt, TryFutureExt};

use super::body::caught;
use super::{AnyStep, Body, Output, Step, Value};
use crate::circuit::{Content, Load};
use crate::error::RawError;
use crate::observe::{ScopeKind, observed};
use crate::scope::Parent;
use crate::send::{BoxFuture, recover, shared_dyn};
use crate::{Error, Frame, MaybeSend, MaybeSync, Result, bail, err};

type Wrapper = shared_dyn!(Fn(Body) -> BoxFuture<Result<Output>>);
pub(super) type Work = Shared<BoxFuture<Result<Output>>>;

/// Runs steps, each at most once, and keeps their values and errors. Clones are the same runner.
///
/// It has no tasks of its own: steps run while a [`run`](Self::run) that needs them is polled.
#[derive(Clone, Default)]
pub struct Runner {
    steps: Arc<Mutex<HashMap<AnyStep, Entry>>>,
    wrapper: Option<Arc<Wrapper>>,
}

#[derive(Default)]
pub(super) struct Entry {
    pub state: State,
    /// How many runs need it.
    pub wanted: usize,
    overridden: bool,
}

#[derive(Default)]
pub(super) enum State {
    #[default]
    Unstarted,
    /// Overridden with a future that nobody has needed yet.
    Injected(Work),
    Started(Work),
    /// An error's path starts at this step.
    Ended(Result<Output>),
}

impl Runner {
    /// A runner that has run nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// A runner that hands each body to `wrapper` to run. Overridden steps have none.
    ///
    /// ```
    /// use isolatch_core::Runner;
    ///
    /// let twice = Runner::with_wrapper(|body| async move {
    ///     match body.run().await {
    ///         Err(_) => body.run().await,
    ///         done => done,
    ///     }
    /// });
    /// ```
    pub fn with_wrapper<F>(wrapper: impl Fn(Body) -> F + MaybeSend + MaybeSync + 'static) -> Self
    where
        F: Future<Output = Result<Output>> + MaybeSend + 'static,
    {
        Self { wrapper: Some(Arc::new(move |body| Box::pin(wrapper(body)))), ..Self::default() }
    }

    /// Gives a step a value, or a future of one, in place of its body and its dependencies.
    ///
    /// # Errors
    ///
    /// [`Invalid`](crate::ErrorKind::Invalid) if it has been overridden, or a `run` has started on it.
    pub fn override_with<T: Value, How>(
        &self,
        step: &Step<T>,
        with: impl Load<T, How>,
    ) -> Result<()> {
        let output = |value| Output::of::<T>(recover(value).expect("a `T` was loaded"));
        let state = match with.into_content() {
            Content::Value(value) => State::Ended(Ok(output(value))),
            Content::Future(future) => {
                State::Injected(share(step.any.clone(), future.map_ok(output)))
            }
        };
        let mut steps = self.steps();
        let entry = steps.entry(step.any.clone()).or_default();
        let why = match entry {
            Entry { overridden: true, .. } => "is overridden already",
            Entry { state: State::Unstarted, wanted: 0, .. } => {
                (entry.state, entry.overridden) = (state, true);
                return Ok(());
            }
            _ => "has started, so it cannot be overridden",
        };
        Err(err!(Invalid, "step `{}` {why}", step.name()))
    }

    /// None of the user's code may run under this lock, destructors included.
    pub(super) fn steps(&self) -> MutexGuard<'_, HashMap<AnyStep, Entry>> {
        self.steps.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A step's work, which runs nothing until it is polled.
    pub(super) fn work(&self, body: Body) -> Work {
        let (step, wrapper) = (body.step.clone(), self.wrapper.clone());
        share(step, async move {
            let Some(wrapper) = wrapper else { return body.run().await };
            let (gives, output) = (body.step.0.gives, wrapper(body).await?);
            if output.any().type_id() != gives {
                bail!(Invalid, "the wrapper gave the value of a step of another type");
            }
            Ok(output)
        })
    }
}

fn share(step: AnyStep, work: impl Future<Output = Result<Output>> + MaybeSend + 'static) -> Work {
    let name = step.0.name.clone();
    let work = caught(work).map_err(move |error| within(error, &step));
    let mut work = Box::pin(observed(ScopeKind::Step, name, work, |output| format!("{output:?}")));
    // It belongs to every run that needs it, and not to the circuit around the first.
    let work: BoxFuture<_> =
        Box::pin(poll_fn(move |cx| Parent::default().over(|| work.as_mut().poll(cx))));
    work.shared()
}

pub(super) fn within(error: Error, step: &AnyStep) -> Error {
    error.within(Frame::Step { name: step.name().to_owned() })
}

impl fmt::Debug for Runner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Runner").finish_non_exhaustive()
    }
}
