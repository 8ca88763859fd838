//! A step's body, as a runner's wrapper sees it.

use std::any::Any;
use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures::FutureExt;

use super::{AnyStep, Value};
use crate::send::shared_dyn;
use crate::{Error, MaybeSend, Result, err};

/// The value of a step of any type.
#[derive(Clone)]
pub struct Output {
    value: Arc<shared_dyn!(Any)>,
    pub(super) describe: crate::observe::Describe,
}

impl Output {
    pub(super) fn of<T: Value>(value: T) -> Self {
        Self { value: Arc::new(value), describe: crate::observe::describe_plainly::<T> }
    }

    /// The value, if it is a `T`.
    pub fn get<T: 'static>(&self) -> Option<&T> {
        self.value.downcast_ref()
    }

    pub(super) fn any(&self) -> &dyn Any {
        &*self.value
    }

    pub(super) fn take<T: Value>(&self) -> T {
        self.get::<T>().expect("steps are typed").clone()
    }
}

/// A step whose dependencies have their values.
#[derive(Clone)]
pub struct Body {
    pub(super) step: AnyStep,
    pub(super) values: Arc<[Output]>,
}

impl Body {
    /// The step.
    pub fn step(&self) -> &AnyStep {
        &self.step
    }

    /// Runs the body, as often as this is called, on the same values. A panic is an error.
    pub fn run(&self) -> impl Future<Output = Result<Output>> + MaybeSend + use<> {
        let Self { step, values } = self.clone();
        caught(async move {
            match &step.0.body {
                Some(body) => body(&values).await,
                None => Err(no_value(&step)),
            }
        })
    }
}

pub(super) fn no_value(input: &AnyStep) -> Error {
    err!(NotFound, "the input `{}` has no value: give it one with `override_with`", input.name())
}

pub(super) async fn caught<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    AssertUnwindSafe(work)
        .catch_unwind()
        .await
        .unwrap_or_else(|panic| Err(Error::from_panic(&*panic)))
}

impl fmt::Debug for Output {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&(self.describe)(self.any()))
    }
}

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Body").field("step", &self.step.name()).finish_non_exhaustive()
    }
}
