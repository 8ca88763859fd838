//! What is added to a component so that the host can reach its state, and rewind it.
//!
//! A core module exports its memories and the globals that its code sets. Its code notes in one more
//! global when it changes anything else. The component gains a last core instance, and a function
//! through which the host sees its handles. A guest is validated before these are added, so it cannot
//! refer to them, and it is refused if it has such a name of its own.

use std::collections::BTreeSet;

use wasm_encoder::{
    Alias, CanonicalFunctionSection, CodeSection, ComponentAliasSection, ComponentExportKind,
    ComponentExportSection, ComponentSection, ComponentTypeSection, ComponentValType, ExportKind,
    ExportSection, FunctionSection, InstanceSection, ModuleArg, ModuleSection, TypeSection,
    ValType,
};
use wasmparser::types::TypesRef;
use wasmparser::{FunctionBody, Operator, Result, WasmModuleResources};

/// How each name begins that is added.
const RESERVED: &str = "isolatch-reserved";
/// The global in which a module notes a [`Change`].
pub const CHANGES: &str = "isolatch-reserved-changes";
/// The function, in the component and in its last core instance.
pub const HANDLES: &str = "isolatch-reserved-handles";
/// The type of that function's result.
const RESOURCE: &str = "isolatch-reserved-resource";

/// The most modules, and the most instances, that a valid component has.
const MOST_PARTS: u32 = 1000;

/// The name of a module's memory or global. They count up from 0.
pub fn part(index: usize) -> String {
    format!("{RESERVED}-{index}")
}

pub fn is_reserved(name: &str) -> bool {
    name.get(..RESERVED.len()).is_some_and(|start| start.eq_ignore_ascii_case(RESERVED))
}

/// An error says what is wrong with the component.
pub(super) fn check_export(name: &str) -> Result<(), String> {
    if is_reserved(name) {
        return Err(format!("it has an export whose name starts with `{RESERVED}`: rename that"));
    }
    Ok(())
}

/// A change that cannot be undone.
#[derive(Clone, Copy)]
pub enum Change {
    /// Or a global that holds a reference, which means nothing in another instance.
    Table = 1,
    Segment = 2,
}

/// What one function writes, beside memories.
#[derive(Default)]
pub(super) struct Writes {
    /// Those that hold numbers.
    pub globals: BTreeSet<u32>,
    /// Each with the offset of its instruction, in order.
    pub changes: Vec<(u32, Change)>,
}

impl Writes {
    /// The function must be valid.
    pub fn of(body: &FunctionBody<'_>, module: &impl WasmModuleResources) -> Result<Self> {
        let is_number = |global| {
            module.global_at(global).is_some_and(|it| !it.content_type.is_reference_type())
        };
        let mut writes = Self::default();
        for instruction in body.get_operators_reader()?.into_iter_with_offsets() {
            let (operator, offset) = instruction?;
            let change = match operator {
                Operator::GlobalSet { global_index } if is_number(global_index) => {
                    writes.globals.insert(global_index);
                    continue;
                }
                Operator::GlobalSet { .. }
                | Operator::TableSet { .. }
                | Operator::TableGrow { .. }
                | Operator::TableFill { .. }
                | Operator::TableCopy { .. }
                | Operator::TableInit { .. } => Change::Table,
                Operator::DataDrop { .. } | Operator::ElemDrop { .. } => Change::Segment,
                _ => continue,
            };
            writes.changes.push((offset as u32, change));
        }
        Ok(writes)
    }
}

/// The sections to put at the end of a component with these `types`. None, if it has no room.
pub(super) fn sections(types: TypesRef<'_>) -> Vec<u8> {
    let (module, instance) = (types.module_count(), types.core_instance_count());
    if module.max(instance + types.component_instance_count()) >= MOST_PARTS {
        return Vec::new();
    }
    let (core_function, function) = (types.function_count(), types.component_function_count());
    let [resource, exported, owned, signature] =
        std::array::from_fn(|place| types.component_type_count() + place as u32);

    let mut bytes = Vec::new();
    ModuleSection(&last_module()).append_to_component(&mut bytes);
    let no_imports: [(&str, ModuleArg); 0] = [];
    InstanceSection::new().instantiate(module, no_imports).append_to_component(&mut bytes);
    ComponentAliasSection::new()
        .alias(Alias::CoreInstanceExport { instance, kind: ExportKind::Func, name: HANDLES })
        .append_to_component(&mut bytes);
    ComponentTypeSection::new().resource(ValType::I32, None).append_to_component(&mut bytes);
    ComponentExportSection::new()
        .export(RESOURCE, ComponentExportKind::Type, resource, None)
        .append_to_component(&mut bytes);
    let mut types = ComponentTypeSection::new();
    types.defined_type().own(exported);
    let no_parameters: [(&str, ComponentValType); 0] = [];
    types.function().params(no_parameters).result(Some(ComponentValType::Type(owned)));
    types.append_to_component(&mut bytes);
    CanonicalFunctionSection::new()
        .lift(core_function, signature, [])
        .append_to_component(&mut bytes);
    ComponentExportSection::new()
        .export(HANDLES, ComponentExportKind::Func, function, None)
        .append_to_component(&mut bytes);
    bytes
}

/// Its one function gives a number, which the host never reads.
fn last_module() -> wasm_encoder::Module {
    let (mut types, mut body) = (TypeSection::new(), wasm_encoder::Function::new([]));
    types.ty().function([], [ValType::I32]);
    body.instructions().i32_const(0).end();
    let mut module = wasm_encoder::Module::new();
    module
        .section(&types)
        .section(FunctionSection::new().function(0))
        .section(ExportSection::new().export(HANDLES, ExportKind::Func, 0))
        .section(CodeSection::new().function(&body));
    module
}
