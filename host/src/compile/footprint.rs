//! What one instance of a component costs the host, found without making one.
//!
//! A component is a small program that instantiates modules and other components, each any number of
//! times. This follows that program, and tracks only which of those each index and name stands for.

use std::collections::HashMap;
use std::ops::AddAssign;

use wasmparser::{
    ComponentAlias, ComponentExternalKind as Kind, ComponentInstance, ComponentOuterAliasKind,
    ComponentTypeRef, Instance, Payload, Result, SectionLimited,
};

use super::effort::{Bound, Effort, FUNCTION, ITEM};

/// What wasmtime keeps for each of these in an instance, rounded up.
pub mod bytes {
    pub const CORE_INSTANCE: u64 = 512;
    pub const IMPORT: u64 = 64;
    pub const GLOBAL: u64 = 16;
    pub const FUNCTION_REFERENCE: u64 = 32;
    pub const SEGMENT: u64 = 32;
    pub const PASSIVE_ELEMENT: u64 = 16;
    pub const TABLE_ELEMENT: u64 = 8;
    pub const MEMORY_OR_TABLE: u64 = 256;
    /// A lowered function, a resource type or a nested instance.
    pub const COMPONENT_ITEM: u64 = 128;
}

/// How deeply instances may be made within instances. Types may nest no deeper either.
const MAX_DEPTH: usize = 100;

#[derive(Clone, Copy, Default)]
pub struct Footprint {
    /// The bytes of contexts, globals, function references and segments.
    pub overhead: u64,
    /// The bytes with which its memories and tables start.
    pub initial: u64,
    pub core_instances: u64,
    /// A heap for exceptions is one of them.
    pub memories: u64,
    /// Those of them that have 64-bit addresses.
    pub memories_64: u64,
    pub tables: u64,
    /// Those that it defines.
    pub resource_types: u64,
    /// Memories that start from an image. Each image is an open file, which all instances share.
    pub images: u64,
}

impl Footprint {
    /// That of a memory or a table.
    pub(super) fn storage(initial: u64) -> Self {
        Self { overhead: bytes::MEMORY_OR_TABLE, initial, ..Self::default() }
    }

    fn fields(&mut self) -> [&mut u64; 8] {
        let Self {
            overhead,
            initial,
            core_instances,
            memories,
            memories_64,
            tables,
            resource_types,
            images,
        } = self;
        [overhead, initial, core_instances, memories, memories_64, tables, resource_types, images]
    }

    pub(super) fn to_bytes(mut self) -> Vec<u8> {
        self.fields().into_iter().flat_map(|field| field.to_le_bytes()).collect()
    }

    pub(super) fn from_bytes(bytes: &[u8; size_of::<Self>()]) -> Self {
        let mut footprint = Self::default();
        for (field, bytes) in footprint.fields().into_iter().zip(bytes.as_chunks().0) {
            *field = u64::from_le_bytes(*bytes);
        }
        footprint
    }
}

impl AddAssign for Footprint {
    fn add_assign(&mut self, mut other: Self) {
        for (field, more) in self.fields().into_iter().zip(other.fields()) {
            *field = field.saturating_add(*more);
        }
    }
}

/// What one component does when it is instantiated.
#[derive(Default)]
pub struct Definition<'a> {
    steps: Vec<Step<'a>>,
    /// For each instance, apart from those inside it.
    effort: Effort,
    overhead: u64,
    resource_types: u64,
}

type Named<'a> = Vec<(&'a str, Kind, u32)>;

