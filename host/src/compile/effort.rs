//! Estimates of what compiling will take, and the bounds on them, which refuse code that is far beyond
//! real programs.
//!
//! The weights, here and beside the code that uses them, were fitted to files that each repeat one
//! thing, on one core of an AMD EPYC server. They hold to about a factor of two.

use std::ops::{Add, AddAssign, Mul};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::config::{Limits, show_size};

#[derive(Clone, Copy, Default)]
pub struct Effort {
    pub nanoseconds: u64,
    pub bytes: u64,
}

pub const fn effort(nanoseconds: u64, bytes: u64) -> Effort {
    Effort { nanoseconds, bytes }
}

/// A function or a trampoline. Its bytes are kept until all are linked.
pub const FUNCTION: Effort = effort(125_000, 6_000);
/// One item of a component, each time that the component is instantiated.
pub const ITEM: Effort = effort(1_000, 200);

/// For the arguments and results of a call. Only the first few fit in registers.
pub fn values(count: u64) -> Effort {
    effort(1_000, 200) * count + effort(7_000, 350) * count.saturating_sub(8)
}

/// For an empty function or a trampoline, with so many parameters and results.
pub fn signature(count: u64) -> Effort {
    FUNCTION + values(count)
}

/// For a function that touches so many different globals.
pub fn touching_globals(count: u64) -> Effort {
    effort(4, 0) * count * count
}

/// What a guest of any size may take, at the default `limits.compile_time`.
const BASE_TIME: Duration = Duration::from_secs(5);
/// And for each byte of its code.
const NANOSECONDS_PER_BYTE: u64 = 8_000;
/// The same, at the default `limits.compile_memory`.
const BASE_BYTES: u64 = 512 << 20;
const BYTES_PER_BYTE: u64 = 100;

impl Add for Effort {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        effort(
            self.nanoseconds.saturating_add(other.nanoseconds),
            self.bytes.saturating_add(other.bytes),
        )
    }
}

impl AddAssign for Effort {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Mul<u64> for Effort {
    type Output = Self;

    fn mul(self, count: u64) -> Self {
        effort(self.nanoseconds.saturating_mul(count), self.bytes.saturating_mul(count))
    }
}

/// `limits.compile_time` and `limits.compile_memory`.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct CompileLimits {
    pub time: Duration,
    pub memory: u64,
}

impl CompileLimits {
    pub fn of(limits: &Limits) -> Self {
        Self { time: limits.compile_time, memory: limits.compile_memory }
    }

    /// The bound on the estimate for this many bytes of code. It rises in step with limits that are
    /// above their defaults.
    pub fn bound(self, code: usize) -> Bound {
        let defaults = Self::of(&Limits::default());
        let more_time = self.time.div_duration_f64(defaults.time).max(1.0);
        let more_memory = (self.memory as f64 / defaults.memory as f64).max(1.0);
        let nanoseconds = BASE_TIME.as_nanos() as u64 + NANOSECONDS_PER_BYTE * code as u64;
        let bytes = BASE_BYTES + BYTES_PER_BYTE * code as u64;
        Bound(effort(
            (nanoseconds as f64 * more_time) as u64,
            ((bytes as f64 * more_memory) as u64).min(self.memory),
        ))
    }
}

#[derive(Clone, Copy)]
pub struct Bound(Effort);

impl Bound {
    pub fn admits(self, estimate: Effort) -> bool {
        estimate.nanoseconds <= self.0.nanoseconds && estimate.bytes <= self.0.bytes
    }

    /// An error completes "compiling this would …".
    pub fn check(self, estimate: Effort) -> Result<(), String> {
        let Self(most) = self;
        let seconds = |effort: Effort| effort.nanoseconds as f64 / 1e9;
        let mebibytes = |effort: Effort| show_size(effort.bytes.next_multiple_of(1 << 20));
        let time = (estimate.nanoseconds > most.nanoseconds).then(|| {
            format!(
                "take about {:.0}s or more, where the bound that `limits.compile_time` sets is {:.0}s",
                seconds(estimate).ceil(),
                seconds(most).floor(),
            )
        });
        let memory = (estimate.bytes > most.bytes).then(|| {
            format!(
                "need about {} or more, where the bound that `limits.compile_memory` sets is {}",
                mebibytes(effort(0, estimate.bytes.min(1 << 60))),
                mebibytes(most),
            )
        });
        match (time, memory) {
            (None, None) => Ok(()),
            (Some(time), Some(memory)) => Err(format!("{time}, and {memory}")),
            (Some(one), None) | (None, Some(one)) => Err(one),
        }
    }
}
