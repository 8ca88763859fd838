//! Where an error happened.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::text::Escaped;

/// One level of the path from a caller down to an error.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Frame {
    /// The error passed through a circuit.
    #[non_exhaustive]
    Circuit {
        /// The circuit's name.
        name: String,
        /// The gate that failed, or that loaded the latch that did.
        gate: Option<String>,
        /// The latch that failed.
        latch: Option<String>,
    },
    /// The error came out of a step, or of one that it needed.
    #[non_exhaustive]
    Step {
        /// The step's name.
        name: String,
    },
    /// The error came out of an isolate.
    #[non_exhaustive]
    Call {
        /// The guest's name.
        guest: String,
        /// The function that was called.
        function: String,
    },
    /// The error came out of a call through a handle.
    #[non_exhaustive]
    Method {
        /// Where the object lives, such as `the host`.
        owner: String,
        /// The method that was called.
        method: String,
    },
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Circuit { name, gate, latch } => {
                write!(f, "circuit `{}`", Escaped(name))?;
                if let Some(gate) = gate {
                    write!(f, ", gate `{}`", Escaped(gate))?;
                }
                if let Some(latch) = latch {
                    write!(f, ", latch `{}`", Escaped(latch))?;
                }
                Ok(())
            }
            Self::Step { name } => write!(f, "step `{}`", Escaped(name)),
            Self::Method { owner, method } => {
                write!(f, "{}, method `{}`", Escaped(owner), Escaped(method))
            }
            Self::Call { guest, function } => {
                write!(f, "guest `{}`, function `{}`", Escaped(guest), Escaped(function))
            }
        }
    }
}

/// The place in a guest's source where it panicked.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Location {
    /// The file, as the guest's compiler named it.
    pub file: String,
    /// The line, counted from 1.
    pub line: u32,
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", Escaped(&self.file), self.line)
    }
}
