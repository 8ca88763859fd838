//! Moves a program's memory up by a few pages, which leaves those to the adapter.
//!
//! The adapter has no memory of its own. If the program exports no allocator, it takes two pages with
//! `memory.grow`. But the runtimes of Go, TinyGo and AssemblyScript take all of memory to be theirs,
//! and would write over those pages. So every address that such a program uses gets [`SHIFT`] added,
//! and it sees a memory that is so much smaller. Its calls to WASI go through [`shims`](super::shims).

use std::collections::BTreeMap;

use wasm_encoder::reencode::{Error, Reencode, utils};
use wasm_encoder::{
    CodeSection, ConstExpr, DataSection, ExportKind, ExportSection, Function, FunctionSection,
    InstructionSink, MemArg, MemoryType, Module, TypeSection, ValType,
};
use wasmparser::types::Types;
use wasmparser::{
    DataKind, KnownCustom, Operator, Parser, Payload, TypeRef, ValidPayload, Validator,
};

use super::shims::{self, PAGE, PAGES, SHIFT, Shim};
use super::{PREVIEW_1, features};

/// The adapter asks this export for its pages, if there is one.
const ALLOCATOR: &str = "cabi_realloc_adapter";

/// Gives `None` for a module that has an allocator, or whose memory is not the usual one.
pub fn shift(module: &[u8]) -> Result<Option<Vec<u8>>, Error> {
    let Some(mut shifter) = Shifter::new(module)? else { return Ok(None) };
    let mut shifted = Module::new();
    shifter.parse_core_module(&mut shifted, Parser::new(0), module)?;
    Ok(Some(shifted.finish()))
}

struct Shifter {
    types: Types,
    /// By the index of its import. Each comes with that import's type, and with its own index.
    shims: BTreeMap<u32, (Shim, u32, u32)>,
    /// The index of the function whose body comes next.
    next_function: u32,
}

impl Shifter {
    fn new(module: &[u8]) -> Result<Option<Self>, Error> {
        let (mut validator, mut imports) = (Validator::new_with_features(features::ON), Vec::new());
        let (mut types, mut has_allocator) = (None, false);
        for payload in Parser::new(0).parse_all(module) {
            match (validator.payload(payload.as_ref().map_err(Clone::clone)?)?, payload?) {
                (ValidPayload::End(all), _) => types = Some(all),
                (_, Payload::ImportSection(section)) => {
                    for import in section.into_imports() {
                        match import? {
                            wasmparser::Import {
                                module: PREVIEW_1,
                                name,
                                ty: TypeRef::Func(ty),
                            } => {
                                imports.push((name, ty));
                            }
                            _ => return Ok(None),
                        }
                    }
                }
                (_, Payload::ExportSection(section)) => {
                    has_allocator =
                        section.into_iter().flatten().any(|it| it.name.starts_with("cabi_"));
                }
                _ => {}
            }
        }
        let Some(types) = types.filter(|_| !has_allocator) else { return Ok(None) };
        let (all, next_function) = (types.as_ref(), imports.len() as u32);
        if all.memory_count() != 1
            || all.memory_at(0).memory64
            || all.function_count() == next_function
        {
            return Ok(None);
        }
        let by_name: BTreeMap<_, _> = imports.iter().map(|&(name, _)| name).zip(0..).collect();
        let (mut shims, mut index) = (BTreeMap::new(), all.function_count());
        for (import, &(name, ty)) in (0..).zip(&imports) {
            match Shim::of(name, |name| by_name.get(name).copied()) {
                Ok(Some(shim)) => {
                    shims.insert(import, (shim, ty, index));
                    index += 1;
                }
                Ok(None) => {}
                Err(shims::CannotShim) => return Ok(None),
            }
        }
        Ok(Some(Self { types, shims, next_function }))
    }

    fn parameters(&self, function: u32) -> u32 {
        self.types[self.types.as_ref().core_function_at(function)].unwrap_func().params().len()
            as u32
    }
}

/// Shifts the address on the stack. One that would wrap around stays out of bounds.
fn shift_address(code: &mut InstructionSink<'_>, spare: u32) {
    code.local_tee(spare).i32_const(SHIFT).i32_add().i32_const(-1);
    code.local_get(spare).i32_const(-SHIFT).i32_lt_u().select();
}

impl Reencode for Shifter {
    type Error = std::convert::Infallible;

    fn function_index(&mut self, function: u32) -> Result<u32, Error> {
        Ok(self.shims.get(&function).map_or(function, |&(.., shim)| shim))
    }

    fn memory_type(&mut self, memory: wasmparser::MemoryType) -> Result<MemoryType, Error> {
        let more = |pages: u64| (pages + PAGES as u64).min((1 << 32) / PAGE as u64);
        let (minimum, maximum) = (more(memory.initial), memory.maximum.map(more));
        Ok(MemoryType { minimum, maximum, ..utils::memory_type(self, memory) })
    }

