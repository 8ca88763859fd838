//! Says what is wrong with a file that is not a valid component, and what to do about it.

use wasmparser::BinaryReaderError;

use super::features;

const REBUILD: &str = "build it with `--target wasm32-wasip2`";

pub const NEEDS_WASI_0_3: &str = "it needs WASI 0.3 or the async ABI, which this release does not \
    run: build it for WASI 0.2, with `--target wasm32-wasip2` and with no `async`, `stream` or \
    `future` in its WIT";

/// Refuses what is plainly not a component, which the parser would do less helpfully.
pub fn check_header(bytes: &[u8]) -> Result<(), String> {
    match bytes {
        [] => Err(format!("it is empty: {REBUILD}")),
        _ if b"\0asm".starts_with(&bytes[..bytes.len().min(4)]) => Ok(()),
        _ if is_text(bytes) => Err("it is WebAssembly text (`.wat`), and not a binary: make one \
            with `wasm-tools parse FILE.wat -o FILE.wasm`"
            .to_owned()),
        _ => {
            let start = bytes[..bytes.len().min(8)].escape_ascii();
            Err(format!(
                "it starts with \"{start}\", so it is not WebAssembly: {REBUILD}, or if it is a \
                 script, end its name with `.py`, `.js` or `.mjs`"
            ))
        }
    }
}

fn is_text(bytes: &[u8]) -> bool {
    let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes).trim_ascii_start();
    let inside = text.strip_prefix(b"(").map(<[u8]>::trim_ascii_start);
    let starts = [&b"module"[..], b"component", b";"];
    text.starts_with(b";;")
        || inside.is_some_and(|it| starts.iter().any(|start| it.starts_with(start)))
}

pub fn explain(wasm: &[u8], why: &BinaryReaderError) -> String {
    let says = |words| why.message().contains(words);
    let is_async = why.missing_wasm_feature().is_some_and(|it| features::ASYNC_ABI.contains(it));
    if is_async
        || ["model async", "model more async", "model error-context", "model threading"]
            .into_iter()
            .any(says)
    {
        format!("{NEEDS_WASI_0_3} ({why})")
    } else if let Some(feature) = why.missing_wasm_feature() {
        format!("{} ({why})", features::refusal(feature))
    } else if ["unexpected end", "section range"].into_iter().any(says) {
        format!("it is truncated at {} bytes: build or copy it again ({why})", wasm.len())
    } else {
        format!("it is not a valid component: {REBUILD} ({why})")
    }
}

/// Why a component is refused before it is compiled.
pub enum Refusal {
    Invalid(BinaryReaderError),
    /// A whole message.
    Because(String),
}

impl Refusal {
    pub fn explain(self, wasm: &[u8]) -> String {
        match self {
            Self::Invalid(why) => explain(wasm, &why),
            Self::Because(message) => message,
        }
    }
}

impl From<BinaryReaderError> for Refusal {
    fn from(why: BinaryReaderError) -> Self {
        Self::Invalid(why)
    }
}

impl From<String> for Refusal {
    fn from(message: String) -> Self {
        Self::Because(message)
    }
}
