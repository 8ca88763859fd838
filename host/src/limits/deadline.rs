//! When a call's `limits.timeout` is up.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::{Duration, Instant};

use isolatch_core::{Error, ErrorKind, Result, err};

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
    #[inline]
    pub fn enforce<T>(self, now: Instant, outcome: Result<T>) -> Result<T> {
        match outcome {
            Err(error) if error.kind() == ErrorKind::Timeout => Err(error),
            _ if now >= self.at => Err(self.error()),
            outcome => outcome,
        }
    }

    pub fn error(self) -> Error {
        err!(Timeout, "the call ran past `limits.timeout` of {:?}", self.timeout)
    }
}
