//! The matchable part of an error.

use std::fmt;

/// What kind of thing went wrong. It displays as its [name](Self::name).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A function, gate or loaded future returned an error of its own.
    App,
    /// Code panicked.
    Panic,
    /// A guest did what WebAssembly forbids, aborted, or broke its contract with the host.
    Trap,
    /// A guest ran out of stack.
    StackOverflow,
    /// A guest ran out of memory.
    OutOfMemory,
    /// A guest ran out of fuel.
    OutOfFuel,
    /// A call's timeout or a circuit's time limit passed.
    Timeout,
    /// The work was cancelled before it ended.
    Cancelled,
    /// A circuit could make no more progress.
    Stalled,
    /// There is nothing of that name.
    NotFound,
    /// A value is not of the type that its receiver expects.
    Mismatch,
    /// The pool had no room for the call, which never started.
    Overloaded,
    /// A limit was passed. The message names it.
    Limit,
    /// The callee is dead or gone. [`Error::may_have_run`](super::Error::may_have_run) says more.
    Unreachable,
    /// A guest asked for what it was not granted. The message names the grant.
    Denied,
    /// There is a service of that name already.
    Taken,
    /// A circuit is wired wrongly or loaded a latch twice, or a path or saved value is malformed.
    Invalid,
    /// The configuration cannot be used.
    Config,
    /// A guest's code cannot be loaded.
    Load,
}

impl ErrorKind {
    #[doc(hidden)]
    pub const ALL: &[Self] = &[
        Self::App,
        Self::Panic,
        Self::Trap,
        Self::StackOverflow,
        Self::OutOfMemory,
        Self::OutOfFuel,
        Self::Timeout,
        Self::Cancelled,
        Self::Stalled,
        Self::NotFound,
        Self::Mismatch,
        Self::Overloaded,
        Self::Limit,
        Self::Unreachable,
        Self::Denied,
        Self::Taken,
        Self::Invalid,
        Self::Config,
        Self::Load,
    ];

    /// A name that this release does not know counts as `app`.
    pub(crate) fn named(name: &str) -> Self {
        Self::ALL.iter().copied().find(|kind| kind.name() == name).unwrap_or(Self::App)
    }

    /// The kind's stable name, such as `out-of-memory`.
    pub fn name(self) -> &'static str {
        match self {
            Self::App => "app",
            Self::Panic => "panic",
            Self::Trap => "trap",
            Self::StackOverflow => "stack-overflow",
            Self::OutOfMemory => "out-of-memory",
            Self::OutOfFuel => "out-of-fuel",
            Self::Timeout => "timeout",
            Self::Cancelled => "cancelled",
            Self::Stalled => "stalled",
            Self::NotFound => "not-found",
            Self::Mismatch => "mismatch",
            Self::Overloaded => "overloaded",
            Self::Limit => "limit",
            Self::Unreachable => "unreachable",
            Self::Denied => "denied",
            Self::Taken => "taken",
            Self::Invalid => "invalid",
            Self::Config => "config",
            Self::Load => "load",
        }
    }
}

impl fmt::Display for ErrorKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl serde::Serialize for ErrorKind {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

impl<'de> serde::Deserialize<'de> for ErrorKind {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self::named(&String::deserialize(deserializer)?))
    }
}
