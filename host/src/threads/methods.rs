//! The threads on which host objects' methods run when a guest calls them.
//!
//! A method is the embedder's code, and may block. On a thread that runs guests, it would hold up
//! other calls and the timers that end them. Each guest has threads of its own for this, so one
//! that keeps them all blocked holds up no other.

use std::cell::{Cell, OnceCell};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, LazyLock, Weak};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use isolatch_core::{Result, err};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tracing::{Dispatch, Span, dispatcher};

use crate::config::PoolConfig;

/// How long an idle thread is kept.
const KEEP: Duration = Duration::from_secs(10);
/// About what it costs to put a thread to sleep and wake it again.
const SPIN: Duration = Duration::from_micros(50);
/// A spin that lasted this long lost its core to other work.
const PREEMPTED: Duration = Duration::from_micros(500);
/// How long a thread then sleeps instead, since the kernel favours those that wake.
const NO_SPINNING: Duration = Duration::from_millis(100);

thread_local! {
    /// Those that this thread is one of.
    static OWNER: OnceCell<Weak<MethodThreads>> = const { OnceCell::new() };
    static LAST_PREEMPTED: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// Runs code that blocks on another thread, for a method of a host object.
///
/// The method awaits meanwhile, so its caller can time out, and can begin further calls.
///
/// ```
/// use isolatch::{Error, Result, interface};
///
/// #[interface]
/// trait Templates {
///     async fn front_page(&self) -> Result<String>;
/// }
///
/// struct OnDisk;
///
/// impl Templates for OnDisk {
///     async fn front_page(&self) -> Result<String> {
///         isolatch::blocking(|| std::fs::read_to_string("front.html").map_err(Error::other)).await
///     }
/// }
/// ```
///
/// It needs no runtime. For a guest's call it takes one of that guest's `pool.method_threads`.
///
/// # Errors
///
/// That of `work`, or [`Overloaded`](crate::ErrorKind::Overloaded) if the system gives no thread.
///
/// # Panics
///
/// If `work` does.
///
/// # Cancel safety
///
/// Once `work` has begun, it runs to its end. Dropping the future before then drops it unrun.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    static EMBEDDERS: LazyLock<Arc<MethodThreads>> =
        LazyLock::new(|| MethodThreads::new(&PoolConfig::default()));
    let guests = OWNER.with(|owner| owner.get()?.upgrade());
    guests.unwrap_or_else(|| EMBEDDERS.clone()).run(Handle::try_current().ok(), work).await?
}

/// Threads that start when they are needed, and end when they have long been idle or this is dropped.
pub struct MethodThreads {
    /// One for each thread that may be busy.
    permits: Arc<Semaphore>,
    /// The last is the one that was busy most recently.
    idle: Mutex<Vec<Thread>>,
}

struct Thread {
    id: ThreadId,
    jobs: mpsc::Sender<Job>,
}

type Job = Box<dyn FnOnce() + Send>;

/// The sole use of a thread, which is idle again once this is dropped.
struct Lease {
    owner: Arc<MethodThreads>,
    /// `None` only while this is dropped.
    thread: Option<Thread>,
    _permit: OwnedSemaphorePermit,
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.owner.idle.lock().extend(self.thread.take());
    }
}

impl MethodThreads {
    pub fn new(config: &PoolConfig) -> Arc<Self> {
        let permits = Arc::new(Semaphore::new(config.method_threads));
        Arc::new(Self { permits, idle: Mutex::default() })
    }

    /// Waits for a thread, and runs `work` there: within `runtime`, and the caller's subscriber and span.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        runtime: Option<Handle>,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        let permit = self.permits.clone().acquire_owned().await.expect("it is never closed");
        let idle = self.idle.lock().pop();
        let thread = idle.map_or_else(|| self.start_thread(), Ok)?;
        let jobs = thread.jobs.clone();
        let lease = Lease { owner: self.clone(), thread: Some(thread), _permit: permit };

        let (subscriber, span) = (dispatcher::get_default(Dispatch::clone), Span::current());
        let (sender, mut receiver) = oneshot::channel();
        let job = move || {
            let _runtime = runtime.as_ref().map(Handle::enter);
            let work = || dispatcher::with_default(&subscriber, || span.in_scope(work));
            let result = catch_unwind(AssertUnwindSafe(work));
            // The thread is idle before the caller hears, so that its next call starts no other.
            drop((span, lease));
            drop(sender.send(result));
        };
        jobs.send(Box::new(job)).expect("a thread lives as long as its sender");
        drop(jobs);

        let result = match spin(|| receiver.try_recv().ok()) {
            Some(result) => result,
            None => receiver.await.expect("a job that is sent is run"),
        };
        Ok(result.unwrap_or_else(|panic| resume_unwind(panic)))
    }

    fn start_thread(self: &Arc<Self>) -> Result<Thread> {
        let (owner, (jobs, receiver)) = (Arc::downgrade(self), mpsc::channel());
        let builder = thread::Builder::new().name("isolatch".to_owned());
        let started = builder.spawn(move || serve(&owner, &receiver)).map_err(|why| {
            err!(Overloaded, "cannot start a thread for a host object's method: {why}")
        })?;
        Ok(Thread { id: started.thread().id(), jobs })
    }
}

/// The life of one thread, which lasts until its sender is dropped.
fn serve(owner: &Weak<MethodThreads>, jobs: &mpsc::Receiver<Job>) {
    OWNER.with(|cell| drop(cell.set(owner.clone())));
    loop {
        match spin(|| jobs.try_recv().ok()).map_or_else(|| jobs.recv_timeout(KEEP), Ok) {
            // A result that nobody waits for is dropped here, and its destructor may panic.
            Ok(job) => drop(catch_unwind(AssertUnwindSafe(job))),
            Err(RecvTimeoutError::Timeout) => {
                if let Some(owner) = owner.upgrade() {
                    owner.idle.lock().retain(|idle| idle.id != thread::current().id());
                }
            }
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}

/// Waits a moment for another thread without going to sleep. Most methods end, and most guests
/// make their next call, sooner than a thread is woken.
fn spin<T>(mut poll: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    if LAST_PREEMPTED.get().is_some_and(|at| start < at + NO_SPINNING) {
        return poll();
    }
    loop {
        let (ready, spun) = (poll(), start.elapsed());
        if spun > PREEMPTED {
            LAST_PREEMPTED.set(Some(start + spun));
        }
        if ready.is_some() || spun > SPIN {
            return ready;
        }
        // The other thread may be waiting for this core.
        thread::yield_now();
    }
}