enum Step<'a> {
    /// With its place among all of the file's modules.
    DefineModule(usize),
    DefineComponent(usize),
    Import(&'a str, Kind),
    Export(&'a str, Kind, u32),
    AliasExport {
        instance: u32,
        name: &'a str,
        kind: Kind,
    },
    AliasOuter {
        count: u32,
        kind: Kind,
        index: u32,
    },
    InstantiateModule(u32),
    InstantiateComponent(u32, Named<'a>),
    Bundle(Named<'a>),
}

impl<'a> Definition<'a> {
    pub fn define_module(&mut self, place: usize) {
        self.step(Step::DefineModule(place), 0);
    }

    pub fn define_component(&mut self, place: usize) {
        self.step(Step::DefineComponent(place), 0);
    }

    pub fn add_effort(&mut self, effort: Effort) {
        self.effort += effort;
    }

    /// Takes in any other valid section.
    pub fn read(&mut self, payload: Payload<'a>) -> Result<()> {
        match payload {
            Payload::ComponentImportSection(imports) => each(imports, |import| {
                let kind = match import.ty {
                    ComponentTypeRef::Module(_) => Kind::Module,
                    ComponentTypeRef::Component(_) => Kind::Component,
                    ComponentTypeRef::Instance(_) => Kind::Instance,
                    _ => return self.effort += ITEM,
                };
                self.step(Step::Import(import.name.name, kind), 0);
            }),
            Payload::ComponentExportSection(exports) => each(exports, |export| {
                self.step(Step::Export(export.name.name, export.kind, export.index), 0);
            }),
            Payload::ComponentAliasSection(aliases) => each(aliases, |alias| self.alias(alias)),
            Payload::InstanceSection(instances) => each(instances, |instance| match instance {
                Instance::Instantiate { module_index, args } => {
                    self.step(Step::InstantiateModule(module_index), args.len());
                }
                Instance::FromExports(exports) => self.effort += ITEM * exports.len() as u64,
            }),
            Payload::ComponentInstanceSection(instances) => {
                each(instances, |instance| self.instance(instance))
            }
            Payload::ComponentCanonicalSection(functions) => {
                self.effort += FUNCTION * functions.count().into();
                self.overhead += bytes::COMPONENT_ITEM * u64::from(functions.count());
                Ok(())
            }
            Payload::ComponentTypeSection(types) => each(types, |ty| {
                self.effort += ITEM;
                if matches!(ty, wasmparser::ComponentType::Resource { .. }) {
                    self.resource_types += 1;
                    self.overhead += bytes::COMPONENT_ITEM;
                }
            }),
            _ => Ok(()),
        }
    }

    fn step(&mut self, step: Step<'a>, arguments: usize) {
        self.effort += ITEM * (1 + arguments as u64);
        self.steps.push(step);
    }

    fn alias(&mut self, alias: ComponentAlias<'a>) {
        use ComponentOuterAliasKind as Outer;

        let step = match alias {
            ComponentAlias::InstanceExport { kind, instance_index, name } => {
                Step::AliasExport { instance: instance_index, name, kind }
            }
            ComponentAlias::Outer { kind: Outer::CoreModule, count, index } => {
                Step::AliasOuter { count, kind: Kind::Module, index }
            }
            ComponentAlias::Outer { kind: Outer::Component, count, index } => {
                Step::AliasOuter { count, kind: Kind::Component, index }
            }
            _ => return self.effort += ITEM,
        };
        self.step(step, 0);
    }

    fn instance(&mut self, instance: ComponentInstance<'a>) {
        match instance {
            ComponentInstance::Instantiate { component_index, args } => {
                let named = args.iter().map(|it| (it.name, it.kind, it.index)).collect();
                self.overhead += bytes::COMPONENT_ITEM;
                self.step(Step::InstantiateComponent(component_index, named), args.len());
            }
            ComponentInstance::FromExports(exports) => {
                let named = exports.iter().map(|it| (it.name.name, it.kind, it.index)).collect();
                self.step(Step::Bundle(named), exports.len());
            }
        }
    }
}

fn each<'a, T: wasmparser::FromReader<'a>>(
    section: SectionLimited<'a, T>,
    mut take: impl FnMut(T),
) -> Result<()> {
    section.into_iter().try_for_each(|item| item.map(&mut take))
}

/// What an index or a name stands for.
#[derive(Clone, Copy)]
enum Item {
    Module(usize),
    Component {
        definition: usize,
        outer: usize,
    },
    Instance(usize),
    /// One from the host, or of a kind that makes no instances.
    Other,
}

type Items<'a> = HashMap<&'a str, Item>;

/// The indices of one component's instance.
#[derive(Default)]
struct Scope {
    /// That in which the component was defined.
    outer: usize,
    /// Modules, components and instances.
    spaces: [Vec<Item>; 3],
}

fn space(kind: Kind) -> Option<usize> {
    [Kind::Module, Kind::Component, Kind::Instance].iter().position(|&it| it == kind)
}

struct Instantiation<'a> {
    definitions: &'a [Definition<'a>],
    modules: Vec<(Footprint, u64)>,
    bound: Bound,
    scopes: Vec<Scope>,
    instances: Vec<Items<'a>>,
    footprint: Footprint,
    effort: Effort,
}

/// Follows the first of `definitions`, given each module's footprint and its count of imports. Gives
/// the whole footprint, and the effort for wasmtime to follow it too. An error completes "its instances would …".
pub fn measure(
    definitions: &[Definition<'_>],
    modules: Vec<(Footprint, u64)>,
    bound: Bound,
) -> Result<(Footprint, Effort), String> {
    let (scopes, instances, footprint, effort) = Default::default();
    let mut all =
        Instantiation { definitions, modules, bound, scopes, instances, footprint, effort };
    all.instantiate(0, 0, &Items::new(), 0)?;
    Ok((all.footprint, all.effort))
}

impl<'a> Instantiation<'a> {
    /// Gives the instance's exports.
    fn instantiate(
        &mut self,
        definition: usize,
        outer: usize,
        imports: &Items<'a>,
        depth: usize,
    ) -> Result<Items<'a>, String> {
        if depth > MAX_DEPTH {
            return Err(format!("nest more than {MAX_DEPTH} deep"));
        }
        let definition = &self.definitions[definition];
        self.footprint.overhead += definition.overhead;
        self.footprint.resource_types += definition.resource_types;
        self.effort += definition.effort + ITEM * (1 + depth as u64);
        self.bound.check(self.effort)?;

        let scope = self.scopes.len();
        self.scopes.push(Scope { outer, ..Scope::default() });
        let mut exports = Items::new();
        let find = |items: &Items<'_>, name| items.get(name).copied().unwrap_or(Item::Other);
        for step in &definition.steps {
            let (kind, item) = match *step {
                Step::DefineModule(module) => (Kind::Module, Item::Module(module)),
                Step::DefineComponent(definition) => {
                    (Kind::Component, Item::Component { definition, outer: scope })
                }
                Step::Import(name, kind) => (kind, find(imports, name)),
                Step::Export(name, kind, index) => {
                    (kind, *exports.entry(name).or_insert(self.get(scope, kind, index)))
                }
                Step::AliasExport { instance, name, kind } => {
                    match self.get(scope, Kind::Instance, instance) {
                        Item::Instance(instance) => (kind, find(&self.instances[instance], name)),
                        _ => (kind, Item::Other),
                    }
                }
                Step::AliasOuter { count, kind, index } => {
                    let outer = (0..count).fold(scope, |inner, _| self.scopes[inner].outer);
                    (kind, self.get(outer, kind, index))
                }
                Step::InstantiateModule(index) => {
                    self.instantiate_module(self.get(scope, Kind::Module, index));
                    continue;
                }
                Step::InstantiateComponent(index, ref arguments) => {
                    let arguments = self.resolve(scope, arguments);
                    let exports = match self.get(scope, Kind::Component, index) {
                        Item::Component { definition, outer } => {
                            self.instantiate(definition, outer, &arguments, depth + 1)?
                        }
                        _ => Items::new(),
                    };
                    (Kind::Instance, self.keep(exports))
                }
                Step::Bundle(ref items) => (Kind::Instance, self.keep(self.resolve(scope, items))),
            };
            if let Some(space) = space(kind) {
                self.scopes[scope].spaces[space].push(item);
            }
        }
        Ok(exports)
    }

    fn instantiate_module(&mut self, module: Item) {
        if let Item::Module(module) = module {
            let (footprint, imports) = &mut self.modules[module];
            self.footprint += *footprint;
            self.effort += ITEM * *imports;
            footprint.images = 0;
        }
    }

    fn get(&self, scope: usize, kind: Kind, index: u32) -> Item {
        let item = space(kind).and_then(|it| self.scopes[scope].spaces[it].get(index as usize));
        item.copied().unwrap_or(Item::Other)
    }

    fn resolve(&self, scope: usize, named: &Named<'a>) -> Items<'a> {
        named.iter().map(|&(name, kind, index)| (name, self.get(scope, kind, index))).collect()
    }

    fn keep(&mut self, exports: Items<'a>) -> Item {
        self.instances.push(exports);
        Item::Instance(self.instances.len() - 1)
    }
}
