//! A component, compiled and linked.

use std::sync::{Arc, OnceLock};

use isolatch_core::{Error, ErrorKind, Result};
use tokio::sync::OwnedSemaphorePermit;
use wasmtime::Engine;
use wasmtime::component::{Component, ComponentExportIndex, InstancePre, Linker};

use super::compile::{Compiled, Footprint, Profile};
use super::engine::Engines;
use super::foreign::Signature;
use super::shares::{self, Held, Resource, Shares};
use super::state::State;
use super::ticker::Clock;
use super::wasi::{Directories, IoThreads, descriptors};
use super::{Sandbox, foreign, inspect, limiter};
use crate::config::Policy;
use crate::meters::Meters;
use crate::source::Wasm;

/// Where `run` and `describe` are among the exports of a guest that speaks the contract.
pub const RUN: usize = 0;
pub const DESCRIBE: usize = 1;

/// For each memory of an instance in a slot of the pooling allocator.
const MAPPINGS_IN_SLOT: usize = 4;
/// For each memory of any other instance, with its stack.
const MAPPINGS_UNPOOLED: usize = 7;

pub struct Program {
    pub name: Arc<str>,
    pub policy: Policy,
    /// Kept for other nodes, which never take compiled code.
    pub wasm: Arc<Wasm>,
    pub meters: Arc<Meters>,
    pub imports: Vec<String>,
    pub directories: Arc<Directories>,
    /// The exports of a component that does not speak the contract.
    pub foreign: Option<Vec<Arc<Signature>>>,
    pub footprint: Footprint,
    pub shares: Arc<Shares>,
    pub io_threads: IoThreads,
    _images: Held,
    engines: Arc<Engines>,
    pooled: Option<Arc<Linked>>,
    /// Most guests never need this one, so it is made from the other on first use.
    unpooled: OnceLock<Result<Arc<Linked>, String>>,
}

/// A program as one engine runs it.
pub struct Linked {
    pub pre: InstancePre<State>,
    pub exports: Vec<ComponentExportIndex>,
}

/// How long an instance is expected to live.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stay {
    /// For a call or a few.
    Short,
    /// Too long to take one of the pooling allocator's slots.
    Long,
}

/// Room for one instance, held until after its store is dropped.
pub struct Berth {
    pub linked: Arc<Linked>,
    _slot: Option<OwnedSemaphorePermit>,
    _mappings: Held,
    _address_space: Option<Held>,
}

impl Program {
    /// An error says what is wrong with the component.
    pub async fn load(
        sandbox: &Sandbox,
        name: &str,
        policy: Policy,
        meters: Arc<Meters>,
        wasm: Arc<Wasm>,
    ) -> Result<Self, String> {
        let engines = sandbox.engines(&policy.limits).map_err(|why| why.message().to_owned())?;
        let engine = (engines.unpooled.engine(), engines.profile);
        let compiled =
            sandbox.compiler.native_code(name, &wasm.bytes, engine, &policy.limits).await?;
        let (name, directories) = (name.into(), sandbox.directories.clone());
        let link = move || Self::link(name, policy, meters, wasm, engines, directories, &compiled);
        sandbox.compiler.run(link).await
    }

    fn link(
        name: Arc<str>,
        policy: Policy,
        meters: Arc<Meters>,
        wasm: Arc<Wasm>,
        engines: Arc<Engines>,
        directories: Arc<Directories>,
        compiled: &Compiled,
    ) -> Result<Self, String> {
        let (code, footprint) = compiled.parts()?;
        limiter::check_fits(footprint, policy.limits.memory)?;
        let shares = Shares::new(&policy.limits);
        // Each of the two engines makes its own.
        let images = descriptors::take(&shares, 2 * footprint.images as usize);
        let _images = images.map_err(|why| why.message().to_owned())?;

        let pooled = engines.pooled.as_ref().and_then(|pooled| {
            let component = adopt(pooled.linker.engine(), code).ok()?;
            Some((&pooled.linker, component.resources_required().map(|_| component)?))
        });
        let fits = pooled.is_some();
        let (linker, component) = match pooled {
            Some(pooled) => pooled,
            None => (&engines.unpooled, adopt(engines.unpooled.engine(), code)?),
        };

        let foreign =
            (!inspect::speaks_contract(&component)?).then(|| foreign::signatures(&component));
        let linked = Linked::new(linker, &component, foreign.as_deref())?;
        component.resources_required().ok_or("it imports a core module: link that in")?;
        let mut imports = inspect::imports(&component);
        imports.retain(|name| name.starts_with("wasi:"));
        let (pooled, unpooled) =
            if fits { (Some(linked), OnceLock::new()) } else { (None, Ok(linked).into()) };
        Ok(Self {
            name,
            io_threads: IoThreads::new(&policy),
            policy,
            wasm,
            meters,
            imports,
            directories,
            foreign,
            engines,
            footprint,
            shares,
            _images,
            pooled,
            unpooled,
        })
    }

