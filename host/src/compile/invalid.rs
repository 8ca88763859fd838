//! Says what is wrong with a file that is not a valid component, and what to do about it.

use wasmparser::BinaryReaderError;

use super::features;

const REBUILD: &str = "build it with `--target wasm32-wasip2`";

/// Refuses what is plainly not a component, which the parser would do less helpfully.
pub fn check_header(bytes: &[u8]) -> Result<(), String> {
    match bytes {
        [] => Err(format!("it is empty: {REBUILD}")),
        [0, b'a', b's', b'm', 1, 0, 0, 0, ..] => {
            Err(format!("it is a core module, and not a component: {REBUILD}"))
        }
        _ if b"\0asm".starts_with(&bytes[..bytes.len().min(4)]) => Ok(()),
        _ => {
            let start = bytes[..bytes.len().min(8)].escape_ascii();
            Err(format!("it starts with \"{start}\", so it is not WebAssembly: {REBUILD}"))
        }
    }
}

pub fn explain(wasm: &[u8], why: &BinaryReaderError) -> String {
    if let Some(feature) = why.missing_wasm_feature() {
        format!("{} ({why})", features::refusal(feature))
    } else if ["unexpected end", "section range"].iter().any(|it| why.message().contains(it)) {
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