    /// This is all that a load or a store needs, and it costs nothing.
    fn mem_arg(&mut self, access: wasmparser::MemArg) -> Result<MemArg, Error> {
        let offset = access.offset.saturating_add(SHIFT as u64).min(u32::MAX.into());
        Ok(MemArg { offset, ..utils::mem_arg(self, access)? })
    }

    fn parse_data(
        &mut self,
        section: &mut DataSection,
        data: wasmparser::Data<'_>,
    ) -> Result<(), Error> {
        let DataKind::Active { offset_expr, .. } = &data.kind else {
            return utils::parse_data(self, section, data);
        };
        let operators: Vec<_> = offset_expr.get_operators_reader().into_iter().take(2).collect();
        let offset = match operators[..] {
            [Ok(Operator::I32Const { value }), Ok(Operator::End)] => ConstExpr::i32_const(
                value.cast_unsigned().saturating_add(SHIFT as u32).cast_signed(),
            ),
            _ => self.const_expr(offset_expr.clone())?.with_i32_const(SHIFT).with_i32_add(),
        };
        section.active(0, &offset, data.data.iter().copied());
        Ok(())
    }

    fn parse_function_body(
        &mut self,
        section: &mut CodeSection,
        body: wasmparser::FunctionBody<'_>,
    ) -> Result<(), Error> {
        let (mut locals, mut first) = (Vec::new(), self.parameters(self.next_function));
        self.next_function += 1;
        for group in body.get_locals_reader()? {
            let (count, ty) = group?;
            first = first.saturating_add(count);
            locals.push((count, self.val_type(ty)?));
        }
        let [spare, second, third] = [0, 1, 2].map(|index| first.saturating_add(index));
        locals.push((3, ValType::I32));
        let mut function = Function::new(locals);
        for operator in body.get_operators_reader()? {
            let (operator, mut code) = (operator?, function.instructions());
            match operator {
                Operator::MemorySize { mem } => {
                    _ = code.memory_size(mem).i32_const(PAGES).i32_sub()
                }
                Operator::MemoryGrow { mem } => {
                    code.memory_grow(mem).local_tee(spare).i32_const(PAGES).i32_sub().i32_const(-1);
                    code.local_get(spare).i32_const(-1).i32_ne().select();
                }
                Operator::MemoryCopy { .. }
                | Operator::MemoryFill { .. }
                | Operator::MemoryInit { .. } => {
                    code.local_set(third);
                    if let Operator::MemoryCopy { .. } = operator {
                        shift_address(&mut code, spare);
                    }
                    shift_address(code.local_set(second), spare);
                    code.local_get(second).local_get(third);
                    function.instruction(&self.instruction(operator)?);
                }
                _ => _ = function.instruction(&self.instruction(operator)?),
            }
        }
        section.function(&function);
        Ok(())
    }

    // The shims and then the allocator come last, so that no index changes.

    fn parse_type_section(
        &mut self,
        section: &mut TypeSection,
        own: wasmparser::TypeSectionReader<'_>,
    ) -> Result<(), Error> {
        utils::parse_type_section(self, section, own)?;
        section.ty().function([ValType::I32; 4], [ValType::I32]);
        Ok(())
    }

    fn parse_function_section(
        &mut self,
        section: &mut FunctionSection,
        own: wasmparser::FunctionSectionReader<'_>,
    ) -> Result<(), Error> {
        utils::parse_function_section(self, section, own)?;
        self.shims.values().for_each(|&(_, ty, _)| _ = section.function(ty));
        section.function(self.types.as_ref().core_type_count_in_module());
        Ok(())
    }

    fn parse_export_section(
        &mut self,
        section: &mut ExportSection,
        own: wasmparser::ExportSectionReader<'_>,
    ) -> Result<(), Error> {
        utils::parse_export_section(self, section, own)?;
        let allocator = self.types.as_ref().function_count() + self.shims.len() as u32;
        section.export(ALLOCATOR, ExportKind::Func, allocator);
        Ok(())
    }

    fn parse_code_section(
        &mut self,
        section: &mut CodeSection,
        own: wasmparser::CodeSectionReader<'_>,
    ) -> Result<(), Error> {
        utils::parse_code_section(self, section, own)?;
        for (&import, (shim, ..)) in &self.shims {
            section.function(&shim.code(import, self.parameters(import)));
        }
        section.function(&shims::allocator());
        Ok(())
    }

    /// Names are still right as they are. The rest, such as DWARF, is not.
    fn parse_custom_section(
        &mut self,
        module: &mut Module,
        section: wasmparser::CustomSectionReader<'_>,
    ) -> Result<(), Error> {
        if let KnownCustom::Name(_) = section.as_known() {
            module.section(&utils::custom_section(self, section));
        }
        Ok(())
    }
}
