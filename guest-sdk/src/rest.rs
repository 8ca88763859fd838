//! Tells the host when the guest stays inside `run` only for wstd's own tasks and sockets.
//!
//! Those do not keep a worker alive, but wstd cannot be made to return while a task waits.

use std::cell::Cell;

use isolatch_core::unstable::contract::{REST_BEGINS, REST_ENDS};

use crate::wire::host;

thread_local! {
    /// What the host takes to be so.
    static RESTING: Cell<bool> = const { Cell::new(false) };
}

pub fn has_begun() -> bool {
    RESTING.get()
}

pub fn begin() {
    RESTING.set(true);
    host::cancel(REST_BEGINS);
}

pub fn end() {
    if RESTING.replace(false) {
        host::cancel(REST_ENDS);
    }
}

/// Taking a message ends a rest, and the host need not be told.
pub fn note_message() {
    RESTING.set(false);
}
