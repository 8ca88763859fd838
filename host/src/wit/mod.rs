//! Calls components that were built without the SDK, through their own WIT exports. It may use
//! `config`, `limits` and `threads`.
//!
//! Wasmtime's dynamic values spend dozens of bytes on each byte of a `list<u8>`. So values go
//! straight between CBOR and the guest's memory instead, with nothing built in between.
//!
//! A [`Signature`] holds the [`shape`] of each type. [`arguments`] are read as [`items`] and
//! [`lower`]ed, the result is [`lift`]ed, and [`abi`] has wasmtime do both. Each conversion keeps a
//! [`pace`], and between slices suspends the store's [`fiber`].

mod abi;
mod arguments;
mod fiber;
mod items;
mod lift;
mod lower;
mod pace;
mod shape;
mod spelling;
mod text;

use std::collections::HashSet;
use std::sync::Arc;

pub use abi::call;
pub use arguments::Arguments;
pub use fiber::HostFuncs;
use shape::{Shape, Shapes};
use wasmtime::component::Component;
use wasmtime::component::types::{ComponentFunc, ComponentItem};

use crate::limits::{self, MAX_FUNCTIONS};

/// One exported function.
pub struct Signature {
    pub interface: Option<Arc<str>>,
    pub function: Arc<str>,
    parameters: Arc<Shape>,
    result: Option<Arc<Shape>>,
}

/// Stops as soon as there are too many for the guest to be loaded.
pub fn signatures(component: &Component) -> Vec<Arc<Signature>> {
    let (engine, mut all) = (component.engine(), Signatures::default());
    for (name, export) in component.component_type().exports(engine) {
        match export.ty {
            ComponentItem::ComponentFunc(ty) => all.add(None, name, &ty),
            ComponentItem::ComponentInstance(interface) => {
                for (function, export) in interface.exports(engine) {
                    if let ComponentItem::ComponentFunc(ty) = export.ty {
                        all.add(Some(name), function, &ty);
                    }
                }
            }
            _ => {}
        }
    }
    all.found
}

/// Signatures that share their names and types, as the component's exports do.
#[derive(Default)]
struct Signatures {
    found: Vec<Arc<Signature>>,
    names: HashSet<Arc<str>>,
    shapes: Shapes,
}

impl Signatures {
    fn add(&mut self, interface: Option<&str>, function: &str, ty: &ComponentFunc) {
        if self.found.len() <= MAX_FUNCTIONS {
            let signature = Signature {
                interface: interface.map(|name| self.name(name)),
                function: self.name(function),
                parameters: self.shapes.of_parameters(ty),
                result: ty.results().next().map(|ty| self.shapes.of(&ty)),
            };
            self.found.push(Arc::new(signature));
        }
    }

    fn name(&mut self, name: &str) -> Arc<str> {
        let name = self.names.get(name).cloned().unwrap_or_else(|| name.into());
        self.names.insert(name.clone());
        name
    }
}

impl Signature {
    /// Its name, and its parameters and result as text.
    pub fn describe(&self) -> (String, String) {
        let interface = self.interface.as_ref().map(|name| format!("{name}#")).unwrap_or_default();
        let name = limits::clip(format!("{interface}{}", self.function), limits::MAX_NAME);
        (name, spelling::signature(&self.parameters, self.result.as_deref()))
    }

    /// Its name without the interface's version, and without the package too.
    pub fn short_names(&self) -> impl Iterator<Item = String> {
        let unversioned = self.interface.as_deref().and_then(|name| name.split('@').next());
        let bare = unversioned.and_then(|name| name.rsplit('/').next());
        unversioned
            .into_iter()
            .chain(bare)
            .map(|interface| format!("{interface}#{}", self.function))
            .filter(|name| name.len() <= limits::MAX_NAME)
    }
}

/// Makes room for `more` bytes in a buffer that will hold at most about `most`. It grows by a
/// quarter, since doubling would leave as much unused as a large value takes.
fn reserve(buffer: &mut Vec<u8>, more: usize, most: usize) {
    const LEAST: usize = 64;
    if buffer.capacity() - buffer.len() < more {
        let step = LEAST.max(buffer.len() / 4).min(most.saturating_sub(buffer.len()));
        buffer.reserve_exact(more.max(step));
    }
}
