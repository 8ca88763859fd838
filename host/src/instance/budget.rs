//! What one call may spend, and what is left of that for the calls beneath it.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use isolatch_core::unstable::CallLimits;
use isolatch_core::{Result, bail, err};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::caller::{Caller, Chain, Nesting};
use super::{Environment, IsolateState};
use crate::config::Limits;
use crate::limits::Deadline;

pub struct Budget {
    pub timeout: Duration,
    pub memory: u64,
    pub fuel: Option<u64>,
    /// Whether the call is made for a guest, rather than for the embedder.
    pub is_nested: bool,
    pub chain: Option<Chain>,
    deadline: Option<Deadline>,
    depth: usize,
    /// Counts the nested calls beneath one call of the host's. Most have none, so it is made late.
    nested_calls: Option<Arc<Semaphore>>,
}

/// A nested call's place in that count.
pub type NestedPermit = OwnedSemaphorePermit;

impl Budget {
    #[inline]
    pub(super) fn new(limits: &Limits) -> Self {
        let &Limits { timeout, memory, fuel, .. } = limits;
        let (is_nested, chain, deadline, depth, nested_calls) = Default::default();
        Self { timeout, memory, fuel, is_nested, chain, deadline, depth, nested_calls }
    }

    #[inline]
    pub fn tighten(&mut self, CallLimits { timeout, memory, fuel }: CallLimits) {
        self.timeout = self.timeout.min(timeout.unwrap_or(Duration::MAX));
        self.memory = self.memory.min(memory.unwrap_or(u64::MAX));
        self.fuel = self.fuel.into_iter().chain(fuel).min();
    }

    /// If the call is made for a guest, holds it to what that guest has left.
    ///
    /// Calls for guests on other hosts are counted in `remote`, and queue if it has no place.
    #[inline]
    pub fn inherit(
        &mut self,
        caller: Option<&Caller>,
        remote: &Arc<Semaphore>,
    ) -> Result<Option<NestedPermit>> {
        let Some(caller) = caller else { return Ok(None) };
        let Nesting { depth, limit, memory, fuel } = caller.nesting;
        if depth >= limit {
            bail!(Limit, "calls nest deeper than `limits.nested_depth` of {limit}");
        }
        (self.depth, self.is_nested, self.chain) = (depth + 1, true, caller.chain.clone());
        self.tighten(CallLimits { timeout: None, memory, fuel: self.fuel.and(fuel) });
        let Some((nested_calls, limit)) = &caller.nested_calls else {
            self.nested_calls = Some(remote.clone());
            return Ok(remote.clone().try_acquire_owned().ok());
        };
        let permit = nested_calls
            .clone()
            .try_acquire_owned()
            .map_err(|_| err!(Limit, "more than `limits.nested_calls` of {limit} are under way"))?;
        (self.deadline, self.nested_calls) = (caller.deadline, Some(nested_calls.clone()));
        Ok(Some(permit))
    }

    /// Lets a worker's calls count apart from those of whoever spawned it.
    pub fn reset_nesting(&mut self) {
        (self.depth, self.nested_calls) = (0, None);
    }

    /// Starts the clock. A parent's deadline holds if it comes first.
    #[inline]
    pub fn start(&mut self, now: Instant) -> Deadline {
        let own = Deadline::after(now, self.timeout);
        *self.deadline.insert(self.deadline.filter(|parent| parent.at < own.at).unwrap_or(own))
    }

    /// The caller of a call that an isolate makes out of this budget.
    pub(super) fn caller(
        &mut self,
        isolate: &Arc<IsolateState>,
        environment: &dyn Environment,
    ) -> Caller {
        let limits = isolate.limits();
        let count = || Arc::new(Semaphore::new(limits.nested_calls));
        Caller {
            guest: Some(environment.credentials()),
            nesting: Nesting {
                depth: self.depth,
                limit: limits.nested_depth,
                memory: Some(self.memory).filter(|&memory| memory < limits.memory),
                fuel: self.fuel.filter(|_| self.fuel != limits.fuel),
            },
            isolate: Some(isolate.clone()),
            // A worker outlives its function's chain and deadline, and so do the calls that it makes.
            chain: self.chain.clone().filter(|_| !isolate.is_worker()),
            deadline: self.deadline.filter(|_| !isolate.is_worker()),
            nested_calls: Some((
                self.nested_calls.get_or_insert_with(count).clone(),
                limits.nested_calls,
            )),
            methods: Some(
                isolate.outbox.methods.get_or_init(|| environment.method_queue()).clone(),
            ),
            of_methods: OnceLock::new(),
        }
    }
}
