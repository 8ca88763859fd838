//! A component with its imports linked and its exports found, for one engine.

use std::sync::Arc;

use wasmtime::Engine;
use wasmtime::component::{Component, ComponentExportIndex, InstancePre, Linker};

use super::data::StoreData;
use super::imports::Plan;
use crate::compile::inspect;
use crate::wit::World;

/// Where `run` and `describe` are among the exports of a guest that speaks the contract.
pub const RUN: usize = 0;
pub const DESCRIBE: usize = 1;

/// The component as one engine runs it.
pub struct Linked {
    pub pre: InstancePre<StoreData>,
    /// The contract's, or else one for each of the guest's functions.
    pub exports: Vec<ComponentExportIndex>,
    /// The `run` of `wasi:cli/run`.
    pub command: Option<ComponentExportIndex>,
    /// The `handle` of `wasi:http/incoming-handler`.
    pub http: Option<ComponentExportIndex>,
}

impl Linked {
    /// `foreign` is the world of a component that does not speak the contract.
    pub fn new(pre: InstancePre<StoreData>, foreign: Option<&World>) -> Result<Arc<Self>, String> {
        let find = |interface: Option<&str>, function: &str| {
            export(pre.component(), interface, function)
                .ok_or_else(|| format!("it lacks `{function}`, which the WIT contract requires"))
        };
        let contract = inspect::contract_interface("isolate");
        let exports: Result<_, _> = match foreign {
            Some(World { exports, .. }) => {
                exports.iter().map(|one| find(one.interface.as_deref(), &one.function)).collect()
            }
            None => {
                ["run", "describe"].into_iter().map(|name| find(Some(&contract), name)).collect()
            }
        };
        let [command, http] = standard_exports(pre.component());
        Ok(Arc::new(Self { exports: exports?, pre, command, http }))
    }
}

pub fn pre_instantiate(
    linker: &Linker<StoreData>,
    component: &Component,
    plan: Option<&Plan>,
) -> Result<InstancePre<StoreData>, String> {
    let pre = match plan {
        Some(plan) => plan.added_to(linker).and_then(|linker| linker.instantiate_pre(component)),
        None => linker.instantiate_pre(component),
    };
    pre.map_err(|why| format!("its imports do not fit what the host has for them: {why:#}"))
}

fn export(
    component: &Component,
    interface: Option<&str>,
    function: &str,
) -> Option<ComponentExportIndex> {
    match interface {
        Some(name) => {
            component.get_export_index(Some(&component.get_export_index(None, name)?), function)
        }
        None => component.get_export_index(None, function),
    }
}

/// Those of a command and of an HTTP handler, in any version of WASI 0.2.
pub fn standard_exports(component: &Component) -> [Option<ComponentExportIndex>; 2] {
    [("wasi:cli/run@0.2.0", "run"), ("wasi:http/incoming-handler@0.2.0", "handle")]
        .map(|(interface, function)| export(component, Some(interface), function))
}

#[expect(unsafe_code, reason = "native code cannot be checked")]
pub fn deserialize(engine: &Engine, code: &[u8]) -> Result<Component, String> {
    // SAFETY: wasmtime made these bytes, either in this process or in one that left them, with a
    // checksum, in a directory that only this user can write to.
    unsafe { Component::deserialize(engine, code) }.map_err(|why| format!("{why:#}"))
}
