//! One version of a guest, in service in a pool. It lasts until it is replaced and its calls have ended.

use std::sync::Arc;
use std::time::Instant;

use isolatch_core::unstable::{BoxFuture, Payload};
use isolatch_core::{Error, ErrorKind, Result, err};
use tokio_util::task::AbortOnDropHandle;

use super::Pool;
use super::idle::IdleInstances;
use super::in_place::CallSpeed;
use super::queue::Lane;
use crate::instance::{Allocation, Budget, Code, Environment, Isolate};
use crate::limits::Deadline;
use crate::threads::spawn;

/// An environment that can run isolates which outlive their call.
pub trait WorkerRunner: Environment {
    /// Takes over an isolate that has become a worker, and gives the outcome of its function.
    fn run_worker(&self, isolate: Isolate, deadline: Deadline) -> BoxFuture<Result<Payload>>;
}

pub struct Version {
    pub code: Arc<Code>,
    pub(super) pool: Pool,
    pub(super) lane: Lane,
    pub(super) idle: Arc<IdleInstances>,
    pub(super) environment: Arc<dyn WorkerRunner>,
    /// That of each function.
    pub(super) speeds: Vec<CallSpeed>,
    _maintenance: AbortOnDropHandle<()>,
}

impl Version {
    pub fn new(pool: &Pool, code: Code, environment: Arc<dyn WorkerRunner>) -> Arc<Self> {
        Self::in_lane(pool, Lane::new(), code, environment)
    }

    /// Puts new code into service beside this, once an instance of it has been seen to start.
    pub async fn successor(&self, code: Code) -> Result<Arc<Self>> {
        let next = Self::in_lane(&self.pool, self.lane, code, self.environment.clone());
        let trial = spawn(&self.pool.0.runtime, next.take_instance(next.code.budget())?.prepare());
        let trial = self.pool.0.stopped.run_until_cancelled(trial).await;
        let trial = trial.ok_or_else(|| err!(Cancelled, "the host has shut down"))?;
        let isolate = trial.map_err(|why| Error::new(ErrorKind::Load, why.to_string()))??;
        if isolate.is_idle() {
            next.idle.put(isolate, Instant::now());
        }
        Ok(next)
    }

    fn in_lane(
        pool: &Pool,
        lane: Lane,
        code: Code,
        environment: Arc<dyn WorkerRunner>,
    ) -> Arc<Self> {
        let config = code.policy.pool.clone();
        let idle = Arc::new(IdleInstances::new(config, pool.size(), pool.0.idle.clone()));
        let (code, stopped) = (Arc::new(code), pool.0.stopped.clone());
        let maintain = maintain(idle.clone(), code.clone(), environment.clone());
        let maintain = async move { _ = stopped.run_until_cancelled(maintain).await };
        Arc::new(Self {
            speeds: (0..code.functions.count()).map(|_| CallSpeed::default()).collect(),
            code,
            pool: pool.clone(),
            lane,
            idle,
            environment,
            _maintenance: spawn(&pool.0.runtime, maintain),
        })
    }

    /// Starts to make instances ready. An init function may call its own guest, so that must be there.
    pub fn open(&self) {
        self.idle.changed.notify_one();
    }

    /// An idle instance if one will do, and otherwise a new one.
    pub(super) fn take_instance(&self, budget: Budget) -> Result<Isolate> {
        match self.code.is_standard(&budget).then(|| self.idle.take()).flatten() {
            Some(mut isolate) => isolate.allow(budget).map(|()| isolate),
            None => self.new_instance(budget),
        }
    }

    pub(super) fn new_instance(&self, budget: Budget) -> Result<Isolate> {
        Isolate::new(&self.code, budget, Allocation::Pooled, self.environment.clone())
    }
}

/// Keeps `pool.ready` instances idle, and drops the others once they have been idle too long.
async fn maintain(idle: Arc<IdleInstances>, code: Arc<Code>, environment: Arc<dyn Environment>) {
    let make = || Isolate::new(&code, code.budget(), Allocation::Pooled, environment.clone());
    idle.changed.notified().await;
    loop {
        while idle.is_short() {
            // A failure waits for the next call, which meets it too and reports it.
            match async { make()?.prepare().await }.await {
                Ok(isolate) if isolate.is_idle() => idle.put(isolate, Instant::now()),
                Ok(_) => break,
                Err(error) => {
                    let guest = &*code.policy.guest;
                    tracing::warn!(guest, %error, "cannot make an instance ready");
                    break;
                }
            }
            tokio::task::yield_now().await;
        }
        let changed = idle.changed.notified();
        match idle.expire() {
            Some(due) => drop(tokio::time::timeout_at(due.into(), changed).await),
            None => changed.await,
        }
    }
}
