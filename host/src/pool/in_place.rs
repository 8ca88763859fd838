//! Whether a guest's code is quick enough to start on its caller's thread.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::time::Duration;

use super::batch;

/// A call that took less than this costs less to run in place than to send to another thread.
const QUICK: Duration = Duration::from_micros(50);
/// One that took this long was slow by its own doing.
const SLOW: Duration = Duration::from_millis(1);
/// An interrupt can make one quick call late. Sent to another thread for that, the next calls would
/// find cold caches there, and so be late too.
const LATE_ALLOWED: u8 = 3;

/// Sending a call to another thread costs its caller about this much, even if that thread is awake.
const TRIVIAL: Duration = Duration::from_micros(5);
/// This many calls share the cost of waking other threads, and end sooner for running side by side.
const BATCH: usize = 8;

#[derive(Default)]
pub struct CallSpeed {
    /// How many more calls in a row may be late. Code that has never run has none.
    late_allowed: AtomicU8,
    is_trivial: AtomicBool,
}

impl CallSpeed {
    pub fn is_quick(&self) -> bool {
        self.late_allowed.load(Relaxed) > 0
    }

    /// Whether to run a call in place, though that holds up the rest of its `batch`.
    pub fn suits(&self, batch: usize) -> bool {
        self.is_quick() && (self.is_trivial() || batch.max(batch::held()) < BATCH)
    }

    /// Whether its calls run in place even in a batch.
    pub fn is_trivial(&self) -> bool {
        self.is_trivial.load(Relaxed)
    }

    /// Notes that a call held its thread for so much longer than it ran.
    pub fn note_slowness(&self, more: Duration) {
        if more >= SLOW {
            self.late_allowed.store(0, Relaxed);
        }
    }

    /// Notes how long a call took. Another thread would copy its `bytes` no faster.
    pub fn note(&self, took: Duration, bytes: usize) {
        let before = self.late_allowed.load(Relaxed);
        let after = match took.saturating_sub(Duration::from_nanos(bytes as u64 / 4)) {
            own if own < QUICK => LATE_ALLOWED,
            own if own < SLOW => before.saturating_sub(1),
            _ => 0,
        };
        // Threads share the line for as long as none writes to it.
        if after != before {
            self.late_allowed.store(after, Relaxed);
        }
        if (took < TRIVIAL) != self.is_trivial.load(Relaxed) {
            self.is_trivial.store(took < TRIVIAL, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(microseconds: &[u64], bytes: usize) -> bool {
        let speed = CallSpeed::default();
        microseconds.iter().for_each(|&took| speed.note(Duration::from_micros(took), bytes));
        speed.is_quick()
    }

    #[test]
    fn quick_code_may_be_late_twice_in_a_row_but_never_slow() {
        assert!(
            after(&[10, 90, 90], 0) && after(&[10, 90, 90, 10, 90], 0) && after(&[200], 1 << 20)
        );
        let speed = CallSpeed::default();
        speed.note(Duration::ZERO, 0);
        speed.note_slowness(SLOW);
        assert!(!speed.is_quick());
        assert!(!after(&[], 0) && !after(&[90], 0));
        assert!(!after(&[10, 90, 90, 90], 0) && !after(&[10, 1000], 0));
    }

    #[test]
    fn a_batch_leaves_its_thread_unless_its_calls_are_trivial() {
        let speed = CallSpeed::default();
        speed.note(Duration::from_micros(15), 0);
        assert!(speed.suits(1) && !speed.suits(100));
        speed.note(Duration::from_micros(2), 0);
        assert!(speed.suits(100));
    }
}
