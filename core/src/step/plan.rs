//! One `run`: the steps that it still needs, and the order in which they come free.

use std::collections::HashMap;
use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use smallvec::SmallVec;

use super::body::no_value;
use super::runner::{State, within};
use super::{AnyStep, Body, Output, Runner, Step, Value};
use crate::scope::{self, Parent};
use crate::send::BoxFuture;
use crate::{Error, Result, err};

/// Steps that may end before other tasks get the thread.
const STEPS_PER_POLL: usize = 256;

/// The future of [`Runner::run`].
#[must_use = "no step runs unless this is awaited"]
pub struct Run<T> {
    runner: Runner,
    target: AnyStep,
    /// Made at the first poll.
    plan: Option<Plan>,
    value: PhantomData<fn() -> T>,
}

struct Plan {
    runner: Runner,
    /// The target comes first.
    needed: Vec<Needed>,
    running: FuturesUnordered<BoxFuture<(usize, Result<Output>)>>,
    parent: Parent,
    /// Whether it has given its outcome, and so is not cancelled when it is dropped.
    concluded: bool,
}

struct Needed {
    step: AnyStep,
    /// How many of its dependencies have no value yet.
    missing: usize,
    /// The first is the one through which it was found.
    dependants: SmallVec<[usize; 2]>,
}

impl Runner {
    /// Gives a step's value, after running whatever it needs that has not run.
    ///
    /// # Errors
    ///
    /// The first error of any such step, with the chain of steps that needed it on its path. Steps
    /// that were running beside it pause, until another `run` needs them or the runner is dropped.
    ///
    /// # Cancel safety
    ///
    /// Dropping it cancels the running steps that no other `run` needs. They have had their one
    /// run, and so fail as [`Cancelled`](crate::ErrorKind::Cancelled) from then on.
    pub fn run<T: Value>(&self, step: &Step<T>) -> Run<T> {
        Run::new(self.clone(), step.any.clone())
    }
}

impl<T> Run<T> {
    pub(super) fn new(runner: Runner, target: AnyStep) -> Self {
        Self { runner, target, plan: None, value: PhantomData }
    }
}

impl<T: Value> Future for Run<T> {
    type Output = Result<T>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        let this = self.get_mut();
        let plan = match &mut this.plan {
            Some(plan) => plan,
            unmade => unmade.insert(Plan::new(&this.runner, &this.target)?),
        };
        let outcome = ready!(scope::nested(|| plan.poll(cx)));
        this.plan = None;
        Poll::Ready(outcome.map(|output| output.take()))
    }
}

impl Plan {
    /// Fails, with nothing started, if a step that is needed has failed or can only fail.
    fn new(runner: &Runner, target: &AnyStep) -> Result<Self> {
        let mut needed =
            vec![Needed { step: target.clone(), missing: 0, dependants: SmallVec::new() }];
        let mut positions = HashMap::from([(target.clone(), 0)]);
        let mut steps = runner.steps();
        let mut next = 0;
        while let Some(step) = needed.get(next).map(|needed| needed.step.clone()) {
            let dependencies = match steps.get(&step).map(|entry| &entry.state) {
                Some(State::Ended(Err(error))) => return Err(chain(&needed, next, error.clone())),
                None | Some(State::Unstarted) if step.0.body.is_none() => {
                    return Err(chain(&needed, next, within(no_value(&step), &step)));
                }
                None | Some(State::Unstarted) => step.dependencies(),
                Some(_) => &[],
            };
            needed[next].missing = dependencies.len();
            for dependency in dependencies {
                let position = *positions.entry(dependency.clone()).or_insert_with(|| {
                    needed.push(Needed {
                        step: dependency.clone(),
                        missing: 0,
                        dependants: SmallVec::new(),
                    });
                    needed.len() - 1
                });
                needed[position].dependants.push(next);
            }
            next += 1;
        }
        needed.iter().for_each(|needed| steps.entry(needed.step.clone()).or_default().wanted += 1);
        drop(steps);

        let (runner, running) = (runner.clone(), FuturesUnordered::new());
        let plan = Self { runner, needed, running, parent: Parent::current(), concluded: false };
        (0..plan.needed.len())
            .filter(|&it| plan.needed[it].missing == 0)
            .for_each(|free| plan.start(free));
        Ok(plan)
    }

