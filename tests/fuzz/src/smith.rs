//! The shape of a guest's code. The input steers wasm-smith, whose module is wrapped as a component.

use std::sync::LazyLock;
use std::time::Duration;

use arbitrary::Unstructured;
use isolatch::{ErrorKind, Host};
use rustix::time::{ClockId, clock_gettime};
use wasm_encoder::{ComponentBuilder, ComponentExportKind, ExportKind, PrimitiveValType};

use crate::{RUNTIME, heap};

const TIMEOUT: Duration = Duration::from_millis(20);
/// The processor time that a call may take beyond that, most of it to build or drop its instance.
const SLACK: Duration = Duration::from_millis(250);
const MEMORY: u64 = 32 << 20;
/// What an instance may cost outside `limits.memory`.
const ALLOWANCE: usize = 4 << 20;
const LOAD_HEAP: usize = 256 << 20;

static HOST: LazyLock<Host> = LazyLock::new(|| {
    crate::host(|config| {
        config.cache.enabled = false;
        (config.limits.timeout, config.limits.memory) = (TIMEOUT, MEMORY);
    })
});

static EXPORTS: LazyLock<Vec<u8>> = LazyLock::new(|| {
    wat::parse_str(r#"(module (func (export "f") (param i32) (result i32) unreachable))"#).unwrap()
});

pub fn try_module(input: &[u8]) {
    let mut input = Unstructured::new(input);
    let Ok((argument, wasm)) = generate(&mut input) else { return };
    RUNTIME.block_on(async {
        let (host, peak) = (&*HOST, heap::Peak::start());
        let guest = match host.load(wasm).await {
            Ok(guest) => guest,
            Err(error) => {
                let bounds = ["`limits.memory`", "catch clauses"];
                return assert!(bounds.iter().any(|it| error.message().contains(it)), "{error}");
            }
        };
        assert!(peak.bytes() < LOAD_HEAP, "loading took {} bytes", peak.bytes());

        let (peak, start) = (heap::Peak::start(), processor_time());
        let outcome = guest.call::<u32>("f", (argument,)).await;
        let spent = processor_time() - start;
        assert!(spent < TIMEOUT + SLACK, "{outcome:?} took {spent:?}");
        assert!(peak.bytes() < MEMORY as usize + ALLOWANCE, "it took {} bytes", peak.bytes());
        if let Err(error) = outcome {
            use ErrorKind::{OutOfMemory, StackOverflow, Timeout, Trap};
            assert!(
                matches!(error.kind(), OutOfMemory | StackOverflow | Timeout | Trap),
                "{error}"
            );
            assert!(!error.message().contains("imports panic"), "{error}");
        }
    });
}

/// Unlike the time of day, this does not depend on how busy the machine is.
fn processor_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap()
}

fn generate(input: &mut Unstructured<'_>) -> arbitrary::Result<(u32, Vec<u8>)> {
    let (argument, copies) = (input.arbitrary()?, input.int_in_range(1..=4)?);
    let config = wasm_smith::Config {
        exports: Some(EXPORTS.clone()),
        max_imports: 0,
        // Most modules that may trap do so at once.
        disallow_traps: input.ratio(3, 4)?,
        exceptions_enabled: input.arbitrary()?,
        min_types: 1,
        max_types: 8,
        min_funcs: input.int_in_range(0..=4)?,
        max_funcs: 12,
        max_instructions: 400,
        max_globals: 12,
        max_tags: 4,
        max_memories: input.int_in_range(1..=40)?,
        max_memory32_bytes: 2 << 20,
        max_memory64_bytes: 2 << 20,
        max_tables: input.int_in_range(1..=20)?,
        max_table_elements: 100_000,
        max_data_segments: 20,
        max_element_segments: 20,
        gc_enabled: false,
        threads_enabled: false,
        ..Default::default()
    };
    Ok((argument, wrap(&wasm_smith::Module::new(config, input)?.to_bytes(), copies)))
}

/// Instantiates `module` so many times, and lifts `f` of the last instance.
fn wrap(module: &[u8], copies: u32) -> Vec<u8> {
    let mut component = ComponentBuilder::default();
    let module = component.core_module_raw(None, module);
    for _ in 0..copies {
        component.core_instantiate(None, module, []);
    }
    let core = component.core_alias_export(None, copies - 1, "f", ExportKind::Func);
    let (ty, mut signature) = component.type_function(None);
    signature.params([("n", PrimitiveValType::U32)]).result(Some(PrimitiveValType::U32.into()));
    let lifted = component.lift_func(None, core, ty, []);
    component.export("f", ComponentExportKind::Func, lifted, None);
    component.finish()
}
