//! One version of a guest, compiled and linked. It lasts until its last instance is gone.

use std::sync::{Arc, OnceLock};

use isolatch_core::unstable::{Payload, RawError, new};
use isolatch_core::{Error, ErrorKind, Result};
use tokio::sync::OwnedSemaphorePermit;
use wasmtime::Engine;
use wasmtime::component::{Component, ComponentExportIndex, InstancePre, Linker};

use super::budget::Budget;
use super::contract::Arguments;
use super::data::StoreData;
use super::engine::Engines;
use super::functions::Functions;
use super::limiter;
use crate::compile::{Compiled, Footprint, Wasm, inspect};
use crate::config::Policy;
use crate::limits;
use crate::limits::shares::{self, Held, Resource};
use crate::stats::Meters;
use crate::wasi::{Directories, GuestWasi, descriptors};
use crate::wit::{self, Signature};

/// Where `run` and `describe` are among the exports of a guest that speaks the contract.
pub const RUN: usize = 0;
pub const DESCRIBE: usize = 1;

/// For each memory of an instance in a slot of the pooling allocator.
const MAPPINGS_IN_SLOT: usize = 4;
/// For each memory of any other instance, with its stack.
const MAPPINGS_UNPOOLED: usize = 7;

pub struct Code {
    pub policy: Arc<Policy>,
    pub meters: Arc<Meters>,
    /// Kept for other nodes, which never take compiled code.
    pub wasm: Arc<Wasm>,
    pub functions: Functions,
    pub imports: Vec<String>,
    /// The exports of a component that does not speak the contract.
    pub(super) foreign: Option<Vec<Arc<Signature>>>,
    pub(super) footprint: Footprint,
    pub(super) wasi: Arc<GuestWasi>,
    pub(super) engines: Arc<Engines>,
    _images: Held,
    pooled: Option<Arc<Linked>>,
    /// Most guests never need this one, so it is made from the other on first use.
    unpooled: OnceLock<Result<Arc<Linked>, String>>,
}

/// The component as one engine runs it.
pub struct Linked {
    pub pre: InstancePre<StoreData>,
    pub exports: Vec<ComponentExportIndex>,
}

/// Which of wasmtime's allocators an instance is to come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Allocation {
    /// The pooling one, if that has room. It is for a call or a few.
    Pooled,
    /// For an instance that would keep one of that allocator's slots too long.
    OnDemand,
}

/// Room for one instance, held until after its store is dropped.
pub struct Reservation {
    pub linked: Arc<Linked>,
    _slot: Option<OwnedSemaphorePermit>,
    _mappings: Held,
    _address_space: Option<Held>,
}

impl Code {
    /// Gives it with no functions yet. An error says what is wrong with the component.
    pub(super) fn link(
        (wasm, compiled): (Arc<Wasm>, &Compiled),
        policy: Arc<Policy>,
        meters: Arc<Meters>,
        engines: Arc<Engines>,
        directories: Arc<Directories>,
    ) -> Result<Self, String> {
        let (code, footprint) = compiled.parts()?;
        limiter::check_fits(footprint, policy.limits.memory)?;
        let wasi = GuestWasi::new(policy.clone(), directories);
        // Each of the two engines makes its own.
        let images = descriptors::take(&wasi.shares, 2 * footprint.images as usize);
        let _images = images.map_err(|why| why.message().to_owned())?;

        let pooled = engines.pooled.as_ref().and_then(|pooled| {
            let component = deserialize(pooled.linker.engine(), code).ok()?;
            Some((&pooled.linker, component.resources_required().map(|_| component)?))
        });
        let fits = pooled.is_some();
        let (linker, component) = match pooled {
            Some(pooled) => pooled,
            None => (&engines.unpooled, deserialize(engines.unpooled.engine(), code)?),
        };

        let foreign = (!inspect::speaks_contract(&component)?).then(|| wit::signatures(&component));
        let linked = Linked::new(linker, &component, foreign.as_deref())?;
        component.resources_required().ok_or("it imports a core module: link that in")?;
        let mut imports = inspect::imports(&component);
        imports.retain(|name| name.starts_with("wasi:"));
        let (pooled, unpooled) =
            if fits { (Some(linked), OnceLock::new()) } else { (None, Ok(linked).into()) };
        let functions = Functions::default();
        Ok(Self {
            policy,
            meters,
            wasm,
            functions,
            imports,
            foreign,
            footprint,
            wasi,
            engines,
            _images,
            pooled,
            unpooled,
        })
    }

