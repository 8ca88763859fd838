//! Every sleep of a guest, behind one pollable.
//!
//! `wasi:io/poll` looks at each of its pollables on every wake, so a pollable for each sleep would
//! make their cost grow with the square of their number.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures::FutureExt;
use wasip2::clocks::monotonic_clock::{self, Instant};
use wstd::runtime::{AsyncPollable, WaitFor};

use crate::current::LOOP;

/// A deadline, and a number that tells equal deadlines apart.
type Key = (Instant, u64);

thread_local! {
    static WAITING: RefCell<BTreeMap<Key, Waker>> = const { RefCell::new(BTreeMap::new()) };
    static CREATED: Cell<u64> = const { Cell::new(0) };
}

pub struct Timer {
    key: Key,
    registered: bool,
}

impl Timer {
    pub fn after(duration: Duration) -> Self {
        let nanoseconds = duration.as_nanos().try_into().unwrap_or(u64::MAX);
        let deadline = monotonic_clock::now().saturating_add(nanoseconds);
        Self { key: (deadline, CREATED.replace(CREATED.get() + 1)), registered: false }
    }
}

impl Future for Timer {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        if !self.registered {
            LOOP.wake();
        }
        WAITING.with_borrow_mut(|waiting| {
            if self.registered && !waiting.contains_key(&self.key) {
                return Poll::Ready(());
            }
            self.registered = true;
            waiting.insert(self.key, cx.waker().clone());
            Poll::Pending
        })
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        if WAITING.with_borrow_mut(|waiting| waiting.remove(&self.key)).is_some() {
            LOOP.wake();
        }
    }
}

pub fn any_waiting() -> bool {
    !WAITING.with_borrow(BTreeMap::is_empty)
}

/// The pollable for the earliest deadline.
#[derive(Default)]
pub struct Alarm(Option<(Instant, WaitFor)>);

impl Alarm {
    /// Wakes the timers that are due, and says whether there were any.
    pub fn fire(&mut self) -> bool {
        let due = WAITING.with_borrow_mut(|waiting| {
            if waiting.is_empty() {
                return BTreeMap::new();
            }
            let later = waiting.split_off(&(monotonic_clock::now(), u64::MAX));
            std::mem::replace(waiting, later)
        });
        let any = !due.is_empty();
        due.into_values().for_each(Waker::wake);
        any
    }

    /// Ready when a timer is due.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some((earliest, _)) = WAITING.with_borrow(|waiting| waiting.keys().next().copied())
        else {
            self.0 = None;
            return Poll::Pending;
        };
        self.0.take_if(|(deadline, _)| *deadline != earliest);
        let (_, wait) = self.0.get_or_insert_with(|| {
            (earliest, AsyncPollable::new(monotonic_clock::subscribe_instant(earliest)).wait_for())
        });
        wait.poll_unpin(cx)
    }
}
