//! What this crate needs from an executor: timers, a home for zombies, and fair turns.
//! Natively that is Tokio, though timers also work without it. In a guest the SDK installs its own.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

#[cfg(target_family = "wasm")]
pub use imp::{Runtime, install};
pub(crate) use imp::{cooperate, spawn};

pub use imp::now;

use crate::send::BoxFuture;

/// Waits for `duration`, natively or in a guest.
///
/// # Panics
///
/// In a Tokio runtime whose timer is not enabled. Outside any runtime it works.
pub fn sleep(duration: Duration) -> Sleep {
    Sleep(imp::sleep(duration))
}

/// Waits until a time limit is up. Unlike [`sleep`], it asks nothing of the runtime around it.
pub fn time_limit(limit: Duration) -> Sleep {
    Sleep(imp::time_limit(limit))
}

/// The future of [`sleep`].
#[must_use = "futures do nothing unless awaited"]
pub struct Sleep(BoxFuture<()>);

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.0.as_mut().poll(cx)
    }
}

impl fmt::Debug for Sleep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sleep").finish_non_exhaustive()
    }
}

#[cfg(not(target_family = "wasm"))]
mod imp {
    use std::time::Instant;

    use futures_timer::Delay;

    use super::{BoxFuture, Context, Duration, Poll};

    pub fn sleep(duration: Duration) -> BoxFuture<()> {
        if tokio::runtime::Handle::try_current().is_err() {
            return Box::pin(Delay::new(duration));
        }
        // A deadline must be seen even when the work that it bounds has spent the task's budget.
        Box::pin(tokio::task::unconstrained(tokio::time::sleep(duration)))
    }

    /// Tokio cannot be asked whether its timer is enabled, so that is used only where it must be.
    pub fn time_limit(limit: Duration) -> BoxFuture<()> {
        if is_simulated() { sleep(limit) } else { Box::pin(Delay::new(limit)) }
    }

    /// Whether Tokio's clock has parted from the system's, as it does in a test that pauses it.
    fn is_simulated() -> bool {
        let (before, tokios) = (Instant::now(), tokio::time::Instant::now().into_std());
        !(before..=Instant::now()).contains(&tokios)
    }

    /// The clock of events.
    pub fn now() -> Duration {
        static ORIGIN: std::sync::LazyLock<Instant> = std::sync::LazyLock::new(Instant::now);
        ORIGIN.elapsed()
    }

    /// Polls within the task's budget.
    #[inline]
    pub fn cooperate<T>(
        cx: &mut Context<'_>,
        poll: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        let turn = std::task::ready!(tokio::task::coop::poll_proceed(cx));
        poll(cx).map(|value| {
            turn.made_progress();
            value
        })
    }

    pub fn spawn(task: BoxFuture<()>) {
        match tokio::runtime::Handle::try_current() {
            Ok(runtime) => drop(runtime.spawn(task)),
            Err(_) => tracing::warn!("zombies were dropped: there is no Tokio runtime to run them"),
        }
    }
}

#[cfg(target_family = "wasm")]
mod imp {
    use std::sync::OnceLock;

    use super::{BoxFuture, Context, Duration, Poll};

    /// A guest's executor.
    pub struct Runtime {
        /// Makes a timer.
        pub sleep: fn(Duration) -> BoxFuture<()>,
        /// Reads the clock. The standard library's would add imports, which slow each instantiation.
        pub now: fn() -> Duration,
        /// Runs a task in the background.
        pub spawn: fn(BoxFuture<()>),
    }

    static RUNTIME: OnceLock<Runtime> = OnceLock::new();

    /// Sets the executor. Only the first call counts.
    pub fn install(runtime: Runtime) {
        RUNTIME.get_or_init(|| runtime);
    }

    /// The clock of events.
    pub fn now() -> Duration {
        RUNTIME.get().map_or(Duration::ZERO, |runtime| (runtime.now)())
    }

    pub fn cooperate<T>(
        cx: &mut Context<'_>,
        poll: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        poll(cx)
    }

    fn runtime() -> &'static Runtime {
        RUNTIME.get().expect("this works only in a function that `isolatch_guest::export!` lists")
    }

    pub fn sleep(duration: Duration) -> BoxFuture<()> {
        (runtime().sleep)(duration)
    }

    pub use sleep as time_limit;

    pub fn spawn(task: BoxFuture<()>) {
        (runtime().spawn)(task);
    }
}
