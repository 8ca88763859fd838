//! The reasons for which an instance is not rewound.

use std::fmt;

use serde::Serialize;

macro_rules! reasons {
    ($($(#[$docs:meta])+ $reason:ident = $name:literal,)*) => {
        /// Why a call's instance was dropped, though `pool.rewind` is on.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
        #[non_exhaustive]
        pub enum Discard {
            $($(#[$docs])+ #[serde(rename = $name)] $reason,)*
        }

        impl Discard {
            pub(crate) const ALL: &[Self] = &[$(Self::$reason),*];

            /// What metrics call it, such as `gc-heap`.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$reason => $name,)*
                }
            }
        }
    };
}

reasons! {
    /// The guest crashed or exited, or its init function failed.
    Trap = "trap",
    /// The call ran out of time.
    Timeout = "timeout",
    /// The call was cancelled.
    Cancelled = "cancelled",
    /// The guest answered, but left a task or a call of its own running.
    Unfinished = "unfinished",
    /// The isolate became a worker.
    Worker = "worker",
    /// The guest left a file or a directory open.
    File = "file",
    /// The guest left a socket open.
    Socket = "socket",
    /// The guest changed a table, or a global that holds a reference.
    Table = "table",
    /// The guest dropped a segment of data or of elements.
    Segment = "segment",
    /// The guest used the garbage-collected heap, as throwing an exception does.
    GcHeap = "gc-heap",
    /// The guest's start function called an import, kept a resource or was refused memory.
    Start = "start",
    /// The pool had no room for another idle instance.
    Full = "full",
    /// This guest's instances cannot be rewound on this system. The log says why, at level `debug`.
    Unsupported = "unsupported",
}

impl fmt::Display for Discard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
