//! One version of a guest, compiled and linked. It lasts until its last instance is gone.

use std::sync::{Arc, OnceLock};

use isolatch_core::unstable::{Payload, RawError, new};
use isolatch_core::{Error, ErrorKind, Result};
use tokio::sync::OwnedSemaphorePermit;
use wasmtime::component::Linker;

use super::budget::Budget;
use super::contract::Arguments;
use super::data::StoreData;
use super::engine::{Engines, Rewindable};
use super::functions::{Functions, Role};
use super::imports::{Binding, Plan};
use super::limiter;
use super::linked::{Linked, deserialize, pre_instantiate, standard_exports};
use super::rewinding::{Rewinding, StartState};
use super::runtime::Runtime;
use crate::compile::{Compiled, Footprint, Wasm, inspect};
use crate::config::Policy;
use crate::limits;
use crate::limits::shares::{self, Held, Resource};
use crate::script::Script;
use crate::stats::{Discard, Meters};
use crate::wasi::{Directories, GuestWasi, descriptors};
use crate::wit::{self, Object, World};

/// For each memory of an instance in a slot of the pooling allocator.
const MAPPINGS_IN_SLOT: usize = 4;
/// For each memory of any other instance, with its stack.
const MAPPINGS_UNPOOLED: usize = 7;
/// The same with the pages that a rewound instance keeps past its end, and the zeros after its image.
const MAPPINGS_REWINDABLE: usize = 9;

pub struct Code {
    pub policy: Arc<Policy>,
    pub meters: Arc<Meters>,
    /// Kept for other nodes, which never take compiled code.
    pub wasm: Arc<Wasm>,
    pub functions: Functions,
    pub imports: Vec<String>,
    pub bindings: Vec<Binding>,
    /// Set if the component is a language's runtime: what that is to run.
    pub script: Option<Script>,
    pub(super) speaks_contract: bool,
    /// `None` for a guest that exports only the contract, and imports only what the host provides.
    pub(super) world: Option<World>,
    /// `None` if it needs nothing more than every guest gets.
    plan: Option<Plan>,
    pub(super) footprint: Footprint,
    pub(super) wasi: Arc<GuestWasi>,
    pub(super) engines: Arc<Engines>,
    _images: Held,
    pooled: Option<Arc<Linked>>,
    /// Most guests never need this one, so it is made from the other on first use.
    unpooled: OnceLock<Result<Arc<Linked>, String>>,
    /// `None` unless the config asks for rewinding or a snapshot, and the guest suits that.
    pub(super) rewinding: Option<Arc<Rewinding>>,
}

/// Which of wasmtime's allocators an instance is to come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Allocation {
    /// The one whose instances can be rewound, if the guest suits that and there is room.
    Rewindable,
    /// The pooling one, if that has room. It is for a call or a few.
    Pooled,
    /// For an instance that would keep one of that allocator's slots too long.
    OnDemand,
}

/// Room for one instance, held until after its store is dropped.
pub struct Reservation {
    pub linked: Arc<Linked>,
    /// Set if the instance is of that engine.
    pub(super) rewinding: Option<Arc<Rewinding>>,
    _slot: Option<OwnedSemaphorePermit>,
    _mappings: Held,
    _address_space: Option<Held>,
}

