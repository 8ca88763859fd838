//! The settings of wasmtime that compiled code depends on.

use std::num::NonZero;

use serde::{Deserialize, Serialize};
use wasmtime::{Collector, Config, WasmBacktraceDetails};

use super::features;
use crate::config::Limits;

/// What WASI and the host's imports may use, on top of the guest's share of a stack.
const HOST_STACK: usize = 1 << 20;
pub const BACKTRACE_FRAMES: usize = 48;

/// The limits that are fixed for a whole engine.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct EngineSettings {
    stack: usize,
    metered: bool,
    /// Whether a memory reserves little more than it uses. Each access must then be checked.
    pub small_reservations: bool,
}

impl EngineSettings {
    pub fn of(limits: &Limits) -> Self {
        Self {
            stack: limits.stack as usize,
            metered: limits.fuel.is_some(),
            small_reservations: false,
        }
    }

    /// An import that gives a list calls the guest's allocator, which may then use a whole
    /// `limits.stack` again. Running off the end of this stack would abort the process.
    pub fn native_stack(self) -> usize {
        2 * self.stack + HOST_STACK
    }

    /// The bytes that each memory reserves, and those of the guard at each of its ends.
    fn reservation_and_guard(self) -> (u64, u64) {
        if self.small_reservations { (16 << 20, 64 << 10) } else { (4 << 30, 32 << 20) }
    }

    /// The address space that one memory takes while it is within its reservation.
    pub fn address_space_of_memory(self) -> usize {
        let (reservation, guard) = self.reservation_and_guard();
        (reservation + 2 * guard) as usize
    }

    pub fn config(self) -> Config {
        let (reservation, guard) = self.reservation_and_guard();
        let mut config = Config::new();
        config
            .wasm_features(features::ON, true)
            .wasm_features(features::OFF, false)
            .collector(Collector::Copying)
            .epoch_interruption(true)
            .concurrency_support(false)
            .consume_fuel(self.metered)
            .max_wasm_stack(self.stack)
            .async_stack_size(self.native_stack())
            .memory_reservation(reservation)
            .memory_guard_size(guard)
            .wasm_backtrace_details(WasmBacktraceDetails::Disable)
            .wasm_backtrace_max_frames(NonZero::new(BACKTRACE_FRAMES));
        if self.small_reservations {
            config.memory_reservation_for_growth(reservation);
        }
        config
    }
}
