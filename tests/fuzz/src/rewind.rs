//! A rewound instance against a new one. The input steers wasm-smith, whose module is given another
//! that calls its functions, and hashes all of its state before and after.

use std::fmt::Write;
use std::sync::LazyLock;

use arbitrary::Unstructured;
use isolatch::{Error, Host};
use wasm_encoder::{
    ComponentBuilder, ComponentExportKind, ExportKind, ModuleArg, PrimitiveValType,
};
use wasmparser::types::EntityType;
use wasmparser::{ValType, Validator};

use crate::RUNTIME;

const CALLS: usize = 8;
/// The loops and calls after which the module traps.
const STEPS: u32 = 2000;

/// One that rewinds, and one that does not.
static HOSTS: LazyLock<[Host; 2]> = LazyLock::new(|| {
    [true, false].map(|rewind| {
        crate::host(|config| {
            config.cache.enabled = false;
            (config.pool.rewind, config.limits.memory) = (rewind, 8 << 20);
        })
    })
});

/// Makes the same calls on both hosts.
pub fn try_calls(input: &[u8]) {
    let mut input = Unstructured::new(input);
    let Ok(arguments) = input.arbitrary::<[u32; CALLS]>() else { return };
    let Ok(module) = generate(&mut input) else { return };
    let wasm = wrap(&module);
    RUNTIME.block_on(async {
        let mut seen = Vec::new();
        for host in &*HOSTS {
            let Ok(guest) = host.load(wasm.clone()).await else { return };
            for argument in arguments {
                seen.push(
                    guest.call::<u64>("run", (argument,)).await.map_err(|it: Error| it.kind()),
                );
            }
        }
        assert_eq!(seen[..CALLS], seen[CALLS..]);
    });
}

/// How many instances the calls so far have had rewound.
pub fn rewinds() -> u64 {
    HOSTS[0].pool().stats().rewinds
}

fn generate(input: &mut Unstructured<'_>) -> arbitrary::Result<Vec<u8>> {
    let config = wasm_smith::Config {
        export_everything: true,
        max_imports: 0,
        disallow_traps: input.ratio(7, 8)?,
        allow_start_export: input.arbitrary()?,
        canonicalize_nans: true,
        exceptions_enabled: input.ratio(1, 4)?,
        min_types: 1,
        max_types: 6,
        min_funcs: 2,
        max_funcs: 8,
        max_instructions: 300,
        min_globals: 1,
        max_globals: 8,
        min_memories: 1,
        max_memories: 3,
        max_memory32_bytes: 256 << 10,
        max_memory64_bytes: 256 << 10,
        max_tables: 3,
        max_table_elements: 100,
        max_data_segments: 6,
        max_element_segments: 6,
        gc_enabled: false,
        threads_enabled: false,
        ..Default::default()
    };
    let mut module = wasm_smith::Module::new(config, input)?;
    module.ensure_termination(STEPS).map_err(|_| arbitrary::Error::IncorrectFormat)?;
    Ok(module.to_bytes())
}

/// The parts of the module that watches.
#[derive(Default)]
struct Watcher {
    imports: String,
    /// Adds all that can be seen to the hash.
    observe: String,
    /// Each makes a change, if its bit of the argument is set.
    changes: Vec<String>,
}

