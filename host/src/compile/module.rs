//! What is learnt of one core module from its sections.

use std::ops::Range;

use wasmparser::{
    CompositeInnerType, ConstExpr, DataKind, ElementItems, ElementKind, ExternalKind,
    FuncToValidate, FunctionBody, KnownCustom, Name, NameSectionReader, Payload, TableInit,
    TypeRef, ValidatorResources, WasmFeatures,
};

use super::effort::{Effort, ITEM, signature};
use super::features;
use super::footprint::{Footprint, bytes};
use super::invalid::Refusal;
use super::startup::Startup;
use super::state::{self, Writes};

/// How much of a function's name a message shows.
const NAME_SHOWN: usize = 200;

#[derive(Default)]
pub struct Module<'a> {
    pub functions: Vec<Function<'a>>,
    pub imports: u64,
    pub imported_functions: u32,
    /// With those that it imports.
    pub globals: u32,
    imported_memories: u32,
    footprint: Footprint,
    effort: Effort,
    startup: Startup,
    /// The parameters and results of each type.
    arities: Vec<u64>,
    /// The same for each function, until a reference to it is seen.
    unreferenced: Vec<Option<u64>>,
    names: Option<NameSectionReader<'a>>,
}

pub struct Function<'a> {
    pub body: FunctionBody<'a>,
    pub context: FuncToValidate<ValidatorResources>,
    /// The offsets, in order, of the instructions before which it needs a check of the epoch.
    pub checks: Vec<u32>,
    pub(super) writes: Writes,
}

impl<'a> Module<'a> {
    pub fn new() -> Self {
        let footprint =
            Footprint { overhead: bytes::CORE_INSTANCE, core_instances: 1, ..Footprint::default() };
        Self { footprint, ..Self::default() }
    }

