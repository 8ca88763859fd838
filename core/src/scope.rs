//! How a future learns that a circuit is polling it.
//!
//! A child may sit anywhere inside an async block, so it cannot be handed its parent. It finds it
//! on the thread instead, for as long as the parent's poll or teardown lasts.

use std::cell::{Cell, RefCell};
use std::task::Context;

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::{FusedFuture, Shared};
use scopeguard::defer;

/// How deeply circuits can nest. One that would start below this fails with
/// [`Limit`](crate::ErrorKind::Limit).
pub const MAX_DEPTH: usize = 1024;

/// Gates and loads that a tree of circuits may run before it lets other tasks have the thread.
const STEPS_PER_POLL: u32 = 512;

thread_local! {
    static DEPTH: Cell<usize> = const { Cell::new(0) };
    static STEPS_LEFT: Cell<u32> = const { Cell::new(0) };
    /// Counts the polls of outermost circuits.
    static POLL: Cell<u64> = const { Cell::new(0) };
    static FROZEN: Cell<bool> = const { Cell::new(false) };
    static CANCELLING: Cell<bool> = const { Cell::new(false) };
    static PARENT: RefCell<Parent> = const { RefCell::new(Parent(None)) };
}

/// Tells a child that its parent's round is over.
///
/// Most parents say so by dropping the child. This is for those whose futures run on as zombies.
#[derive(Clone, Default)]
pub struct Parent(Option<Shared<oneshot::Receiver<()>>>);

impl Parent {
    /// A parent that ends when the returned sender is dropped.
    pub(crate) fn new() -> (oneshot::Sender<()>, Self) {
        let (sender, receiver) = oneshot::channel();
        (sender, Self(Some(receiver.shared())))
    }

    /// The parent of whatever is being polled.
    #[inline]
    pub fn current() -> Self {
        PARENT.with_borrow(Self::clone)
    }

    /// Whether the parent has ended. If not, `cx` is woken when it does.
    #[inline]
    pub fn has_ended(&mut self, cx: &mut Context<'_>) -> bool {
        self.0.as_mut().is_some_and(|end| end.is_terminated() || end.poll_unpin(cx).is_ready())
    }

    /// Runs `poll` with this as the current parent.
    pub(crate) fn over<T>(&self, poll: impl FnOnce() -> T) -> T {
        // A circuit can be dropped while the thread's locals are being destroyed.
        let swap = |parent| PARENT.try_with(|cell| cell.replace(parent)).unwrap_or_default();
        let outer = swap(self.clone());
        defer!(drop(swap(outer)));
        poll()
    }
}

/// Runs `teardown`, telling the circuits that it drops that they were cancelled.
pub fn cancelling<T>(teardown: impl FnOnce() -> T) -> T {
    let outer = CANCELLING.replace(true);
    defer!(CANCELLING.set(outer));
    teardown()
}

pub(crate) fn is_cancelling() -> bool {
    CANCELLING.get()
}

/// Runs `poll`, during which circuits stay pending and start no gate.
pub(crate) fn frozen<T>(poll: impl FnOnce() -> T) -> T {
    let outer = FROZEN.replace(true);
    defer!(FROZEN.set(outer));
    poll()
}

pub(crate) fn is_frozen() -> bool {
    FROZEN.get()
}

/// Runs one circuit's poll or teardown, a level below whichever circuit is running now.
pub(crate) fn nested<T>(work: impl FnOnce() -> T) -> T {
    let depth = DEPTH.get();
    if depth == 0 {
        STEPS_LEFT.set(STEPS_PER_POLL);
        POLL.set(POLL.get() + 1);
    }
    DEPTH.set(depth + 1);
    defer!(DEPTH.set(depth));
    if depth == 0 { work() } else { stack::with_room(|| Parent(None).over(work)) }
}

/// Whether the running circuit is nested too deeply to start.
#[inline]
pub(crate) fn is_too_deep() -> bool {
    DEPTH.get() > MAX_DEPTH || stack::is_nearly_full()
}

/// Counts one step, and says whether another may follow it in this poll.
#[inline]
pub(crate) fn spend_step() -> bool {
    let left = STEPS_LEFT.get().saturating_sub(1);
    STEPS_LEFT.set(left);
    left > 0
}

/// Decides whether a circuit that is polled may run.
///
/// A set of futures may poll one that yields twice before it yields itself. Unchecked, that would
/// double at each level of nesting, and a single poll of a deep tree would never return.
#[derive(Default)]
pub(crate) struct Pace {
    last_poll: u64,
    refusals: u8,
}

impl Pace {
    #[inline]
    pub fn admit(&mut self) -> bool {
        let again = std::mem::replace(&mut self.last_poll, POLL.get()) == POLL.get();
        let refuse = FROZEN.get() || (again && !spend_step());
        // The count wraps so that a gate which blocks on a circuit, and cannot yield, gets through.
        self.refusals = if refuse { self.refusals.wrapping_add(1) } else { 0 };
        self.refusals == 0
    }
}

#[cfg(not(target_family = "wasm"))]
mod stack {
    pub fn with_room<T>(work: impl FnOnce() -> T) -> T {
        stacker::maybe_grow(256 << 10, 2 << 20, work)
    }

    pub fn is_nearly_full() -> bool {
        false
    }
}

#[cfg(target_family = "wasm")]
mod stack {
    pub fn with_room<T>(work: impl FnOnce() -> T) -> T {
        work()
    }

    /// A guest's stack cannot grow. Rust puts it first in memory, where it fills towards zero.
    pub fn is_nearly_full() -> bool {
        let marker = 0_u8;
        std::ptr::from_ref(std::hint::black_box(&marker)).addr() < 32 << 10
    }
}
