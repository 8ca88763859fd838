//! What is learnt of one core module from its sections.

use wasmparser::{
    BinaryReader, CompositeInnerType, DataKind, ElementItems, ElementKind, ExternalKind,
    FuncToValidate, FunctionBody, KnownCustom, Name, NameSectionReader, Payload, TypeRef,
    ValidatorResources, WasmFeatures,
};

use super::effort::{ARGUMENT, BYTE, Effort, FUNCTION, INITIALISER, ITEM};
use super::features;
use super::footprint::{Footprint, bytes};
use super::invalid::Refusal;

/// Wasmtime makes an image of a memory up to this size, however little data it has.
const DENSE_MEMORY_IMAGE: u64 = 16 << 20;
/// And likewise of this many elements of a table.
const DENSE_TABLE_IMAGE: u64 = 1 << 20;
/// How much of a function's name a message shows.
const NAME_SHOWN: usize = 200;

#[derive(Default)]
pub struct Module<'a> {
    pub functions: Vec<Function<'a>>,
    pub imports: u64,
    pub imported_functions: u32,
    /// That of one instance.
    pub footprint: Footprint,
    /// For all but the bodies of its functions.
    pub effort: Effort,
    /// For each memory, the size of the image that its first data segment would bring about.
    memory_images: Vec<u64>,
    /// The same for each table.
    table_images: Vec<u64>,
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
                        self.effort += FUNCTION + ARGUMENT * arity;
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
                        TypeRef::Memory(_) => self.memory_images.push(0),
                        TypeRef::Table(_) => self.table_images.push(0),
                        TypeRef::Global(_) | TypeRef::Tag(_) => {}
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
                    let size = memory?.initial.saturating_mul(1 << 16);
                    self.memory_images.push(size.min(DENSE_MEMORY_IMAGE));
                    self.footprint += Footprint { memories: 1, ..Footprint::storage(size) };
                }
            }
            Payload::TableSection(tables) => {
                for table in tables {
                    let table = table?;
                    let size = |elements: u64| elements.saturating_mul(bytes::TABLE_ELEMENT);
                    self.table_images.push(size(table.ty.initial.min(DENSE_TABLE_IMAGE)));
                    self.footprint +=
                        Footprint { tables: 1, ..Footprint::storage(size(table.ty.initial)) };
                    if let wasmparser::TableInit::Expr(value) = table.init {
                        self.table_image(self.table_images.len() as u32 - 1);
                        self.expression(value.get_binary_reader())?;
                    }
                }
            }
            Payload::TagSection(tags) => self.items(tags.count(), bytes::GLOBAL),
            Payload::GlobalSection(globals) => {
                self.items(globals.count(), bytes::GLOBAL);
                for global in globals {
                    self.expression(global?.init_expr.get_binary_reader())?;
                }
            }
            Payload::ExportSection(exports) => {
                self.items(exports.count(), 0);
                for export in exports {
                    let export = export?;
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
                        self.memory_image(memory_index);
                        self.expression(offset_expr.get_binary_reader())?;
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
        let count = match segment.items {
            ElementItems::Functions(functions) => {
                for function in functions.clone() {
                    self.reference(function?);
                }
                functions.count()
            }
            ElementItems::Expressions(_, values) => {
                for value in values.clone() {
                    self.expression(value?.get_binary_reader())?;
                }
                values.count()
            }
        };
        match segment.kind {
            ElementKind::Declared => {}
            ElementKind::Passive => {
                self.items(count, bytes::PASSIVE_ELEMENT);
                self.effort += INITIALISER * count.into();
            }
            ElementKind::Active { table_index, offset_expr } => {
                self.table_image(table_index.unwrap_or(0));
                self.expression(offset_expr.get_binary_reader())?;
                self.effort += INITIALISER * count.into();
            }
        }
        Ok(())
    }

    fn expression(&mut self, code: BinaryReader<'_>) -> Result<(), Refusal> {
        for operator in wasmparser::OperatorsReader::new(code) {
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
            self.effort += FUNCTION + ARGUMENT * arity;
            self.footprint.overhead += bytes::FUNCTION_REFERENCE;
        }
    }

    fn memory_image(&mut self, memory: u32) {
        let size = self.memory_images.get_mut(memory as usize).map_or(0, std::mem::take);
        self.effort += BYTE * size;
        self.footprint.images += u64::from(size > 0);
    }

    fn table_image(&mut self, table: u32) {
        self.effort += BYTE * self.table_images.get_mut(table as usize).map_or(0, std::mem::take);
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
