//! Runs the methods that one caller calls on host objects: off the caller's thread, and in order.

use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use isolatch_core::Result;
use isolatch_core::unstable::events::Audience;
use isolatch_core::unstable::{BoxFuture, Payload};
use tokio::runtime::Handle;
use tokio::sync::{Mutex, Notify};
use tokio::task::{unconstrained, yield_now};

use crate::threads::MethodThreads;

type Method = BoxFuture<Result<Payload>>;

/// The order in which one caller's calls to host objects begin. They are bounded by those that the
/// caller may have open.
pub struct MethodQueue {
    threads: Arc<MethodThreads>,
    runtime: Handle,
    /// Held until a method first awaits or returns, or is cancelled. It is given out in order.
    turn: Mutex<()>,
}

impl MethodQueue {
    pub(crate) fn new(threads: Arc<MethodThreads>, runtime: Handle) -> Arc<Self> {
        Arc::new(Self { threads, runtime, turn: Mutex::new(()) })
    }

    /// Sends the method to a thread for each poll, so it holds none while it awaits.
    pub(super) async fn run(&self, mut method: Method) -> Result<Payload> {
        // A task that had spent its budget would not take its place in line.
        let mut turn = Some(unconstrained(self.turn.lock()).await);
        let woken = Arc::new(Woken::default());
        loop {
            let (waker, audience) = (Waker::from(woken.clone()), Audience::current());
            let poll = move || {
                let cx = &mut Context::from_waker(&waker);
                match Audience::over(audience.as_ref(), || method.as_mut().poll(cx)) {
                    Poll::Ready(outcome) => Polled::Ended(outcome),
                    Poll::Pending => Polled::Awaits(method),
                }
            };
            method = match self.threads.run(Some(self.runtime.clone()), poll).await? {
                Polled::Ended(outcome) => return outcome,
                Polled::Awaits(method) => method,
            };
            turn.take();
            // A method that keeps waking itself must not keep this thread.
            yield_now().await;
            woken.0.notified().await;
        }
    }
}

enum Polled {
    Ended(Result<Payload>),
    Awaits(Method),
}

#[derive(Default)]
struct Woken(Notify);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}
