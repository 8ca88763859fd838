//! Imports that the host does not provide, and the handles that they are bound to. It may use what
//! `instance` may, and that folder's store data.
//!
//! A [`Plan`] says what becomes of each imported function. It is made when a guest is loaded, by
//! [`matching`] the functions with the methods of its [`Binding`]s. A [`route`] then makes the calls.

mod matching;
mod route;

use std::collections::HashMap;
use std::sync::Arc;

use isolatch_core::unstable::Signature;
use isolatch_core::{Handle, err};
use route::{Route, Target};
use wasmtime::component::{Linker, LinkerInstance, ResourceType};

use super::data::StoreData;
use crate::compile::NEEDS_WASI_0_3;
use crate::limits;
use crate::wasi::replace::wasi;
use crate::wit::{self, Import, Origin, ResourceKind, names};

/// A handle that serves an interface or a function.
#[derive(Clone)]
pub struct Binding {
    /// The import's name, perhaps for short.
    pub import: String,
    pub target: Handle,
    pub methods: Vec<Signature>,
}

/// What is to be defined for one component, beyond what every guest gets.
#[derive(Default)]
pub struct Plan {
    /// One with no route traps.
    functions: Vec<(Arc<wit::Signature>, Option<Arc<Route>>)>,
    resources: Vec<Arc<ResourceKind>>,
}

impl Plan {
    /// An error says what is missing, and what to do about it.
    pub fn new(
        imports: Vec<Import>,
        linker: &Linker<StoreData>,
        bindings: &[Binding],
        trap_missing: bool,
    ) -> Result<Self, String> {
        let (mut plan, mut provided, mut missing) =
            (Self::default(), Provided::by(linker), Vec::new());
        for import in imports {
            if let Some(what) = import.unbindable {
                let name = &import.name;
                return Err(format!("it imports {what}, in `{name:.200}`: link that in"));
            }
            let mut is_unbound = false;
            for function in import.functions {
                let route = match matching::find(&function, bindings)? {
                    matching::Found::Resource(method) => Some(Route::Resource(method)),
                    matching::Found::Method(index, method) => {
                        Some(Route::Bound(Target::new(&function, bindings, index), method))
                    }
                    _ if provided.has(&function) => continue,
                    matching::Found::Unbound => {
                        is_unbound = true;
                        None
                    }
                    matching::Found::Lacking(why) => {
                        missing.push(format!("`{}` ({why})", function.name()));
                        None
                    }
                };
                plan.functions.push((function, route.map(Arc::new)));
            }
            missing.extend(is_unbound.then(|| format!("`{:.200}`", import.name)));
            plan.resources.extend(import.resources);
        }
        if missing.is_empty() || trap_missing { Ok(plan) } else { Err(advice(&missing)) }
    }

    /// The functions that go to handles.
    pub fn bound(&self) -> impl Iterator<Item = &wit::Signature> {
        self.functions.iter().filter(|(_, route)| route.is_some()).map(|(function, _)| &**function)
    }

    /// Gives a copy of `linker` that has all of the component's imports.
    pub fn added_to(&self, linker: &Linker<StoreData>) -> wasmtime::Result<Linker<StoreData>> {
        let mut linker = linker.clone();
        linker.allow_shadowing(false);
        for kind in &self.resources {
            let mut place = place(&mut linker, kind.interface.as_deref())?;
            let ty = ResourceType::host_dynamic(kind.number);
            let defined = place
                .resource(&kind.name, ty, |store, key| store.data().shared.take(key).map(drop));
            // One of the host's is there already, unless it is of a part of WASI that the host lacks.
            defined.or_else(|why| if kind.origin == Origin::Host { Ok(()) } else { Err(why) })?;
        }
        linker.allow_shadowing(true);
        for (function, route) in &self.functions {
            let mut place = place(&mut linker, function.interface.as_deref())?;
            let Some(route) = route.clone() else {
                let name = function.name();
                place.func_new(&function.function, move |_, _, _, _| {
                    Err(err!(Trap, "the guest called its import `{name}`, which is not bound")
                        .into())
                })?;
                continue;
            };
            wit::define(
                &mut place,
                function,
                Box::new(move |data, it| route.call(data.use_host(), it)),
            )?;
        }
        Ok(linker)
    }
}

/// Where an interface's items are defined. A guest's version of WASI resolves to the host's.
fn place<'a>(
    linker: &'a mut Linker<StoreData>,
    interface: Option<&str>,
) -> wasmtime::Result<LinkerInstance<'a, StoreData>> {
    match interface {
        Some(name) if names::is_wasi(name) => {
            linker.instance(&format!("{}@{}", names::unversioned(name), wasi!()))
        }
        Some(name) => linker.instance(name),
        None => Ok(linker.root()),
    }
}

/// Finds what a linker has. That tells only by refusing a second definition, so this has a copy.
pub struct Provided {
    linker: Linker<StoreData>,
    /// Asking defines the function, and a component may import two versions of it.
    answers: HashMap<(String, Arc<str>), bool>,
}

impl Provided {
    pub fn by(linker: &Linker<StoreData>) -> Self {
        let mut linker = linker.clone();
        linker.allow_shadowing(false);
        Self { linker, answers: HashMap::new() }
    }

    pub fn has(&mut self, wit::Signature { interface, function, .. }: &wit::Signature) -> bool {
        let Some(interface) = interface.as_deref().filter(|name| names::is_wasi(name)) else {
            return interface.as_deref().is_some_and(names::is_contract);
        };
        let name = limits::clip(names::unversioned(interface).to_owned(), limits::MAX_NAME);
        *self.answers.entry((name, function.clone())).or_insert_with(|| {
            let place = place(&mut self.linker, Some(interface));
            place.is_ok_and(|mut place| place.func_wrap(function, |_, (): ()| Ok(())).is_err())
        })
    }
}

fn advice(missing: &[String]) -> String {
    let list = limits::clip(missing.join(", "), limits::MAX_MESSAGE);
    let any = |start: &str, version| {
        missing.iter().any(|it| it.starts_with(start) && it.contains(version))
    };
    if any("`wasi:", "@0.3.") {
        return format!("{NEEDS_WASI_0_3} (it imports {list})");
    }
    let http = match !cfg!(feature = "http") && any("`wasi:http/", "@0.2.") {
        true => "For `wasi:http`, turn on the cargo feature `http` of `isolatch`. ",
        false => "",
    };
    format!(
        "nothing provides its import of {list}. {http}Bind each with `--import INTERFACE=FILE`, \
         under `[guests.NAME.imports]` or with `Source::import`, or remove the import. To load the \
         guest as it is, give `--trap-missing-imports` or set `grants.trap_missing_imports`"
    )
}
