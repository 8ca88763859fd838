//! The two ends of a channel. The queue is in the host, so it outlives whoever made it.

mod receiver;
mod sender;

pub use receiver::{CONFIRM, Receiver};
pub use sender::Sender;