    pub fn clock(&self) -> &Clock {
        &self.engines.clock
    }

    pub fn profile(&self) -> Profile {
        self.engines.profile
    }

    pub fn berth(&self, stay: Stay, asked_by_guest: bool) -> Result<Berth> {
        let Footprint { memories, tables, .. } = self.footprint;
        let pooled =
            self.pooled.as_ref().zip(self.engines.pooled.as_ref()).filter(|_| stay == Stay::Short);
        let claim = pooled.and_then(|(linked, pool)| Some((linked, pool.claim(memories, tables)?)));
        let memories = memories.max(1) as usize;
        if let Some((linked, slot)) = claim {
            let _mappings = Held::by_host(Resource::Mappings, memories * MAPPINGS_IN_SLOT)?;
            let linked = linked.clone();
            return Ok(Berth { linked, _slot: Some(slot), _mappings, _address_space: None });
        }
        let share = shares::share_for_instances(memories, asked_by_guest);
        let profile = self.profile();
        let bytes = memories * profile.address_space_of_memory() + profile.native_stack();
        Ok(Berth {
            linked: self.unpooled()?,
            _slot: None,
            _mappings: self.shares.take(Resource::Mappings, memories * MAPPINGS_UNPOOLED, share)?,
            _address_space: Some(self.shares.take(Resource::AddressSpace, bytes, share)?),
        })
    }

    fn unpooled(&self) -> Result<Arc<Linked>> {
        let linked = self.unpooled.get_or_init(|| {
            let pooled = self.pooled.as_ref().expect("a program is linked one way or the other");
            let code = pooled.pre.component().serialize().map_err(|why| format!("{why:#}"))?;
            let linker = &self.engines.unpooled;
            Linked::new(linker, &adopt(linker.engine(), &code)?, self.foreign.as_deref())
        });
        linked.clone().map_err(|why| Error::new(ErrorKind::Load, why))
    }
}

impl Linked {
    fn new(
        linker: &Linker<State>,
        component: &Component,
        foreign: Option<&[Arc<Signature>]>,
    ) -> Result<Arc<Self>, String> {
        let pre = linker
            .instantiate_pre(component)
            .map_err(|why| inspect::unlinkable(component, &why))?;
        let find = |interface: Option<&str>, function: &str| {
            let interface = interface.and_then(|name| component.get_export_index(None, name));
            (component.get_export_index(interface.as_ref(), function))
                .ok_or_else(|| format!("it lacks `{function}`, which the WIT contract requires"))
        };
        let contract = inspect::contract_interface("isolate");
        let exports: Result<_, _> = match foreign {
            Some(all) => {
                all.iter().map(|one| find(one.interface.as_deref(), &one.function)).collect()
            }
            None => {
                ["run", "describe"].into_iter().map(|name| find(Some(&contract), name)).collect()
            }
        };
        Ok(Arc::new(Self { pre, exports: exports? }))
    }
}

#[expect(unsafe_code, reason = "native code cannot be checked")]
fn adopt(engine: &Engine, code: &[u8]) -> Result<Component, String> {
    // SAFETY: wasmtime made these bytes, either in this process or in one that left them, with a
    // checksum, in a directory that only this user can write to.
    unsafe { Component::deserialize(engine, code) }.map_err(|why| format!("{why:#}"))
}
