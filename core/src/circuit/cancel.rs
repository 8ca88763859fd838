//! What ends a circuit from outside: a cancel handle, a time limit, or its parent's end.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Context;
use std::time::Duration;

use futures::FutureExt;
use futures::task::AtomicWaker;

use crate::runtime::{self, Sleep};
use crate::scope::Parent;

/// Ends a [`Circuit`](super::Circuit) from any task or thread.
#[derive(Clone, Debug)]
pub struct CancelHandle(Arc<Signal>);

#[derive(Debug, Default)]
struct Signal {
    cancelled: AtomicBool,
    waker: AtomicWaker,
}

impl CancelHandle {
    pub(super) fn new() -> Self {
        Self(Arc::default())
    }

    /// Fails the circuit with [`Cancelled`](crate::ErrorKind::Cancelled) before it runs another
    /// gate. It does nothing to a circuit that has ended.
    pub fn cancel(&self) {
        self.0.cancelled.store(true, Ordering::Release);
        self.0.waker.wake();
    }
}

pub(super) enum Stop {
    Cancelled,
    TimeLimit(Duration),
}

#[derive(Default)]
pub(super) struct Stops {
    handle: Option<CancelHandle>,
    /// The timer starts at the first poll.
    time_limit: Option<(Duration, Option<Sleep>)>,
    parent: Option<Parent>,
}

impl Stops {
    pub fn cancel_handle(&mut self) -> CancelHandle {
        self.handle.get_or_insert_with(CancelHandle::new).clone()
    }

    pub fn set_time_limit(&mut self, limit: Duration) {
        self.time_limit = Some((limit, None));
    }

    /// The parent is whoever polls first.
    pub fn find_parent(&mut self) {
        self.parent.get_or_insert_with(Parent::current);
    }

    pub fn is_cancelled(&self) -> bool {
        self.handle.as_ref().is_some_and(|handle| handle.0.cancelled.load(Ordering::Acquire))
    }

    pub fn poll(&mut self, cx: &mut Context<'_>) -> Option<Stop> {
        if let Some(handle) = &self.handle {
            handle.0.waker.register(cx.waker());
        }
        if self.is_cancelled() || self.parent.as_mut().is_some_and(|parent| parent.has_ended(cx)) {
            return Some(Stop::Cancelled);
        }
        let (limit, timer) = self.time_limit.as_mut()?;
        let timer = timer.get_or_insert_with(|| runtime::time_limit(*limit));
        timer.poll_unpin(cx).is_ready().then_some(Stop::TimeLimit(*limit))
    }
}
