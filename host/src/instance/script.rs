//! A script as a guest: its language's runtime, and a snapshot of that after the script's top level.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::{Duration, Instant};

use isolatch_core::unstable::Payload;
use isolatch_core::{Error, ErrorKind, Result, err};
use serde::Deserialize;

use super::Environment;
use super::budget::Budget;
use super::code::{Allocation, Code};
use super::functions::{Functions, LOAD, ScriptFunction};
use super::isolate::{Isolate, Progress};
use crate::limits;

/// Loading is not a call, so a timeout that is tight for calls must not prevent it.
const LEAST_TIME_TO_LOAD: Duration = Duration::from_secs(2);
const MAX_INTERRUPT_FLAGS: usize = 8;

/// What a runtime says once it has loaded a script. The script can have changed it.
#[derive(Deserialize)]
struct Description {
    functions: Vec<ScriptFunction>,
    interrupt: Vec<(u32, u8)>,
}

impl Code {
    /// Gives a script's code with its functions and its snapshot, and any other code as it is.
    pub async fn run_top_level(self, environment: Arc<dyn Environment>) -> Result<Self> {
        let (Some(script), Some(rewinding)) = (&self.script, self.rewinding.clone()) else {
            return Ok(self);
        };
        let script = Payload::of(script)?;
        let code = Arc::new(self);
        let mut limits = code.policy.limits.clone();
        limits.timeout = limits.timeout.max(LEAST_TIME_TO_LOAD);
        limits.fuel = limits.fuel.map(|_| u64::MAX);
        let mut budget = Budget::new(&limits);
        let deadline = budget.start(Instant::now());
        limits::check(&script, "the script's files", &limits)?;

        let mut isolate =
            Isolate::uninitialised(&code, budget, Allocation::Rewindable, environment)?;
        isolate.call(LOAD, code.check(LOAD, script)?);
        let outcome = tokio::select! {
            biased;
            error = deadline.passed() => Err(error),
            progress = poll_fn(|cx| isolate.poll_function(cx)) => match progress {
                Progress::Ended(outcome) => outcome.and_then(Payload::into_result),
                Progress::BecameWorker => Err(unkept("it hands out one of its objects")),
            },
        };
        let Description { functions, mut interrupt } =
            outcome.map_err(|error| isolate.with_output(error))?;
        isolate.settle();
        let mut start = isolate.into_snapshot(&rewinding).await?.map_err(|why| unkept(&why))?;
        interrupt.truncate(MAX_INTERRUPT_FLAGS);
        start.interrupt = interrupt.into();
        drop(rewinding.start.set(Ok(start)));

        let mut code = Arc::into_inner(code).ok_or_else(|| unkept("it is still running"))?;
        code.functions =
            Functions::of_script(functions).map_err(|why| Error::new(ErrorKind::Load, why))?;
        Ok(code)
    }
}

fn unkept(why: &str) -> Error {
    err!(Load, "the state after its top level cannot be kept: {why}")
}
