//! The bytes of a map's results that have not been yielded.

use std::future::poll_fn;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::Poll;

use futures::task::AtomicWaker;

/// No call starts while results of this size wait, nor ahead of a slot while arguments of it do.
pub(super) const BYTES_IN_HAND: usize = 64 << 20;

/// Counts the bytes of results that wait to be yielded.
#[derive(Default)]
pub struct Backlog {
    bytes: AtomicUsize,
    /// The part of `bytes` that is of a result which the map is decoding.
    handed_over: AtomicUsize,
    waiter: AtomicWaker,
}

/// One result's part of a [`Backlog`], until this is dropped.
pub struct Counted(Arc<Backlog>, usize);

impl Backlog {
    /// Counts a result of this size.
    pub fn add(self: &Arc<Self>, bytes: usize) -> Counted {
        self.bytes.fetch_add(bytes, Ordering::SeqCst);
        Counted(self.clone(), bytes)
    }

    /// Counts a result that the map has decoded, in place of what was handed over for it.
    pub(super) fn add_decoded(self: &Arc<Self>, bytes: usize) -> Counted {
        let _replaced = Counted(self.clone(), self.handed_over.swap(0, Ordering::SeqCst));
        self.add(bytes)
    }

    /// Whether another call may start.
    pub fn has_room(&self) -> bool {
        self.bytes.load(Ordering::SeqCst) < BYTES_IN_HAND
    }

    /// Waits until another call may start. Only one task may wait at a time.
    pub async fn room(&self) {
        poll_fn(|cx| {
            self.waiter.register(cx.waker());
            if self.has_room() { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}

impl Counted {
    /// Keeps the result counted until the map has decoded it, so that no call starts in between.
    pub fn hand_over(mut self) {
        self.0.handed_over.fetch_add(mem::take(&mut self.1), Ordering::SeqCst);
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        if self.0.bytes.fetch_sub(self.1, Ordering::SeqCst) >= BYTES_IN_HAND {
            self.0.waiter.wake();
        }
    }
}
