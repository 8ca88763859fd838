//! The threads that run guests.
//!
//! They are the host's own, so that guests use every core whatever runtime the embedder has, and a
//! guest that spins never holds up the embedder's tasks.

use std::io;
use std::thread;
use std::time::Duration;

use tokio::runtime::{Builder, Handle, Runtime};
use tokio_util::task::AbortOnDropHandle;
use tracing::instrument::{Instrument, WithSubscriber};

/// How long to wait for a host method's blocking work that outlives its host.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Threads {
    runtime: Option<Runtime>,
    handle: Handle,
}

impl Threads {
    pub fn start(count: usize) -> io::Result<Self> {
        // A guest keeps its thread for a whole tick. At Tokio's usual intervals, timers and new
        // calls would wait for dozens of those.
        let runtime = Builder::new_multi_thread()
            .worker_threads(count)
            .event_interval(8)
            .global_queue_interval(2)
            .thread_name("isolatch")
            .enable_all()
            .build()?;
        Ok(Self { handle: runtime.handle().clone(), runtime: Some(runtime) })
    }

    pub fn handle(&self) -> &Handle {
        &self.handle
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        let Some(runtime) = self.runtime.take() else { return };
        if Handle::try_current().is_ok_and(|current| current.id() == self.handle.id()) {
            // A thread cannot wait for itself.
            return runtime.shutdown_background();
        }
        // Tokio refuses to wait for threads from inside any runtime, so another thread does it.
        let mut runtime = Some(runtime);
        thread::scope(|scope| {
            let stop = || runtime.take().map(|runtime| runtime.shutdown_timeout(PATIENCE));
            drop(thread::Builder::new().spawn_scoped(scope, stop).map(|thread| thread.join()));
        });
        if let Some(runtime) = runtime {
            runtime.shutdown_background();
        }
    }
}

/// Starts a task that logs to the caller's subscriber and span, and ends with its handle.
pub fn spawn<T: Send + 'static>(
    runtime: &Handle,
    task: impl Future<Output = T> + Send + 'static,
) -> AbortOnDropHandle<T> {
    AbortOnDropHandle::new(runtime.spawn(task.in_current_span().with_current_subscriber()))
}
