//! The host's side of the contract in `wit/guest.wit`. It may use what `instance` may, and that
//! folder's store data and callers.
//!
//! Messages to a guest wait in its [`Mailbox`], and its own calls in its [`Outbox`].

mod bindings;
mod events;
mod imports;
mod mailbox;
mod outbox;
mod transfer;

pub use bindings::{signature, wit};
pub use events::Relays;
pub use imports::add_to;
pub use mailbox::{Arguments, Entry, Invocation, Mailbox, Message};
pub use outbox::Outbox;
