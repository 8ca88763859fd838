//! Wraps a preview 1 module with the standard adapter, which implements that on WASI 0.2.

use wasi_preview1_component_adapter_provider::{
    WASI_SNAPSHOT_PREVIEW1_COMMAND_ADAPTER as COMMAND_ADAPTER,
    WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER as REACTOR_ADAPTER,
};
use wasm_encoder::reencode::{self, Reencode, RoundtripReencoder};
use wasm_encoder::{ImportSection, Module, RawSection};
use wasmparser::{Parser, Payload};
use wit_component::ComponentEncoder;

use super::shift::shift;
use super::{Outline, PREVIEW_1};

/// It has the core type of `proc_exit`. The version is that of the adapter's own imports.
const EXIT_WITH_CODE: (&str, &str) = ("wasi:cli/exit@0.2.12", "exit-with-code");

/// An error says what is wrong with the module.
pub fn wrap(module: &[u8], outline: &Outline<'_>) -> Result<Vec<u8>, String> {
    let refuse = |why| format!("it is a core module that cannot be made a component: {why}");
    // The host passes addresses to a module with WIT exports, so that one must stay where it is.
    let shifted = if outline.has_wit { Ok(None) } else { shift(module) };
    let module = shifted.and_then(|shifted| keep_exit_code(shifted.as_deref().unwrap_or(module)));
    let module = module.map_err(|why| refuse(why.to_string()))?;
    let adapter = if outline.has_start { COMMAND_ADAPTER } else { REACTOR_ADAPTER };
    let encoder = ComponentEncoder::default().module(&module);
    // The scan validates what comes out, within the limits on compiling.
    let component = encoder.and_then(|it| it.adapter(PREVIEW_1, adapter)?.validate(false).encode());
    component.map_err(|why| refuse(format!("{why:#}")))
}

/// Has `proc_exit` bypass the adapter, which would turn every code but 0 into 1.
fn keep_exit_code(module: &[u8]) -> Result<Vec<u8>, reencode::Error> {
    let mut changed = Module::new();
    for payload in Parser::new(0).parse_all(module) {
        let payload = payload?;
        if let Payload::ImportSection(imports) = payload {
            let mut section = ImportSection::new();
            for import in imports.into_imports() {
                let import = import?;
                let (module, name) = match (import.module, import.name) {
                    (PREVIEW_1, "proc_exit") => EXIT_WITH_CODE,
                    other => other,
                };
                section.import(module, name, RoundtripReencoder.entity_type(import.ty)?);
            }
            changed.section(&section);
        } else if let Some((id, range)) = payload.as_section() {
            changed.section(&RawSection { id, data: &module[range] });
        }
    }
    Ok(changed.finish())
}
