//! Cuts a conversion into slices, and says why one stopped early.

use isolatch_core::unstable::cbor::DecodeError;
use isolatch_core::{Error, ErrorKind, Result};

/// The steps in a slice, which takes well under a tick. Converting a number is one step.
const SLICE: usize = 16 << 10;
/// Copying or scanning this many bytes is another.
const BYTES_PER_STEP: usize = 64;
/// Long strings and buffers are handled this many bytes at a time.
pub const PIECE: usize = 64 << 10;

/// Counts a conversion's work.
pub struct Pace<'a> {
    steps: usize,
    /// Called after each slice. Its error ends the conversion.
    pause: &'a dyn Fn() -> wasmtime::Result<()>,
}

impl<'a> Pace<'a> {
    pub fn new(pause: &'a dyn Fn() -> wasmtime::Result<()>) -> Self {
        Self { steps: 0, pause }
    }

    #[inline]
    pub fn steps(&mut self, steps: usize) -> Result<(), Stop> {
        self.steps += steps;
        if self.steps >= SLICE {
            self.steps = 0;
            (self.pause)()?;
        }
        Ok(())
    }

    pub fn bytes(&mut self, bytes: usize) -> Result<(), Stop> {
        self.steps(1 + bytes / BYTES_PER_STEP)
    }
}

pub enum Stop {
    /// A part of an argument is of the wrong type.
    Mismatch(String),
    /// An argument is not CBOR.
    Malformed(DecodeError),
    /// The call fails, and its instance is unharmed.
    Refused(Error),
    Trap(wasmtime::Error),
}

impl Stop {
    /// Says which part of a value a mismatch is in.
    pub fn within(self, part: std::fmt::Arguments<'_>) -> Self {
        match self {
            Self::Mismatch(why) => Self::Mismatch(format!("{part}: {why}")),
            other => other,
        }
    }

    /// The outer error is a trap.
    pub fn into_outcome<T>(self) -> wasmtime::Result<Result<T>> {
        match self {
            Self::Mismatch(why) | Self::Malformed(DecodeError(why)) => {
                Ok(Err(Error::new(ErrorKind::Mismatch, why)))
            }
            Self::Refused(error) => Ok(Err(error)),
            Self::Trap(cause) => Err(cause),
        }
    }
}

impl From<DecodeError> for Stop {
    fn from(error: DecodeError) -> Self {
        Self::Malformed(error)
    }
}

impl From<wasmtime::Error> for Stop {
    fn from(cause: wasmtime::Error) -> Self {
        Self::Trap(cause)
    }
}
