//! One version of a guest, in service in a pool. It lasts until it is replaced and its calls have ended.

use std::sync::Arc;
use std::time::Instant;

use isolatch_core::unstable::{BoxFuture, Payload};
use isolatch_core::{Error, ErrorKind, Result};
use tokio_util::task::AbortOnDropHandle;

use super::Pool;
use super::discards::Discards;
use super::idle::IdleInstances;
use super::in_place::CallSpeed;
use super::queue::Lane;
use super::shut_down::ShutDown;
use crate::instance::{Allocation, Arguments, Budget, Code, Environment, Isolate};
use crate::limits::Deadline;
use crate::threads::spawn;

/// An environment that can run isolates which outlive their call.
pub trait WorkerRunner: Environment {
    /// Takes over an isolate that has become a worker, and gives the outcome of its function.
    fn run_worker(&self, isolate: Box<Isolate>, deadline: Deadline) -> BoxFuture<Result<Payload>>;
}

pub struct Version {
    pub code: Arc<Code>,
    pub(super) pool: Pool,
    pub(super) lane: Lane,
    pub(super) idle: Arc<IdleInstances>,
    pub(super) environment: Arc<dyn WorkerRunner>,
    pub(super) discards: Discards,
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
        next.take_snapshot().await?;
        let isolate = self.run_to_load(next.new_instance(next.code.budget())?.prepare()).await?;
        if isolate.is_idle() {
            next.idle.put(isolate, Instant::now());
        }
        Ok(next)
    }

    /// Takes the snapshot that `pool.snapshot` asks for. No call can begin before that.
    pub async fn take_snapshot(&self) -> Result<()> {
        if !self.code.has_snapshot() {
            return Ok(());
        }
        self.run_to_load(Isolate::take_snapshot(self.code.clone(), self.environment.clone())).await
    }

    /// Runs guest code that is no call's, on the pool's threads.
    async fn run_to_load<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let ended =
            self.pool.0.stopped.run_until_cancelled(spawn(&self.pool.0.runtime, work)).await;
        let ended = ended.ok_or(ShutDown)?;
        ended.map_err(|why| Error::new(ErrorKind::Load, why.to_string()))?
    }

    fn in_lane(
        pool: &Pool,
        lane: Lane,
        code: Code,
        environment: Arc<dyn WorkerRunner>,
    ) -> Arc<Self> {
        let idle = Arc::new(IdleInstances::new(&code.policy, pool.size(), pool.0.idle.clone()));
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
            discards: Discards::default(),
            _maintenance: spawn(&pool.0.runtime, maintain),
        })
    }

    /// Starts to make instances ready. An init function may call its own guest, so that must be there.
    pub fn open(&self) {
        self.idle.changed.notify_one();
    }

    /// An idle instance if one will do, and otherwise a new one.
    #[inline(always)]
    pub(super) fn take_instance(
        &self,
        arguments: &Arguments,
        budget: Budget,
    ) -> Result<Box<Isolate>> {
        let (code, fits) = (&self.code, |isolate: &Isolate| isolate.fits(&budget));
        // A command must not find what an init function or a ready instance has been allowed to see.
        if code.skips_init(arguments) {
            return Isolate::uninitialised(
                code,
                budget,
                Allocation::Pooled,
                self.environment.clone(),
            );
        }
        let idle = match code.policy.pool.reuse {
            _ if matches!(arguments, Arguments::Command(_)) => self.idle.take_rewound(fits),
            1 => self.idle.take(fits),
            _ if arguments.needs_own_instance() || !code.is_standard(&budget) => None,
            _ => self.idle.take(|_| true),
        };
        match idle {
            Some(mut isolate) => isolate.allow(budget).map(|()| isolate),
            None => self.new_instance(budget),
        }
    }

    /// Rewound instances give way to it, since they hold some of the guest's share.
    pub(super) fn new_worker(&self, budget: Budget) -> Result<Box<Isolate>> {
        if !self.code.has_room_for_worker(&budget) {
            self.idle.drop_rewound();
        }
        Isolate::new(&self.code, budget, Allocation::OnDemand, self.environment.clone())
    }

    fn new_instance(&self, budget: Budget) -> Result<Box<Isolate>> {
        Isolate::new(&self.code, budget, self.discards.allocation(), self.environment.clone())
    }
}

/// Keeps `pool.ready` instances idle, and drops the others once they have been idle too long.
async fn maintain(idle: Arc<IdleInstances>, code: Arc<Code>, environment: Arc<dyn Environment>) {
    let make = || match idle.take_rewound(|_| true) {
        Some(mut isolate) => isolate.allow(code.budget()).map(|()| isolate),
        None => Isolate::new(&code, code.budget(), Allocation::Rewindable, environment.clone()),
    };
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
