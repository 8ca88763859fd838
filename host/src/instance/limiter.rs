//! `limits.memory`, summed over an instance's memories, its tables and the rest of what it costs.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use wasmtime::{ResourceLimiter, Result, ensure};

use super::IsolateState;
use crate::compile::Footprint;
use crate::config::show_size;
use crate::limits::shares::{self, Held, Resource, Shares};
use crate::stats::Level;

/// For each of core instances, memories and tables. Instantiating them cannot be interrupted.
const MAX_PARTS: usize = 1000;
/// The overhead that is not counted, so that an ordinary guest has all of its limit for its memory.
const ALLOWANCE: u64 = 4 << 20;

/// Refuses a component of which no instance could ever be made.
pub fn check_fits(footprint: Footprint, limit: u64) -> Result<(), String> {
    let Footprint { overhead, initial, core_instances, memories, tables, .. } = footprint;
    let needed = overhead.saturating_sub(ALLOWANCE).saturating_add(initial);
    if needed > limit {
        let show = |bytes: u64| show_size(bytes.min(1 << 60).next_multiple_of(1 << 10));
        return Err(format!(
            "an instance of it needs more than `limits.memory` of {} to start: {} for memories and \
             tables, and {} for contexts, globals, function references and segments",
            show_size(limit),
            show(initial),
            show(overhead),
        ));
    }
    let parts = [(core_instances, "core instances"), (memories, "memories"), (tables, "tables")];
    match parts.into_iter().find(|&(count, _)| count > MAX_PARTS as u64) {
        Some((count, what)) => Err(format!("it has {count} {what}, and the most is {MAX_PARTS}")),
        None => Ok(()),
    }
}

pub struct Limiter {
    pub limit: u64,
    shared: Arc<IsolateState>,
    metered: Level,
    /// The guest's, if its memories have small reservations.
    shares: Option<Arc<Shares>>,
    /// What memories with small reservations have grown into.
    address_space: Option<Held>,
    /// Whether growth was refused during this call.
    pub refused: bool,
}

impl Limiter {
    pub fn new(limit: u64, shared: Arc<IsolateState>, shares: Option<Arc<Shares>>) -> Self {
        let metered = Level::of(&shared.meters.memory, 0);
        Self { limit, metered, shares, address_space: None, shared, refused: false }
    }

    /// Counts what wasmtime is about to allocate for an instance without asking.
    pub fn charge_overhead(&mut self, footprint: &Footprint) -> Result<()> {
        let counted = footprint.overhead.saturating_sub(ALLOWANCE);
        ensure!(
            counted == 0 || self.grow(0, counted as usize, None, 1),
            "the instance is too large"
        );
        Ok(())
    }

    /// Counts what a rewound instance starts with, and no more.
    pub fn start_at(&mut self, bytes: u64) {
        self.shared.memory.store(bytes, Ordering::Relaxed);
        self.metered.set(bytes);
    }

    fn take_address_space(&mut self, bytes: usize) -> bool {
        let Some(shares) = &self.shares else { return true };
        let share = shares::share_for_instances(1, false);
        match (shares.take(Resource::AddressSpace, bytes, share), &mut self.address_space) {
            (Ok(more), Some(held)) => held.merge(more),
            (Ok(more), held @ None) => *held = Some(more),
            (Err(_), _) => return false,
        }
        true
    }

    fn grow(
        &mut self,
        current: usize,
        desired: usize,
        maximum: Option<usize>,
        unit: usize,
    ) -> bool {
        let more = (desired.saturating_sub(current) as u64).saturating_mul(unit as u64);
        let total = self.shared.memory.load(Ordering::Relaxed).saturating_add(more);
        let allowed = total <= self.limit
            && maximum.is_none_or(|maximum| desired <= maximum)
            && self.take_address_space(more as usize);
        if allowed {
            self.shared.memory.store(total, Ordering::Relaxed);
            self.metered.set(total);
        }
        self.refused |= !allowed;
        allowed
    }
}

impl ResourceLimiter for Limiter {
    fn memory_growing(
        &mut self,
        current: usize,
        desired: usize,
        maximum: Option<usize>,
    ) -> Result<bool> {
        Ok(self.grow(current, desired, maximum, 1))
    }

    fn table_growing(
        &mut self,
        current: usize,
        desired: usize,
        maximum: Option<usize>,
    ) -> Result<bool> {
        Ok(self.grow(current, desired, maximum, size_of::<usize>()))
    }

    // Nothing is refunded: wasmtime also reports failures that it never asked about.
    fn memory_grow_failed(&mut self, _: wasmtime::Error) -> Result<()> {
        self.refused = true;
        Ok(())
    }

    // One is added to each component.
    fn instances(&self) -> usize {
        MAX_PARTS + 1
    }

    fn tables(&self) -> usize {
        MAX_PARTS
    }

    fn memories(&self) -> usize {
        MAX_PARTS
    }
}
