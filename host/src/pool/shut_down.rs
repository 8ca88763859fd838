//! The refusal of a call by a host that has shut down.

use std::error::Error as StdError;
use std::fmt;
use std::sync::Arc;

use isolatch_core::unstable::RawError;
use isolatch_core::{Error, ErrorKind};

/// The source of that error. No source crosses the wall, so no guest can claim to have been refused.
#[derive(Debug)]
pub struct ShutDown;

impl ShutDown {
    /// Whether a call was itself refused, and so never began.
    pub fn refused(error: &Error) -> bool {
        error.path().len() <= 1 && error.source().is_some_and(|source| source.is::<Self>())
    }
}

impl From<ShutDown> for Error {
    fn from(source: ShutDown) -> Self {
        let mut error = Self::new(ErrorKind::Cancelled, source.to_string());
        error.details().source = Some(Arc::new(source));
        error
    }
}

impl fmt::Display for ShutDown {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the host has shut down")
    }
}

impl StdError for ShutDown {}