impl Code {
    /// Gives it with no functions yet. An error says what is wrong with the component.
    pub(super) fn link(
        (wasm, compiled): (Arc<Wasm>, &Compiled),
        bindings: Vec<Binding>,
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

        let speaks_contract = inspect::speaks_contract(&component)?;
        let pre = bindings.is_empty().then(|| linker.instantiate_pre(&component).ok()).flatten();
        let is_plain =
            speaks_contract && pre.is_some() && standard_exports(&component) == [None; 2];
        let world = (!is_plain).then(|| World::of(&component));
        let plan = world.as_ref().filter(|_| pre.is_none()).map(|world| {
            let trap_missing = policy.grants.trap_missing_imports;
            Plan::new(world.imports(&component)?, linker, &bindings, trap_missing)
        });
        let plan = plan.transpose()?;
        let pre = pre.map_or_else(|| pre_instantiate(linker, &component, plan.as_ref()), Ok)?;
        let linked = Linked::new(pre, world.as_ref().filter(|_| !speaks_contract))?;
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
            bindings,
            script: None,
            speaks_contract,
            world,
            plan,
            footprint,
            wasi,
            engines,
            _images,
            pooled,
            unpooled,
            rewinding: None,
        })
    }

    /// The same for a script. Its runtime is linked already, and only for the rewindable engine.
    pub(super) fn of_script(
        Runtime { linked, footprint, engines }: &Runtime,
        (wasm, script): (Arc<Wasm>, Script),
        mut policy: Policy,
        meters: Arc<Meters>,
        directories: Arc<Directories>,
    ) -> Result<Self, String> {
        if policy.pool.init.is_some() {
            return Err("`pool.init` does not suit it: its top level is its init function".into());
        }
        limiter::check_fits(*footprint, policy.limits.memory)?;
        policy.pool.snapshot = !script.is_program;
        let rewinding = policy.pool.snapshot.then(|| {
            Rewinding::new(engines, (&policy, footprint), true, |_| Ok(linked.clone()))
                .map(Arc::new)
        });
        let policy = Arc::new(policy);
        let wasi = GuestWasi::new(policy.clone(), directories);
        let _images = descriptors::take(&wasi.shares, 0).map_err(|why| why.message().to_owned())?;
        let mut imports = inspect::imports(linked.pre.component());
        imports.retain(|name| name.starts_with("wasi:"));
        Ok(Self {
            policy,
            meters,
            wasm,
            functions: Functions::of_script(Vec::new())?,
            imports,
            bindings: Vec::new(),
            script: Some(script),
            speaks_contract: true,
            world: None,
            plan: None,
            footprint: *footprint,
            wasi,
            engines: engines.clone(),
            _images,
            pooled: None,
            unpooled: Ok(linked.clone()).into(),
            rewinding: rewinding.transpose()?,
        })
    }

    /// The world of a component that is called by its own exports.
    pub(super) fn foreign(&self) -> Option<&World> {
        self.world.as_ref().filter(|_| !self.speaks_contract)
    }

    /// Takes the guest's functions, and adds those of the host's own that suit it.
    pub(super) fn set_functions(&mut self, mut functions: Functions) -> Result<(), String> {
        if let Some(name) = &self.policy.pool.init {
            functions
                .set_init(name)
                .map_err(|why| format!("`pool.init` does not suit it: {why}"))?;
        }
        let linked = self.pooled.as_ref().or_else(|| self.unpooled.get()?.as_ref().ok());
        let Linked { command, http, .. } = &**linked.expect("it is linked one way or the other");
        let roles = [
            (Role::Command, command.is_some()),
            (Role::Http, http.is_some() && cfg!(feature = "http")),
            (Role::Isolate, !self.speaks_contract),
        ];
        roles.into_iter().filter(|(_, suits)| *suits).for_each(|(role, _)| functions.add(role));
        self.functions = functions;
        let checked = self.functions.init.map(|init| self.check(init, Payload::default()));
        let why = checked.and_then(Result::err).map(|why| why.message().to_owned());
        why.map_or(Ok(()), |why| Err(format!("its init function must take no arguments: {why}")))
    }

    /// Links it for the engine whose instances can be rewound, if the config calls for that.
    pub(super) fn link_rewindable(&mut self, compiled: &Compiled) -> Result<(), String> {
        let is_snapshot = self.policy.pool.snapshot && self.functions.init.is_some();
        if !is_snapshot && !self.rewinds() {
            return Ok(());
        }
        let link = |Rewindable { linker, shared }: &Rewindable| {
            let code =
                shared.adopt(compiled.parts()?.0.to_vec()).map_err(|why| format!("{why:#}"))?;
            self.link_with(linker, &code)
        };
        match Rewinding::new(&self.engines, (&self.policy, &self.footprint), is_snapshot, link) {
            Ok(rewinding) => self.rewinding = Some(Arc::new(rewinding)),
            Err(why) if is_snapshot => {
                return Err(format!("`pool.snapshot` cannot be used: {why}"));
            }
            Err(why) => {
                tracing::debug!(guest = &*self.policy.guest, "cannot rewind its instances: {why}")
            }
        }
        Ok(())
    }

    /// Whether the config asks for its instances to be rewound.
    pub fn rewinds(&self) -> bool {
        self.policy.pool.rewind && self.policy.pool.reuse == 1
    }

    /// Why none of them can be, if that is so.
    pub(super) fn obstacle_to_rewinding(&self) -> Option<Discard> {
        self.rewinding.as_ref().map_or(Some(Discard::Unsupported), |it| it.obstacle())
    }

    /// Whether its instances start from the state after its init function.
    pub fn has_snapshot(&self) -> bool {
        self.rewinding.as_ref().is_some_and(|rewinding| rewinding.is_snapshot)
    }

    pub(super) fn start_state(&self) -> Option<&StartState> {
        self.rewinding.as_ref()?.start.get()?.as_ref().ok()
    }

    /// Whether the call is a command's, which runs no init function, though the guest has one.
    pub fn skips_init(&self, arguments: &Arguments) -> bool {
        self.functions.init.is_some() && matches!(arguments, Arguments::Command(_))
    }

    /// Checks a function's arguments, as far as that needs no instance.
    #[inline]
    pub fn check(&self, function: usize, arguments: Payload) -> Result<Arguments> {
        let role = self.functions[function].role;
        if role == Role::Function && !self.speaks_contract {
            return self.check_export(function, None, arguments);
        }
        limits::check(&arguments, "the arguments", &self.policy.limits)?;
        Ok(match role {
            Role::Isolate => Arguments::Isolate,
            Role::Command => Arguments::Command(arguments.into_result()?),
            #[cfg(feature = "http")]
            Role::Http => Arguments::Http(crate::wasi::Exchange::take(arguments)?),
            _ => Arguments::Contract(arguments),
        })
    }

    /// The same for a component's own export, which with a `receiver` is that object's method.
    pub(super) fn check_export(
        &self,
        function: usize,
        receiver: Option<(u64, Object)>,
        arguments: Payload,
    ) -> Result<Arguments> {
        let export = &self.foreign().expect("only such a guest has exports").exports[function];
        wit::Arguments::new(export, receiver, arguments, &self.policy.limits)
            .map(Arguments::Foreign)
    }

    /// The full name of the function that a call means, if that takes the guest's own resources.
    pub fn taking_resources(&self, function: &str) -> Option<&str> {
        let (world, index) = (self.foreign()?, self.functions.position(function)?);
        world.exports.get(index)?.takes_own_resources().then(|| self.functions[index].name())
    }

    /// The name and the type of each import that goes to a handle.
    pub fn bound_imports(&self) -> impl Iterator<Item = (String, String)> {
        self.plan.iter().flat_map(Plan::bound).map(|import| (import.name(), import.text()))
    }

    pub(super) fn has_bound_imports(&self) -> bool {
        !self.bindings.is_empty()
    }

    /// What a call gets unless its caller tightens it.
    #[inline]
    pub fn budget(&self) -> Budget {
        Budget::new(&self.policy.limits)
    }

    /// Whether a call with this budget can share instances with others.
    pub fn is_standard(&self, budget: &Budget) -> bool {
        budget.memory == self.policy.limits.memory
    }

    /// Puts a call to this guest on the error's path.
    pub fn locate(&self, error: Error, function: &str) -> Error {
        let function = limits::clip(Role::show(function).to_owned(), limits::MAX_NAME);
        error.within(new::call_frame(self.policy.guest.to_string(), function))
    }

    pub(super) fn reserve(
        &self,
        allocation: Allocation,
        asked_by_guest: bool,
    ) -> Result<Reservation> {
        let Footprint { memories, tables, .. } = self.footprint;
        let rewinding = self.rewinding.as_ref().filter(|it| it.obstacle().is_none());
        if let Some(rewinding) = rewinding.filter(|_| allocation == Allocation::Rewindable) {
            let room = self.reserve_unpooled(
                rewinding.linked.clone(),
                MAPPINGS_REWINDABLE,
                asked_by_guest,
            );
            if room.is_ok() || rewinding.is_snapshot {
                return Ok(Reservation { rewinding: Some(rewinding.clone()), ..room? });
            }
        }
        let pooled = self.pooled.as_ref().filter(|_| allocation != Allocation::OnDemand);
        let pooled = pooled.zip(self.engines.pooled.as_ref());
        let claim = pooled.and_then(|(linked, pool)| Some((linked, pool.claim(memories, tables)?)));
        let Some((linked, slot)) = claim else {
            return self.reserve_unpooled(self.unpooled()?, MAPPINGS_UNPOOLED, asked_by_guest);
        };
        let _mappings =
            Held::by_host(Resource::Mappings, memories.max(1) as usize * MAPPINGS_IN_SLOT)?;
        let (linked, _slot) = (linked.clone(), Some(slot));
        Ok(Reservation { linked, rewinding: None, _slot, _mappings, _address_space: None })
    }

    /// Whether the guest's share has room for a spawned worker's instance.
    pub fn has_room_for_worker(&self, budget: &Budget) -> bool {
        let allocation =
            if self.has_snapshot() { Allocation::Rewindable } else { Allocation::OnDemand };
        self.reserve(allocation, budget.is_nested).is_ok()
    }

    fn reserve_unpooled(
        &self,
        linked: Arc<Linked>,
        mappings: usize,
        asked_by_guest: bool,
    ) -> Result<Reservation> {
        let memories = self.footprint.memories.max(1) as usize;
        let share = shares::share_for_instances(memories, asked_by_guest);
        let settings = self.engines.settings;
        let bytes = memories * settings.address_space_of_memory() + settings.native_stack();
        let shares = &self.wasi.shares;
        let _mappings = shares.take(Resource::Mappings, memories * mappings, share)?;
        let _address_space = Some(shares.take(Resource::AddressSpace, bytes, share)?);
        Ok(Reservation { linked, rewinding: None, _slot: None, _mappings, _address_space })
    }

    fn unpooled(&self) -> Result<Arc<Linked>> {
        let linked = self.unpooled.get_or_init(|| {
            let pooled = self.pooled.as_ref().expect("it is linked one way or the other");
            let code = pooled.pre.component().serialize().map_err(|why| format!("{why:#}"))?;
            self.link_with(&self.engines.unpooled, &code)
        });
        linked.clone().map_err(|why| Error::new(ErrorKind::Load, why))
    }

    fn link_with(&self, linker: &Linker<StoreData>, code: &[u8]) -> Result<Arc<Linked>, String> {
        let component = deserialize(linker.engine(), code)?;
        Linked::new(pre_instantiate(linker, &component, self.plan.as_ref())?, self.foreign())
    }
}
