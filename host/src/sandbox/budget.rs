//! What one call may spend, and what is left of that for the calls beneath it.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use isolatch_core::__private::{Reply, Tighter};
use isolatch_core::{Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Link;
use crate::config::Limits;

tokio::task_local! {
    /// Set around a guest's call, and all that a host object does for it. A call that waited for a
    /// slot there could be waiting for its own caller's.
    static LINEAGE: Arc<Lineage>;
    /// Set only while a guest's call begins.
    static CALLER: Arc<Link>;
}

pub struct Budget {
    pub timeout: Duration,
    pub memory: u64,
    pub fuel: Option<u64>,
    /// Whether the call is made for a guest, rather than for the embedder.
    pub is_nested: bool,
    deadline: Option<Deadline>,
    depth: usize,
    /// Counts the nested calls beneath one call of the host's. Most have none, so it is made late.
    family: Option<Arc<Semaphore>>,
}

/// A nested call's place in that count.
pub type Share = OwnedSemaphorePermit;

/// What a call hands down to those that it makes.
pub struct Lineage {
    deadline: Option<Deadline>,
    nesting: Nesting,
    /// `None` if the call is on another host.
    family: Option<(Arc<Semaphore>, usize)>,
}

/// How deep a call is, how deep its guest lets calls go, and the limits that were tightened for it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Nesting {
    depth: usize,
    limit: usize,
    memory: Option<u64>,
    fuel: Option<u64>,
}

impl Nesting {
    /// That of the guest's call for which a call is being made.
    pub fn current() -> Option<Self> {
        LINEAGE.try_with(|parent| parent.nesting).ok()
    }

    /// Begins a call that is made for a guest on another host.
    pub fn visit(self, start: impl FnOnce() -> Reply) -> Reply {
        let lineage = Arc::new(Lineage { deadline: None, nesting: self, family: None });
        match LINEAGE.sync_scope(lineage.clone(), start) {
            Reply::Later(reply) => Reply::later(lineage.over(reply)),
            ready => ready,
        }
    }
}

impl Budget {
    pub(super) fn new(limits: &Limits) -> Self {
        let &Limits { timeout, memory, fuel, .. } = limits;
        Self { timeout, memory, fuel, is_nested: false, deadline: None, depth: 0, family: None }
    }

    pub fn tighten(&mut self, Tighter { timeout, memory, fuel }: Tighter) {
        self.timeout = self.timeout.min(timeout.unwrap_or(Duration::MAX));
        self.memory = self.memory.min(memory.unwrap_or(u64::MAX));
        self.fuel = self.fuel.into_iter().chain(fuel).min();
    }

    /// If the call is being made for a guest, holds it to what that guest has left.
    ///
    /// Calls for guests on other hosts queue if `abroad` has no place, which is also their family.
    pub fn inherit(&mut self, abroad: &Arc<Semaphore>) -> Result<Option<Share>> {
        let Some(parent) = Lineage::current() else { return Ok(None) };
        let Nesting { depth, limit, memory, fuel } = parent.nesting;
        if depth >= limit {
            let message = format!("calls nest deeper than `limits.nested_depth` of {limit}");
            return Err(Error::new(ErrorKind::Limit, message));
        }
        (self.depth, self.is_nested) = (depth + 1, true);
        self.tighten(Tighter { timeout: None, memory, fuel: self.fuel.and(fuel) });
        let Some((family, limit)) = &parent.family else {
            self.family = Some(abroad.clone());
            return Ok(abroad.clone().try_acquire_owned().ok());
        };
        let share = family.clone().try_acquire_owned().map_err(|_| {
            Error::new(
                ErrorKind::Limit,
                format!("more than `limits.nested_calls` of {limit} are under way"),
            )
        })?;

        (self.deadline, self.family) = (parent.deadline, Some(family.clone()));
        Ok(Some(share))
    }

    /// Lets a worker's calls count apart from those of whoever spawned it.
    pub fn found_a_family(&mut self) {
        (self.depth, self.family) = (0, None);
    }

    /// Starts the clock. A parent's deadline holds if it comes first.
    pub fn start(&mut self, now: Instant) -> Deadline {
        let own = Deadline::after(now, self.timeout);
        *self.deadline.insert(self.deadline.filter(|parent| parent.at < own.at).unwrap_or(own))
    }

    /// A worker outlives its function's deadline, and so do the calls that it makes.
    pub(super) fn lineage(&mut self, link: &Link) -> Arc<Lineage> {
        let limits = link.limits();
        let &Limits { nested_depth, nested_calls, .. } = limits;
        Arc::new(Lineage {
            deadline: self.deadline.filter(|_| !link.is_worker()),
            nesting: Nesting {
                depth: self.depth,
                limit: nested_depth,
                memory: Some(self.memory).filter(|&memory| memory < limits.memory),
                fuel: self.fuel.filter(|_| self.fuel != limits.fuel),
            },
            family: Some((
                self.family.get_or_insert_with(|| Arc::new(Semaphore::new(nested_calls))).clone(),
                nested_calls,
            )),
        })
    }
}

impl Lineage {
    /// That of the guest's call for which a call is being made.
    pub(super) fn current() -> Option<Arc<Self>> {
        LINEAGE.try_with(Arc::clone).ok()
    }

    /// The places that are left among the call's `limits.nested_calls`.
    pub(super) fn shares(&self) -> Option<Arc<Semaphore>> {
        self.family.as_ref().map(|(family, _)| family.clone())
    }

    pub(super) fn on_behalf_of<T>(
        self: &Arc<Self>,
        caller: &Arc<Link>,
        start: impl FnOnce() -> T,
    ) -> T {
        LINEAGE.sync_scope(self.clone(), || CALLER.sync_scope(caller.clone(), start))
    }

    pub(super) fn over<F: Future>(self: Arc<Self>, call: F) -> impl Future<Output = F::Output> {
        LINEAGE.scope(self, call)
    }
}

/// The isolate whose call is beginning, or `None` if it is the host's.
pub fn caller() -> Option<Arc<Link>> {
    CALLER.try_with(Arc::clone).ok()
}

#[derive(Clone, Copy)]
pub struct Deadline {
    pub at: Instant,
    timeout: Duration,
}

impl Deadline {
    pub fn after(now: Instant, timeout: Duration) -> Self {
        Self { at: now + timeout, timeout }
    }

    /// Waits until it has passed.
    pub async fn passed(self) -> Error {
        let mut timer = pin!(tokio::time::sleep_until(self.at.into()));
        // While guests spin, the clock is right sooner than Tokio's timers are.
        let due = || Instant::now() >= self.at;
        poll_fn(|cx| if due() { Poll::Ready(()) } else { timer.as_mut().poll(cx) }).await;
        self.error()
    }

    /// Makes a timeout of an outcome that came too late. One from a call beneath keeps its path.
    pub fn enforce<T>(self, now: Instant, outcome: Result<T>) -> Result<T> {
        match outcome {
            Err(error) if error.kind() == ErrorKind::Timeout => Err(error),
            _ if now >= self.at => Err(self.error()),
            outcome => outcome,
        }
    }

    pub fn error(self) -> Error {
        let message = format!("the call ran past `limits.timeout` of {:?}", self.timeout);
        Error::new(ErrorKind::Timeout, message)
    }
}
