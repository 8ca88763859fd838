//! The host's own threads: those that run guests, and those that run host objects' methods. It may
//! use `config`.
//!
//! With threads of their own, guests use every core whatever runtime the embedder has, and one that
//! spins never holds up the embedder's tasks.

mod methods;

use std::future::poll_fn;
use std::io;
use std::task::Poll;
use std::thread;
use std::time::Duration;

pub use methods::{MethodThreads, blocking};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio_util::task::AbortOnDropHandle;
use tracing::instrument::{Instrument, WithSubscriber};

/// How long to wait for a host method's blocking work that outlives its host.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);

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
        if is_current(&self.handle) {
            // A thread cannot wait for itself.
            return runtime.shutdown_background();
        }
        // Tokio refuses to wait for threads from inside any runtime, so another thread does it.
        let mut runtime = Some(runtime);
        thread::scope(|scope| {
            let stop = || runtime.take().map(|runtime| runtime.shutdown_timeout(SHUTDOWN_TIMEOUT));
            drop(thread::Builder::new().spawn_scoped(scope, stop).map(|thread| thread.join()));
        });
        if let Some(runtime) = runtime {
            runtime.shutdown_background();
        }
    }
}

/// Whether this thread is in `runtime`.
pub fn is_current(runtime: &Handle) -> bool {
    Handle::try_current().is_ok_and(|current| current.id() == runtime.id())
}

/// Starts a task that logs to the caller's subscriber and span, and ends with its handle.
pub fn spawn<T: Send + 'static>(
    runtime: &Handle,
    task: impl Future<Output = T> + Send + 'static,
) -> AbortOnDropHandle<T> {
    AbortOnDropHandle::new(runtime.spawn(task.in_current_span().with_current_subscriber()))
}

/// Yields once, on any executor.
pub fn yield_once() -> impl Future<Output = ()> {
    let mut has_yielded = false;
    poll_fn(move |cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}
