//! The matchable part of an error.

use std::fmt;

macro_rules! kinds {
    ($($(#[$docs:meta])* $kind:ident = $name:literal,)*) => {
        /// What kind of thing went wrong. It displays as its [name](Self::name).
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum ErrorKind {
            $($(#[$docs])* $kind,)*
        }

        impl ErrorKind {
            #[doc(hidden)]
            pub const ALL: &[Self] = &[$(Self::$kind),*];

            /// The kind's stable name, such as `out-of-memory`.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$kind => $name,)*
                }
            }
        }
    };
}

kinds! {
    /// A function, gate or loaded future returned an error of its own.
    App = "app",
    /// Code panicked.
    Panic = "panic",
    /// A guest did what WebAssembly forbids, aborted, or broke its contract with the host.
    Trap = "trap",
    /// A guest ran out of stack.
    StackOverflow = "stack-overflow",
    /// A guest ran out of memory.
    OutOfMemory = "out-of-memory",
    /// A guest ran out of fuel.
    OutOfFuel = "out-of-fuel",
    /// A call's timeout or a circuit's time limit passed.
    Timeout = "timeout",
    /// The work was cancelled before it ended.
    Cancelled = "cancelled",
    /// A circuit could make no more progress.
    Stalled = "stalled",
    /// There is nothing of that name.
    NotFound = "not-found",
    /// A value is not of the type that its receiver expects.
    Mismatch = "mismatch",
    /// The pool had no room for the call, which never started.
    Overloaded = "overloaded",
    /// A limit was passed. The message names it.
    Limit = "limit",
    /// The callee is dead or gone. [`Error::may_have_run`](super::Error::may_have_run) says more.
    Unreachable = "unreachable",
    /// A guest asked for what it was not granted. The message names the grant.
    Denied = "denied",
    /// There is a service of that name already.
    Taken = "taken",
    /// A circuit is wired wrongly or loaded a latch twice, or a path or saved value is malformed.
    Invalid = "invalid",
    /// The configuration cannot be used.
    Config = "config",
    /// A guest's code cannot be loaded.
    Load = "load",
}

/// The kind of this name. One that this release does not know counts as `app`.
pub fn error_kind(name: &str) -> ErrorKind {
    ErrorKind::ALL.iter().copied().find(|kind| kind.name() == name).unwrap_or(ErrorKind::App)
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
        Ok(error_kind(&String::deserialize(deserializer)?))
    }
}