    /// Checks a function's arguments, as far as that needs no instance.
    pub fn check(&self, function: usize, arguments: Payload) -> Result<Arguments> {
        let limits = &self.policy.limits;
        let Some(exports) = &self.foreign else {
            limits::check(&arguments, "the arguments", limits)?;
            return Ok(Arguments::Contract(arguments));
        };
        Ok(Arguments::Foreign(wit::Arguments::new(&exports[function], arguments, limits)?.into()))
    }

    /// What a call gets unless its caller tightens it.
    pub fn budget(&self) -> Budget {
        Budget::new(&self.policy.limits)
    }

    /// Whether a call with this budget can share instances with others.
    pub fn is_standard(&self, budget: &Budget) -> bool {
        budget.memory == self.policy.limits.memory
    }

    /// Puts a call to this guest on the error's path.
    pub fn locate(&self, error: Error, function: &str) -> Error {
        let function = limits::clip(function.to_owned(), limits::MAX_NAME);
        error.within(new::call_frame(self.policy.guest.to_string(), function))
    }

    pub(super) fn reserve(
        &self,
        allocation: Allocation,
        asked_by_guest: bool,
    ) -> Result<Reservation> {
        let Footprint { memories, tables, .. } = self.footprint;
        let pooled = self.pooled.as_ref().filter(|_| allocation == Allocation::Pooled);
        let pooled = pooled.zip(self.engines.pooled.as_ref());
        let claim = pooled.and_then(|(linked, pool)| Some((linked, pool.claim(memories, tables)?)));
        let memories = memories.max(1) as usize;
        if let Some((linked, slot)) = claim {
            let _mappings = Held::by_host(Resource::Mappings, memories * MAPPINGS_IN_SLOT)?;
            let linked = linked.clone();
            return Ok(Reservation { linked, _slot: Some(slot), _mappings, _address_space: None });
        }
        let share = shares::share_for_instances(memories, asked_by_guest);
        let settings = self.engines.settings;
        let bytes = memories * settings.address_space_of_memory() + settings.native_stack();
        let (linked, shares) = (self.unpooled()?, &self.wasi.shares);
        let _mappings = shares.take(Resource::Mappings, memories * MAPPINGS_UNPOOLED, share)?;
        let _address_space = Some(shares.take(Resource::AddressSpace, bytes, share)?);
        Ok(Reservation { linked, _slot: None, _mappings, _address_space })
    }

    fn unpooled(&self) -> Result<Arc<Linked>> {
        let linked = self.unpooled.get_or_init(|| {
            let pooled = self.pooled.as_ref().expect("it is linked one way or the other");
            let code = pooled.pre.component().serialize().map_err(|why| format!("{why:#}"))?;
            let linker = &self.engines.unpooled;
            Linked::new(linker, &deserialize(linker.engine(), &code)?, self.foreign.as_deref())
        });
        linked.clone().map_err(|why| Error::new(ErrorKind::Load, why))
    }
}

impl Linked {
    fn new(
        linker: &Linker<StoreData>,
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
fn deserialize(engine: &Engine, code: &[u8]) -> Result<Component, String> {
    // SAFETY: wasmtime made these bytes, either in this process or in one that left them, with a
    // checksum, in a directory that only this user can write to.
    unsafe { Component::deserialize(engine, code) }.map_err(|why| format!("{why:#}"))
}
