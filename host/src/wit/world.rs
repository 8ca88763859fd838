//! What a component exports and imports, with the types of each function.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use wasmtime::Engine;
use wasmtime::component::Component;
use wasmtime::component::types::{ComponentExtern, ComponentFunc, ComponentItem};

use super::resources::{Origin, ResourceKind, ResourceUse};
use super::shape::{Content, Kind, Shape, Shapes};
use super::{hooks, names, spelling};
use crate::compile::state;
use crate::limits::{self, MAX_FUNCTIONS};

pub struct World {
    /// If there are too many for the guest to be loaded, only some of them.
    pub exports: Vec<Arc<Signature>>,
    pub(super) shapes: Arc<Shapes>,
}

/// One exported or imported function.
pub struct Signature {
    pub interface: Option<Arc<str>>,
    pub function: Arc<str>,
    pub(super) parameters: Arc<Shape>,
    pub(super) result: Option<Arc<Shape>>,
}

/// An interface that a component imports, or a single function or type.
pub struct Import {
    pub name: Arc<str>,
    pub functions: Vec<Arc<Signature>>,
    /// Those that it declares, and does not take from another.
    pub resources: Vec<Arc<ResourceKind>>,
    /// What it is or holds, if that is something that no handle can stand for.
    pub unbindable: Option<&'static str>,
}

impl World {
    pub fn of(component: &Component) -> Self {
        let (engine, ty) = (component.engine(), component.component_type());
        let (mut names, mut kinds) = (Names::default(), HashMap::new());
        let imports = ty.imports(engine).map(|import| (true, import));
        let own_exports = || ty.exports(engine).filter(|(name, _)| !state::is_reserved(name));
        for (is_import, (name, outer)) in imports.chain(own_exports().map(|it| (false, it))) {
            for (interface, name, item) in members(engine, name, &outer) {
                let ComponentItem::Resource(resource) = item else { continue };
                let number = kinds.len() as u32;
                kinds.entry(Shapes::key(&resource)).or_insert_with(|| {
                    let is_hosts = |name| names::is_wasi(name) || names::is_contract(name);
                    let origin = match is_import {
                        true if interface.is_some_and(is_hosts) => Origin::Host,
                        true => Origin::Imported,
                        false => Origin::Exported,
                    };
                    let interface = interface.map(|name| names.share(name));
                    Arc::new(ResourceKind { number, name: names.share(name), interface, origin })
                });
            }
        }
        let shapes = Arc::new(Shapes::new(ty.instance_type().types.clone(), kinds));
        let mut reader = Reader { names, shapes: &shapes, count: 0 };
        let mut exports = Vec::new();
        for (name, outer) in own_exports() {
            for (interface, name, item) in members(engine, name, &outer) {
                if let ComponentItem::ComponentFunc(function) = item {
                    exports.extend(reader.signature(interface, name, &function));
                }
            }
        }
        Self { exports, shapes }
    }

    /// `component` is the one that this is the world of. An error says what is wrong with it.
    pub fn imports(&self, component: &Component) -> Result<Vec<Import>, String> {
        let (engine, ty) = (component.engine(), component.component_type());
        let mut reader = Reader { names: Names::default(), shapes: &self.shapes, count: 0 };
        let mut declared = HashSet::new();
        let too_many = || format!("it imports more than {MAX_FUNCTIONS} functions: split it");
        let import = |(name, outer): (&str, ComponentExtern<'_>)| {
            let (functions, resources, unbindable) = Default::default();
            let mut import = Import { name: name.into(), functions, resources, unbindable };
            for (interface, name, item) in members(engine, name, &outer) {
                match item {
                    ComponentItem::ComponentFunc(function) => import
                        .functions
                        .push(reader.signature(interface, name, &function).ok_or_else(too_many)?),
                    ComponentItem::Resource(resource) => {
                        let kind = self.shapes.kind(&resource);
                        import.resources.extend(kind.filter(|kind| declared.insert(kind.number)));
                    }
                    ComponentItem::Type(_) => {}
                    ComponentItem::Module(_) | ComponentItem::CoreFunc(_) => {
                        import.unbindable = Some("a core module");
                    }
                    ComponentItem::Component(_) => import.unbindable = Some("a component"),
                    ComponentItem::ComponentInstance(_) => {
                        import.unbindable = Some("an interface inside an interface");
                    }
                }
            }
            Ok(import)
        };
        ty.imports(engine).map(import).collect()
    }
}