    /// Begins a step whose dependencies have values, or joins whoever has begun it.
    fn start(&self, position: usize) {
        let step = &self.needed[position].step;
        let mut steps = self.runner.steps();
        let work = match &steps[step].state {
            State::Ended(outcome) => {
                return self
                    .running
                    .push(Box::pin(std::future::ready((position, outcome.clone()))));
            }
            State::Injected(work) | State::Started(work) => work.clone(),
            State::Unstarted => {
                let value = |dependency| match &steps[dependency].state {
                    State::Ended(Ok(output)) => output.clone(),
                    _ => unreachable!("a step starts only when its dependencies have values"),
                };
                self.runner.work(Body {
                    step: step.clone(),
                    values: step.dependencies().iter().map(value).collect(),
                })
            }
        };
        steps.get_mut(step).expect("it is wanted").state = State::Started(work.clone());
        self.running.push(Box::pin(work.map(move |outcome| (position, outcome))));
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Output>> {
        if self.parent.has_ended(cx) {
            return Poll::Ready(Err(err!(Cancelled, "the run's circuit ended")));
        }
        if scope::is_frozen() {
            return Poll::Pending;
        }
        for _ in 0..STEPS_PER_POLL {
            let (position, outcome) = ready!(self.running.poll_next_unpin(cx))
                .expect("a graph without cycles cannot stall");
            self.end(position, outcome.clone());
            if position == 0 || outcome.is_err() {
                self.concluded = true;
                return Poll::Ready(outcome.map_err(|error| self.fail(position, error)));
            }
            for dependant in self.needed[position].dependants.clone() {
                self.needed[dependant].missing -= 1;
                if self.needed[dependant].missing == 0 {
                    self.start(dependant);
                }
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn end(&self, position: usize, outcome: Result<Output>) {
        let mut steps = self.runner.steps();
        let state = &mut steps.get_mut(&self.needed[position].step).expect("it is wanted").state;
        let _work = (!matches!(state, State::Ended(_)))
            .then(|| std::mem::replace(state, State::Ended(outcome)));
        drop(steps);
    }

    /// The target keeps the error too, so that it fails in the same way each time.
    fn fail(&self, position: usize, error: Error) -> Error {
        let error = chain(&self.needed, position, error);
        self.end(0, Err(error.clone()));
        error
    }
}

/// Puts the steps that led to the one at `position` on its error's path.
fn chain(needed: &[Needed], position: usize, error: Error) -> Error {
    let dependants =
        std::iter::successors(Some(position), |&below| needed[below].dependants.first().copied());
    dependants.skip(1).fold(error, |error, dependant| within(error, &needed[dependant].step))
}

impl Drop for Plan {
    fn drop(&mut self) {
        let mut cancelled = Vec::new();
        let mut steps = self.runner.steps();
        for Needed { step, .. } in &self.needed {
            let entry = steps.get_mut(step).expect("it is wanted");
            entry.wanted -= 1;
            if let (0, false, State::Started(work)) = (entry.wanted, self.concluded, &entry.state) {
                let error =
                    || within(err!(Cancelled, "every run that needed it was dropped"), step);
                let outcome = work.peek().cloned().unwrap_or_else(|| Err(error()));
                cancelled.push(std::mem::replace(&mut entry.state, State::Ended(outcome)));
            }
        }
        drop(steps);
        scope::cancelling(|| drop((cancelled, std::mem::take(&mut self.running))));
    }
}

impl<T> fmt::Debug for Run<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Run").field("step", &self.target.name()).finish_non_exhaustive()
    }
}