    /// Takes in a valid section.
    pub fn read(&mut self, payload: Payload<'a>) -> Result<(), Refusal> {
        match payload {
            Payload::TypeSection(groups) => {
                for group in groups {
                    for ty in group?.types() {
                        let CompositeInnerType::Func(ty) = &ty.composite_type.inner else {
                            return Err(features::refusal(WasmFeatures::GC).into());
                        };
                        let arity = (ty.params().len() + ty.results().len()) as u64;
                        self.arities.push(arity);
                        self.effort += signature(arity);
                    }
                }
            }
            Payload::ImportSection(imports) => {
                for import in imports.into_imports() {
                    self.imports += 1;
                    self.items(1, bytes::IMPORT);
                    match import?.ty {
                        TypeRef::Func(_) | TypeRef::FuncExact(_) => {
                            self.imported_functions += 1;
                            self.unreferenced.push(None);
                        }
                        TypeRef::Memory(_) => {
                            self.imported_memories += 1;
                            self.startup.memory(None);
                        }
                        TypeRef::Table(_) => self.startup.table(0, false),
                        TypeRef::Global(_) => self.globals += 1,
                        TypeRef::Tag(_) => {}
                    }
                }
            }
            Payload::FunctionSection(types) => {
                for ty in types {
                    self.unreferenced.push(self.arities.get(ty? as usize).copied());
                }
            }
            Payload::MemorySection(memories) => {
                for memory in memories {
                    let memory = memory?;
                    let (size, memories_64) =
                        (memory.initial.saturating_mul(1 << 16), memory.memory64.into());
                    self.startup.memory(Some(size));
                    self.footprint +=
                        Footprint { memories: 1, memories_64, ..Footprint::storage(size) };
                }
            }
            Payload::TableSection(tables) => {
                for table in tables {
                    let table = table?;
                    let size = table.ty.initial.saturating_mul(bytes::TABLE_ELEMENT);
                    self.footprint += Footprint { tables: 1, ..Footprint::storage(size) };
                    self.startup.table(table.ty.initial, matches!(table.init, TableInit::Expr(_)));
                    if let TableInit::Expr(value) = table.init {
                        self.expression(&value)?;
                    }
                }
            }
            Payload::TagSection(tags) => self.items(tags.count(), bytes::GLOBAL),
            Payload::GlobalSection(globals) => {
                self.items(globals.count(), bytes::GLOBAL);
                self.globals += globals.count();
                for global in globals {
                    let value = global?.init_expr;
                    self.startup.global(&value)?;
                    self.expression(&value)?;
                }
            }
            Payload::ExportSection(exports) => {
                self.items(exports.count(), 0);
                for export in exports {
                    let export = export?;
                    state::check_export(export.name)?;
                    if export.kind == ExternalKind::Func {
                        self.reference(export.index);
                    }
                }
            }
            Payload::ElementSection(segments) => {
                for segment in segments {
                    self.elements(segment?)?;
                }
            }
            Payload::DataSection(segments) => {
                self.items(segments.count(), bytes::SEGMENT);
                for segment in segments {
                    let segment = segment?;
                    if let DataKind::Active { memory_index, offset_expr } = segment.kind {
                        self.startup.data(memory_index, &offset_expr, segment.data.len() as u64);
                        self.expression(&offset_expr)?;
                    }
                }
            }
            Payload::CustomSection(section) => {
                if let KnownCustom::Name(names) = section.as_known() {
                    self.names = Some(names);
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn items(&mut self, count: u32, bytes_each: u64) {
        self.effort += ITEM * count.into();
        self.footprint.overhead += bytes_each * u64::from(count);
    }

    fn elements(&mut self, segment: wasmparser::Element<'_>) -> Result<(), Refusal> {
        self.items(1, bytes::SEGMENT);
        let are_functions = matches!(segment.items, ElementItems::Functions(_));
        let count = match segment.items {
            ElementItems::Functions(functions) => {
                for function in functions.clone() {
                    self.reference(function?);
                }
                functions.count()
            }
            ElementItems::Expressions(_, values) => {
                for value in values.clone() {
                    self.expression(&value?)?;
                }
                values.count()
            }
        };
        match segment.kind {
            ElementKind::Declared => {}
            ElementKind::Passive => {
                self.items(count, bytes::PASSIVE_ELEMENT);
                self.startup.passive_elements(count.into());
            }
            ElementKind::Active { table_index, offset_expr } => {
                let table = table_index.unwrap_or(0);
                self.startup.elements(table, &offset_expr, count.into(), are_functions);
                self.expression(&offset_expr)?;
            }
        }
        Ok(())
    }

    fn expression(&mut self, code: &ConstExpr<'_>) -> Result<(), Refusal> {
        for operator in code.get_operators_reader() {
            match operator? {
                wasmparser::Operator::RefFunc { function_index } => self.reference(function_index),
                _ => self.effort += ITEM,
            }
        }
        Ok(())
    }

    /// A function that can be called from outside has a trampoline, and an entry in each instance.
    fn reference(&mut self, function: u32) {
        if let Some(arity) = self.unreferenced.get_mut(function as usize).and_then(Option::take) {
            self.effort += signature(arity);
            self.footprint.overhead += bytes::FUNCTION_REFERENCE;
        }
    }

    /// For all but the bodies of its functions.
    pub fn effort(&self) -> Effort {
        self.effort + self.startup.effort()
    }

    /// That of one instance.
    pub fn footprint(&self) -> Footprint {
        Footprint { images: self.startup.memory_image_count(), ..self.footprint }
    }

    pub fn needs_checks(&self) -> bool {
        self.functions.iter().any(|function| !function.checks.is_empty())
    }

    /// The indices of those that it does not import.
    pub fn own_memories(&self) -> Range<u32> {
        self.imported_memories..self.imported_memories + self.footprint.memories as u32
    }

    pub fn type_count(&self) -> usize {
        self.arities.len()
    }

    /// With those that it imports.
    pub fn function_count(&self) -> usize {
        self.imported_functions as usize + self.functions.len()
    }

    /// What a message calls the function with this index.
    pub fn name(&self, index: u32) -> String {
        let subsections = self.names.clone().into_iter().flatten().map_while(Result::ok);
        let maps = subsections.filter_map(|names| match names {
            Name::Function(names) => Some(names),
            _ => None,
        });
        match maps.flatten().map_while(Result::ok).find(|naming| naming.index == index) {
            Some(naming) => {
                let name = &naming.name[..naming.name.floor_char_boundary(NAME_SHOWN)];
                let name = format!("{:#}", rustc_demangle::demangle(name));
                format!("function {index} (`{}`)", name.escape_debug())
            }
            None => format!("function {index}"),
        }
    }
}
