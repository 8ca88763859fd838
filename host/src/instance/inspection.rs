//! What a component offers and asks for, whether or not it could be loaded.

use wasmtime::component::{Component, Linker};

use super::data::StoreData;
use super::functions::Function;
use super::imports::Provided;
use crate::wit::{World, names};

/// What [`Host::inspect`](crate::Host::inspect) finds in a component.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Inspection {
    /// The functions that can be called.
    pub functions: Vec<Function>,
    /// The methods of its [durable workers](crate::Guest::durable), each named `CLASS.METHOD`.
    pub durable_methods: Vec<Function>,
    /// All that it imports, but for Isolatch's own contract.
    pub imports: Vec<Import>,
}

/// An interface or a function that a component imports. The guest wrote its names.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Import {
    /// Such as `wasi:cli/stdout@0.2.6`.
    pub name: String,
    /// Whether the host has all of it. If not, it must be [bound](crate::Source::import).
    pub is_provided: bool,
    /// Those of its functions that the host does not have.
    pub missing: Vec<Function>,
}

/// An error says what is wrong with the component.
pub fn imports(
    component: &Component,
    world: &World,
    linker: &Linker<StoreData>,
) -> Result<Vec<Import>, String> {
    let mut provided = Provided::by(linker);
    let imports = world.imports(component)?.into_iter().filter(|it| !names::is_contract(&it.name));
    let imports = imports.map(|import| {
        let missing = import.functions.iter().filter(|function| !provided.has(function));
        let missing: Vec<_> = missing.map(|function| Function::of(function)).collect();
        let is_provided = missing.is_empty() && import.unbindable.is_none();
        Import { name: import.name.to_string(), is_provided, missing }
    });
    Ok(imports.collect())
}
