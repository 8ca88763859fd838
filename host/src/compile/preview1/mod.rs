//! Makes a component of a core module for WASI preview 1, and refuses any other core module.

#[cfg(feature = "preview1")]
mod shift;
#[cfg(feature = "preview1")]
mod shims;
#[cfg(feature = "preview1")]
mod wrap;

use std::borrow::Cow;

use isolatch_core::unstable::text::listing;
use wasmparser::{Parser, Payload, Validator};

use super::{features, invalid};

/// The module that a preview 1 program imports from.
const PREVIEW_1: &str = "wasi_snapshot_preview1";

const REBUILD: &str = "build it with `--target wasm32-wasip2`, or as a program for `wasm32-wasip1`";

/// What a core module says of itself.
#[derive(Default)]
struct Outline<'a> {
    /// The first few modules that it imports from, other than WASI.
    other_imports: Vec<&'a str>,
    imports_wasi: bool,
    has_start: bool,
    /// Whether it describes its world, as wit-bindgen has it do.
    has_wit: bool,
}

/// Leaves all but a core module as it is. An error says what is wrong with the module.
pub fn into_component(wasm: &[u8]) -> Result<Cow<'_, [u8]>, String> {
    if !Parser::is_core_wasm(wasm) {
        return Ok(wasm.into());
    }
    let outline = Outline::of(wasm).map_err(|why| invalid::explain(wasm, &why))?;
    match outline {
        Outline { has_wit: false, other_imports, .. } if !other_imports.is_empty() => {
            let others = listing(other_imports.iter().map(|name| format!("{name:.80}")));
            Err(format!(
                "it is a core module that imports from {others}, which is not WASI: {REBUILD}"
            ))
        }
        Outline { has_wit: false, has_start: false, imports_wasi, .. } => {
            let what = if imports_wasi { "has no `_start`" } else { "is not for WASI" };
            Err(format!(
                "it is a core module that {what}, and no WIT describes its exports: {REBUILD}"
            ))
        }
        #[cfg(feature = "preview1")]
        outline => wrap::wrap(wasm, &outline).map(Cow::Owned),
        #[cfg(not(feature = "preview1"))]
        _ => {
            Err("it is a core module for WASI preview 1: turn on the cargo feature `preview1` of \
            `isolatch`, or build it with `--target wasm32-wasip2`"
                .to_owned())
        }
    }
}

impl<'a> Outline<'a> {
    /// It also validates all but the bodies of functions, so that a feature which guests may not
    /// use is named as it would be in a component.
    fn of(wasm: &'a [u8]) -> wasmparser::Result<Self> {
        const NAMED: usize = 8;
        let (mut outline, mut validator) =
            (Self::default(), Validator::new_with_features(features::ON));
        for payload in Parser::new(0).parse_all(wasm) {
            let payload = payload?;
            validator.payload(&payload)?;
            match payload {
                Payload::ImportSection(imports) => {
                    for import in imports.into_imports() {
                        let (module, others) = (import?.module, &mut outline.other_imports);
                        outline.imports_wasi |= module == PREVIEW_1;
                        if module != PREVIEW_1 && others.len() < NAMED && !others.contains(&module)
                        {
                            others.push(module);
                        }
                    }
                }
                Payload::ExportSection(exports) => {
                    outline.has_start = exports.into_iter().flatten().any(|it| it.name == "_start");
                }
                Payload::CustomSection(it) => {
                    outline.has_wit |= it.name().starts_with("component-type")
                }
                _ => {}
            }
        }
        Ok(outline)
    }
}
