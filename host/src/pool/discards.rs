//! Notices a guest whose instances are never rewound.
//!
//! An instance that can be rewound takes several times longer to make than one from wasmtime's
//! pooling allocator. So after many discards in a row, nearly all come from there.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::instance::Allocation;
use crate::stats::Discard;

/// After so many discards in a row, only one instance in so many can be rewound.
const MANY: u32 = 64;

#[derive(Default)]
pub struct Discards {
    in_a_row: AtomicU32,
    latest: Mutex<Option<Discard>>,
}

impl Discards {
    /// Where the next instance should come from.
    pub fn allocation(&self) -> Allocation {
        let in_a_row = self.in_a_row.load(Relaxed);
        if in_a_row < MANY || in_a_row.is_multiple_of(MANY) {
            Allocation::Rewindable
        } else {
            Allocation::Pooled
        }
    }

    /// Notes what became of an instance, and gives what to count. One that was discarded only
    /// because of where it came from counts like those that led to that.
    pub fn note(&self, rewound: Result<(), Discard>) -> Result<(), Discard> {
        use Discard::{Cancelled, File, Full, Socket, Timeout, Trap, Unfinished, Worker};

        let in_a_row = self.in_a_row.load(Relaxed);
        let Err(reason) = rewound else {
            // Threads share the line for as long as none writes to it.
            if in_a_row > 0 {
                self.in_a_row.store(0, Relaxed);
            }
            return Ok(());
        };
        let mut latest = self.latest.lock();
        let is_paused = reason == Full && in_a_row >= MANY;
        let counted = latest.filter(|_| is_paused).unwrap_or(reason);
        *latest = Some(counted);
        // These would have shown in any instance, so they have stopped.
        let is_over = is_paused
            && matches!(counted, Trap | Timeout | Cancelled | Unfinished | Worker | File | Socket);
        self.in_a_row.store(if is_over { 0 } else { in_a_row.wrapping_add(1) }, Relaxed);
        Err(counted)
    }
}
