//! The WebAssembly features that a guest may use.
//!
//! Wasmtime's defaults follow its cargo features, which any crate in the embedder's build can turn
//! on. So each feature is named here, and none is left to a default.

use wasmparser::WasmFeatures as Features;

pub const ON: Features = union(&[
    Features::BULK_MEMORY,
    Features::BULK_MEMORY_OPT,
    Features::CALL_INDIRECT_OVERLONG,
    Features::COMPONENT_MODEL,
    Features::EXCEPTIONS,
    Features::EXTENDED_CONST,
    Features::FLOATS,
    Features::FUNCTION_REFERENCES,
    // For its function types alone. The scan refuses structs and arrays.
    Features::GC,
    Features::GC_TYPES,
    Features::MEMORY64,
    Features::MULTI_MEMORY,
    Features::MULTI_VALUE,
    Features::MUTABLE_GLOBAL,
    Features::REFERENCE_TYPES,
    Features::RELAXED_SIMD,
    Features::SATURATING_FLOAT_TO_INT,
    Features::SIGN_EXTENSION,
    Features::SIMD,
    Features::TAIL_CALL,
]);

pub const OFF: Features = union(&[
    Features::CM64,
    Features::CM_ASYNC,
    Features::CM_ASYNC_STACKFUL,
    Features::CM_CANON_NAMES,
    Features::CM_ERROR_CONTEXT,
    Features::CM_FIXED_LENGTH_LISTS,
    Features::CM_GC,
    Features::CM_IMPLEMENTS,
    Features::CM_MAP,
    Features::CM_MORE_ASYNC_BUILTINS,
    Features::CM_NESTED_NAMES,
    Features::CM_THREADING,
    Features::CM_VALUES,
    Features::COMPACT_IMPORTS,
    Features::CUSTOM_DESCRIPTORS,
    Features::CUSTOM_PAGE_SIZES,
    Features::LEGACY_EXCEPTIONS,
    Features::MEMORY_CONTROL,
    Features::SHARED_EVERYTHING_THREADS,
    Features::STACK_SWITCHING,
    Features::THREADS,
    Features::WIDE_ARITHMETIC,
]);

/// Those that WASI 0.3 is built on.
pub const ASYNC_ABI: Features = union(&[
    Features::CM_ASYNC,
    Features::CM_ASYNC_STACKFUL,
    Features::CM_ERROR_CONTEXT,
    Features::CM_MORE_ASYNC_BUILTINS,
    Features::CM_THREADING,
]);

/// Those that make an instance need a garbage-collected heap, where exceptions are kept.
pub const WITH_GC_HEAP: Features = union(&[Features::EXCEPTIONS, Features::GC_TYPES]);

const fn union(features: &[Features]) -> Features {
    match features {
        [] => Features::empty(),
        [first, rest @ ..] => first.union(union(rest)),
    }
}

/// Says that a guest uses a feature that is off.
pub fn refusal(feature: Features) -> String {
    let name = feature.iter_names().next().map_or("unknown", |(name, _)| name);
    let name = name.to_lowercase().replace('_', "-").replace("cm-", "component-model-");
    let advice = if feature == Features::LEGACY_EXCEPTIONS {
        "build it with the standard exceptions, as `-mllvm -wasm-use-legacy-eh=false` does"
    } else {
        "build it without that"
    };
    format!("it uses the WebAssembly feature `{name}`, which guests may not use: {advice}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_feature_is_either_on_or_off() {
        assert_eq!(ON | OFF, Features::all());
        assert_eq!(ON & OFF, Features::empty());
    }
}
