//! Holds what guests send, and what they take of the process, to the limits. It may use `config`.

mod deadline;
pub mod shares;

pub use deadline::Deadline;
pub use isolatch_core::unstable::MAX_NAME;
use isolatch_core::unstable::{Payload, RawError};
use isolatch_core::{Error, Result, err};

use crate::config::{Limits, show_size};

pub const MAX_MESSAGE: usize = 16 << 10;
pub const MAX_FUNCTIONS: usize = 4096;

/// Holds a payload to the limits. `what` names it in the error.
pub fn check(payload: &Payload, what: &str, limits: &Limits) -> Result<()> {
    if payload.size() as u64 > limits.payload {
        return Err(too_large(what, limits));
    }
    if payload.nests_deeper_than(limits.nesting) {
        return Err(too_deep(what, limits));
    }
    Ok(())
}

pub fn too_deep(what: &str, limits: &Limits) -> Error {
    err!(Limit, "{what} cannot nest deeper than `limits.nesting` of {}", limits.nesting)
}

pub fn too_large(what: &str, limits: &Limits) -> Error {
    err!(Limit, "{what} cannot be larger than `limits.payload` of {}", show_size(limits.payload))
}

/// Cuts text between two characters, and frees the room that the rest took.
pub fn clip(mut text: String, bytes: usize) -> String {
    if text.len() > bytes {
        return [&text[..text.floor_char_boundary(bytes)], "…"].concat();
    }
    text.shrink_to_fit();
    text
}

/// About how much memory a call's outcome takes.
pub fn outcome_size(outcome: &mut Result<Payload>) -> usize {
    outcome.as_mut().map_or_else(|error| error.details().size(), |it| it.size())
}
