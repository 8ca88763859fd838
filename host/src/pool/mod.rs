//! The pool admits calls, gives each an instance, and sees it to its end.
//!
//! It may use `instance` and the folders before that.

mod admission;
mod batch;
mod call;
mod discards;
mod idle;
mod in_place;
mod kept;
mod lending;
mod queue;
mod record;
pub(crate) mod reply;
pub(crate) mod shut_down;
mod stats;
mod version;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use admission::Admission;
pub(crate) use call::RegisterWorker;
use idle::IdleTotals;
pub(crate) use in_place::CallSpeed;
use isolatch_core::{Error, err};
pub(crate) use kept::KeptInstance;
use lending::Lenders;
pub use stats::Stats;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
pub(crate) use version::{Version, WorkerRunner};

pub use crate::stats::Discard;
use crate::threads::{is_current, spawn};

const REMOTE_NESTED_CALLS: usize = 256;

/// The calls of one [`Host`](crate::Host), running and queued.
#[derive(Clone)]
pub struct Pool(Arc<Shared>);

struct Shared {
    admission: Admission,
    lenders: Lenders,
    runtime: Handle,
    /// Fires when a shutdown's grace period is over.
    stopped: CancellationToken,
    /// The idle instances of all guests.
    idle: Arc<IdleTotals>,
    /// Places for nested calls whose parents are on other hosts.
    remote_nested: Arc<Semaphore>,
}

impl Pool {
    pub(crate) fn new(size: usize, runtime: Handle) -> Self {
        let (stopped, idle) = Default::default();
        let pool = Self(Arc::new(Shared {
            admission: Admission::new(size),
            lenders: Lenders::default(),
            runtime,
            stopped,
            idle,
            remote_nested: Arc::new(Semaphore::new(REMOTE_NESTED_CALLS)),
        }));
        pool.0.runtime.spawn(lending::run(pool.clone()));
        pool
    }

    /// How many calls run at once: `pool.size`, or what "auto" came to.
    pub fn size(&self) -> usize {
        self.0.admission.size()
    }

    /// What the pool is doing now, and has done since the host started.
    pub fn stats(&self) -> Stats {
        let IdleTotals { prepared, rewound, .. } = &*self.0.idle;
        Stats { idle: prepared.load(Relaxed) + rewound.load(Relaxed), ..self.0.admission.stats() }
    }

    /// Whether the current task is on the host's runtime.
    pub(crate) fn is_on_runtime(&self) -> bool {
        is_current(&self.0.runtime)
    }

    /// Calls that run or wait.
    pub(crate) fn load(&self) -> usize {
        self.0.admission.load()
    }

    /// Refuses the embedder's calls from now on.
    pub(crate) fn close(&self) {
        self.0.admission.close();
    }

    /// After that, waits for the others, and cancels those that are left after `grace`.
    pub(crate) async fn shutdown(&self, grace: Duration) {
        let pool = self.0.clone();
        let drain = self.0.runtime.spawn(async move {
            let _ = tokio::time::timeout(grace, pool.admission.drained()).await;
            pool.stopped.cancel();
            pool.admission.drained().await;
        });
        // It fails only if the runtime has stopped, and then nothing runs.
        let _ = drain.await;
    }

    /// Waits until a shutdown's grace period is over, and gives the error of the calls that are left.
    async fn stopped(&self) -> Error {
        self.0.stopped.cancelled().await;
        err!(Cancelled, "the host shut down before the call ended")
    }

    /// Runs a task to its end on the pool's threads.
    fn detach(&self, task: impl Future<Output = ()> + Send + 'static) {
        spawn(&self.0.runtime, task).detach();
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool").field("size", &self.size()).finish_non_exhaustive()
    }
}
