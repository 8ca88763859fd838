//! Counts what happens, as durations and as metrics. It uses no other part of the host.

mod discard;
mod durations;
mod meters;

pub use discard::Discard;
pub use durations::{Durations, Summary, nanoseconds};
pub use meters::{Level, Meters, count_slots};