/// What is in an interface, or else the item itself. Each comes with its interface and its name.
fn members<'a>(
    engine: &'a Engine,
    name: &'a str,
    outer: &'a ComponentExtern<'_>,
) -> Vec<(Option<&'a str>, &'a str, ComponentItem)> {
    match &outer.ty {
        ComponentItem::ComponentInstance(interface) => {
            interface.exports(engine).map(|(member, it)| (Some(name), member, it.ty)).collect()
        }
        item => vec![(None, name, item.clone())],
    }
}

/// Keeps each name once, since a small file can use a long one thousands of times.
#[derive(Default)]
struct Names(HashSet<Arc<str>>);

impl Names {
    fn share(&mut self, name: &str) -> Arc<str> {
        let name = self.0.get(name).cloned().unwrap_or_else(|| name.into());
        self.0.insert(name.clone());
        name
    }
}

struct Reader<'a> {
    names: Names,
    shapes: &'a Shapes,
    count: usize,
}

impl Reader<'_> {
    /// Gives `None` once it has given more than a guest may have.
    fn signature(
        &mut self,
        interface: Option<&str>,
        function: &str,
        ty: &ComponentFunc,
    ) -> Option<Arc<Signature>> {
        if self.count > MAX_FUNCTIONS {
            return None;
        }
        self.count += 1;
        let (parameters, results) = hooks::types_of(ty, &self.shapes.instance_type());
        Some(Arc::new(Signature {
            interface: interface.map(|name| self.names.share(name)),
            function: self.names.share(function),
            parameters: self.shapes.of_parameters(ty, parameters),
            result: self.shapes.of(results).only_field().cloned(),
        }))
    }
}

impl Signature {
    /// Such as `acme:app/api@1.0.0#render`.
    pub fn name(&self) -> String {
        let interface = self.interface.as_ref().map(|name| format!("{name}#")).unwrap_or_default();
        limits::clip(format!("{interface}{}", self.function), limits::MAX_NAME)
    }

    /// Its parameters and result, for people to read.
    pub fn text(&self) -> String {
        spelling::signature(&self.parameters, self.result.as_deref())
    }

    /// All that it may be called, in full and for short.
    pub fn names(&self) -> Vec<String> {
        let functions = [self.function.to_string(), names::dotted(&self.function)];
        let Some(interface) = &self.interface else { return functions.into() };
        let interfaces = names::of_interface(interface).into_iter();
        interfaces
            .flat_map(|interface| functions.iter().map(move |it| format!("{interface}#{it}")))
            .filter(|name| name.len() <= limits::MAX_NAME)
            .collect()
    }

    /// The resource whose method it is, and its name there.
    pub fn as_method(&self) -> Option<(&ResourceKind, &str)> {
        let (_, name) = self.function.strip_prefix("[method]")?.split_once('.')?;
        match &self.parameters.fields().first()?.shape.kind {
            Kind::Resource(ResourceUse { kind, .. }) => Some((kind, name)),
            _ => None,
        }
    }

    pub fn takes_resources(&self) -> bool {
        self.parameters.content > Content::Values
    }

    /// Whether it takes any that its own guest exports, and so must run where those are.
    pub fn takes_own_resources(&self) -> bool {
        self.parameters.content == Content::ExportedResources
    }

    pub fn has_resources(&self) -> bool {
        self.content() > Content::Values
    }

    /// Whether all that it takes and gives can cross the wall.
    pub fn can_cross(&self) -> bool {
        self.content() < Content::Opaque
    }

    fn content(&self) -> Content {
        self.result.iter().map(|result| result.content).fold(self.parameters.content, Ord::max)
    }
}