impl Watcher {
    fn of(module: &[u8]) -> String {
        let (types, mut watcher) =
            (Validator::new().validate_all(module).unwrap(), Self::default());
        for (index, (name, ty)) in types.as_ref().core_exports().unwrap().enumerate() {
            let name: String = name.bytes().map(|byte| format!("\\{byte:02x}")).collect();
            let item = match ty {
                EntityType::Memory(it) => Some(watcher.memory(index, it.memory64)),
                EntityType::Table(it) => Some(watcher.table(index, it)),
                EntityType::Global(it) => Some(watcher.global(index, it)),
                EntityType::Func(it) => watcher.function(index, types[it].unwrap_func()),
                _ => None,
            };
            item.map(|item| writeln!(watcher.imports, r#"(import "" "{name}" {item})"#));
        }
        let Self { imports, observe, changes } = watcher;
        let changes = changes.iter().enumerate().map(|(bit, change)| {
            format!("(if (i32.and (local.get $n) (i32.const {})) (then {change}))", 1 << (bit % 31))
        });
        format!(
            r#"(module {imports}
            (global $hash (mut i64) (i64.const 1))
            (func $add (param i64)
                (global.set $hash (i64.mul (i64.xor (global.get $hash) (local.get 0)) (i64.const 0x100000001b3))))
            (func $observe (local $at i64) {observe})
            (func (export "run") (param $n i32) (result i64) call $observe {} call $observe global.get $hash))"#,
            changes.collect::<String>()
        )
    }

    fn memory(&mut self, index: usize, is_64: bool) -> String {
        let (ty, widen, narrow) = address(is_64);
        let size = format!("memory.size $m{index} {widen} i64.const 16 i64.shl");
        let word = format!("local.get $at {narrow} i64.load $m{index} call $add");
        self.each(&size, &word, 8);
        self.changes.push(format!(
            "{ty}.const 1 memory.grow $m{index} drop
            (if ({ty}.ne (memory.size $m{index}) ({ty}.const 0)) (then
                local.get $n i64.extend_i32_u {size} i64.rem_u {narrow} local.get $n i32.store8 $m{index}))"
        ));
        format!("(memory $m{index} {ty} 0)")
    }

    fn table(&mut self, index: usize, table: wasmparser::TableType) -> String {
        let (ty, widen, narrow) = address(table.table64);
        let element = format!(
            "local.get $at {narrow} table.get $t{index} ref.is_null i64.extend_i32_u call $add"
        );
        self.each(&format!("table.size $t{index} {widen}"), &element, 1);
        format!("(table $t{index} {ty} 0 {})", table.element_type)
    }

    /// Observes `size`, and then `item` at each step up to that.
    fn each(&mut self, size: &str, item: &str, step: u32) {
        self.observe += &format!(
            "{size} call $add (local.set $at (i64.const 0))
            (block $done (loop $next
                local.get $at {size} i64.ge_u br_if $done {item}
                (local.set $at (i64.add (local.get $at) (i64.const {step}))) br $next))"
        );
    }

    fn global(&mut self, index: usize, global: wasmparser::GlobalType) -> String {
        let ty = global.content_type;
        self.observe += &format!(" global.get $g{index} {} call $add ", as_number(ty));
        if global.mutable {
            format!("(global $g{index} (mut {ty}))")
        } else {
            format!("(global $g{index} {ty})")
        }
    }

    fn function(&mut self, index: usize, ty: &wasmparser::FuncType) -> Option<String> {
        let argument = |ty: &ValType| match ty {
            ValType::I32 => Some("local.get $n i32.const 24 i32.shr_u ".to_owned()),
            ValType::V128 => Some("local.get $n i32x4.splat ".to_owned()),
            ValType::Ref(_) => None,
            number => Some(format!("{number}.const 3 ")),
        };
        let arguments: String = ty.params().iter().map(argument).collect::<Option<_>>()?;
        let results = ty.results().iter().rev().map(|&ty| format!(" {} call $add", as_number(ty)));
        self.changes.push(format!("{arguments} call $f{index} {}", results.collect::<String>()));
        let list = |types: &[ValType]| types.iter().map(|ty| format!(" {ty}")).collect::<String>();
        Some(format!(
            "(func $f{index} (param{}) (result{}))",
            list(ty.params()),
            list(ty.results())
        ))
    }
}

/// The type of an address, and the code that turns one into an `i64` and back.
fn address(is_64: bool) -> (&'static str, &'static str, &'static str) {
    if is_64 { ("i64", "", "") } else { ("i32", "i64.extend_i32_u", "i32.wrap_i64") }
}

/// The code that makes an `i64` of a value.
fn as_number(ty: ValType) -> &'static str {
    match ty {
        ValType::I32 => "i64.extend_i32_u",
        ValType::I64 => "",
        ValType::F32 => "i32.reinterpret_f32 i64.extend_i32_u",
        ValType::F64 => "i64.reinterpret_f64",
        ValType::V128 => "i64x2.extract_lane 0",
        ValType::Ref(_) => "ref.is_null i64.extend_i32_u",
    }
}

fn wrap(module: &[u8]) -> Vec<u8> {
    let mut component = ComponentBuilder::default();
    let watcher = component.core_module_raw(None, &wat::parse_str(Watcher::of(module)).unwrap());
    let module = component.core_module_raw(None, module);
    let watched = component.core_instantiate(None, module, []);
    let watcher = component.core_instantiate(None, watcher, [("", ModuleArg::Instance(watched))]);
    let core = component.core_alias_export(None, watcher, "run", ExportKind::Func);
    let (ty, mut signature) = component.type_function(None);
    signature.params([("n", PrimitiveValType::U32)]).result(Some(PrimitiveValType::U64.into()));
    let lifted = component.lift_func(None, core, ty, []);
    component.export("run", ComponentExportKind::Func, lifted, None);
    component.finish()
}
