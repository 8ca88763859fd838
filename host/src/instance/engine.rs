//! How wasmtime is set up.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use wasmtime::component::Linker;
use wasmtime::{Enabled, Engine, PoolingAllocationConfig, Result, ensure};

use super::data::StoreData;
use super::ticker::{Clock, Ticker};
use super::{contract, probe};
use crate::compile::EngineSettings;
use crate::limits::shares::{Held, Resource};
use crate::rewind::RewindEngine;
use crate::wasi;

const MIB: usize = 1 << 20;

/// Slots beyond those for running and ready instances, for nested calls and reuse.
const SPARE_SLOTS: usize = 32;
const TABLES_PER_SLOT: u32 = 4;
/// An interpreter such as Python's needs several thousand.
const TABLE_ELEMENTS: usize = 65_536;
/// For a slot of the pooling allocator, in use or not.
const MAPPINGS_PER_SLOT: usize = 2;

/// Three engines that run the same compiled code. Calls use the rewindable one if they can. The
/// pooled one makes instances quickly, but has a fixed number of slots. Instances that find them
/// taken, or do not fit one, come from the third.
pub struct Engines {
    /// The error says why there is none.
    pub rewindable: Result<Rewindable, String>,
    pub pooled: Option<Pooled>,
    pub unpooled: Linker<StoreData>,
    pub clock: Clock,
    /// The one that was asked for, or what it fell back to.
    pub settings: EngineSettings,
}

pub struct Rewindable {
    pub linker: Linker<StoreData>,
    pub shared: Arc<RewindEngine>,
}

pub struct Pooled {
    pub linker: Linker<StoreData>,
    slots: Arc<Semaphore>,
    _held: [Held; 2],
}

impl Engines {
    pub fn new(mut settings: EngineSettings, instances: usize, ticker: &Ticker) -> Result<Self> {
        let pooled = Pooled::new(settings, instances + SPARE_SLOTS).inspect_err(|why| {
            tracing::warn!(
                "fell back to smaller memory reservations, which are slower, since the pool's \
                 cannot be made (is `ulimit -v` set?): {why}"
            );
            settings.small_reservations = true;
        });
        if let Ok(pooled) = &pooled {
            ticker.drive(pooled.linker.engine());
        }
        let rewindable = Rewindable::new(settings).map_err(|why| format!("{why:#}"));
        if let Ok(rewindable) = &rewindable {
            ticker.drive(rewindable.linker.engine());
        }
        let unpooled = linker(&Engine::new(&settings.config())?)?;
        let clock = ticker.drive(unpooled.engine());
        Ok(Self { rewindable, pooled: pooled.ok(), unpooled, clock, settings })
    }
}

impl Rewindable {
    fn new(settings: EngineSettings) -> Result<Self> {
        ensure!(
            !settings.small_reservations,
            "memories have small reservations (is `ulimit -v` set?)"
        );
        let shared = Arc::new(RewindEngine::new(settings.config())?);
        Ok(Self { linker: linker(&shared.engine)?, shared })
    }
}

impl Pooled {
    fn new(settings: EngineSettings, slots: usize) -> Result<Self> {
        let _held = [
            Held::by_host(Resource::Mappings, slots * MAPPINGS_PER_SLOT)?,
            Held::by_host(Resource::AddressSpace, slots * settings.address_space_of_memory())?,
        ];
        // With the scan only dirty pages are wiped. Without it, all that stays resident is.
        let scans = PoolingAllocationConfig::is_pagemap_scan_available();
        let resident = if scans { 8 * MIB } else { MIB / 16 };
        let count = u32::try_from(slots)?;
        let mut pool = PoolingAllocationConfig::new();
        pool.total_component_instances(count)
            .total_core_instances(u32::MAX)
            .total_memories(count)
            .total_gc_heaps(count)
            .total_stacks(count)
            .total_tables(count * TABLES_PER_SLOT)
            .max_tables_per_module(TABLES_PER_SLOT)
            .table_elements(TABLE_ELEMENTS)
            .linear_memory_keep_resident(resident)
            .table_keep_resident(MIB / 16)
            .pagemap_scan(Enabled::Auto);
        let linker = linker(&Engine::new(settings.config().allocation_strategy(pool))?)?;
        Ok(Self { linker, slots: Arc::new(Semaphore::new(slots)), _held })
    }

    /// The allocator fails at once when it is full, so room is claimed before it is asked.
    pub fn claim(&self, memories: u64, tables: u64) -> Option<OwnedSemaphorePermit> {
        let slots = memories.max(tables.div_ceil(TABLES_PER_SLOT.into())).max(1);
        self.slots.clone().try_acquire_many_owned(slots.try_into().ok()?).ok()
    }
}

fn linker(engine: &Engine) -> Result<Linker<StoreData>> {
    let mut linker = Linker::new(engine);
    wasi::add_to(&mut linker)?;
    #[cfg(feature = "http")]
    wasi::http::add_to(&mut linker)?;
    contract::add_to(&mut linker)?;
    probe::watch_waits(&mut linker)?;
    Ok(linker)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pool_keeps_memory_resident_and_scans_for_dirty_pages() {
        let pooled = Pooled::new(EngineSettings::of(&Default::default()), 1).unwrap();
        let pool = pooled.linker.engine().get_pooling_config().unwrap();
        assert!(pool.get_memory_keep_resident() > 0);
        assert_eq!(pool.get_pagemap_scan(), Enabled::Auto);
    }
}
