//! What any part of the SDK may know of the executor: whose code is running, and how to wake it.

use std::cell::Cell;

use futures::task::AtomicWaker;

thread_local! {
    /// The call whose code is running.
    pub static CALL: Cell<Option<u64>> = const { Cell::new(None) };
}

/// Tells the executor's loop that it has more to look after, which it cannot see if another
/// executor polled.
pub static LOOP: AtomicWaker = AtomicWaker::new();
