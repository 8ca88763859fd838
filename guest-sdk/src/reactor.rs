//! Whether anything still needs wstd's reactor.
//!
//! Each `block_on` makes a new reactor. A task of an earlier one never runs again, and a socket that
//! has waited on one panics at its next use. So the executor stays in a reactor while either lives.
//! It leaves otherwise, since a call that enters through `run` is far cheaper than one from the inbox.
//!
//! wstd has no function that counts its tasks or its pollables, so both counts rest on its details.

use std::fmt::{self, Write};
use std::sync::Arc;

use wstd::runtime::Reactor;

/// The reactor of the `block_on` that is running.
pub struct CurrentReactor {
    reactor: Reactor,
    /// How many references there were to it before any of the guest's code ran.
    unused: usize,
}

impl CurrentReactor {
    /// It must be the first thing that the `block_on` does.
    pub fn new() -> Self {
        let reactor = Reactor::current();
        Self { unused: references(&reactor), reactor }
    }

    /// Whether a task that wstd's `spawn` made is alive, whatever it waits for. Each holds a clone
    /// of the reactor.
    pub fn has_tasks(&self) -> bool {
        references(&self.reactor) > self.unused
    }

    /// Whether a socket, a stream or a timer is registered.
    ///
    /// Only `Debug` tells. It begins with the slab of pollables, whose first field is its length.
    /// The key that a new pollable gets would not do, since a free key says nothing of higher ones.
    pub fn has_pollables(&self) -> bool {
        /// Stops the formatting at the first number.
        struct FirstDigit(Option<u8>);

        impl Write for FirstDigit {
            fn write_str(&mut self, text: &str) -> fmt::Result {
                self.0 = text.bytes().next().filter(u8::is_ascii_digit);
                self.0.map_or(Ok(()), |_| Err(fmt::Error))
            }
        }

        let mut first = FirstDigit(None);
        let _ = write!(first, "{:?}", self.reactor);
        first.0.is_some_and(|digit| digit != b'0')
    }
}

#[expect(unsafe_code, reason = "wstd keeps the count private")]
fn references(reactor: &Reactor) -> usize {
    const { assert!(size_of::<Reactor>() == size_of::<Arc<()>>()) };
    // SAFETY: a `Reactor`'s one field is an `Arc`, which fills it. The counts come first in an
    // `Arc`'s allocation whatever it holds, and only they are read.
    Arc::strong_count(unsafe { &*std::ptr::from_ref(reactor).cast::<Arc<()>>() })
}
