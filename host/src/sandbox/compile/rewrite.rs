//! The one pass that changes a guest's code. All else is copied, so indices and names stay.

use wasmparser::{Parser, Payload, Result};

use super::interrupts::CHECK;
use super::module::{Function, Module};

/// `modules` are those of `wasm`, in order.
pub fn insert_checks(wasm: &[u8], modules: &[Module<'_>]) -> Result<Vec<u8>> {
    let mut functions = modules.iter().flat_map(|module| &module.functions);
    let mut output = Output { bytes: Vec::with_capacity(wasm.len()), open: Vec::new() };
    for payload in Parser::new(0).parse_all(wasm) {
        let payload = payload?;
        let section = payload.as_section();
        if let Some((id, _)) = section {
            output.bytes.push(id);
            output.begin();
        }
        match (payload, section) {
            (Payload::Version { range, .. }, _) => output.bytes.extend(&wasm[range]),
            // The payloads of what is inside follow, up to its own end.
            (Payload::ModuleSection { .. } | Payload::ComponentSection { .. }, _) => {}
            (Payload::End(_), _) => output.end(),
            (Payload::CodeSectionStart { count, .. }, _) => {
                output.bytes.extend(leb128(count as usize));
                functions.by_ref().take(count as usize).for_each(|it| output.function(wasm, it));
                output.end();
            }
            (_, Some((_, range))) => {
                output.bytes.extend(&wasm[range]);
                output.end();
            }
            (_, None) => {}
        }
    }
    Ok(output.bytes)
}

struct Output {
    bytes: Vec<u8>,
    /// Where the contents start of each part whose length is yet to be written before them.
    open: Vec<usize>,
}

impl Output {
    fn begin(&mut self) {
        self.bytes.extend(leb128(0));
        self.open.push(self.bytes.len());
    }

    fn end(&mut self) {
        if let Some(start) = self.open.pop() {
            let length = leb128(self.bytes.len() - start);
            self.bytes[start - length.len()..start].copy_from_slice(&length);
        }
    }

    fn function(&mut self, wasm: &[u8], function: &Function<'_>) {
        self.begin();
        let mut rest = function.body.range();
        for &check in &function.checks {
            self.bytes.extend(&wasm[rest.start..check as usize]);
            self.bytes.extend(CHECK);
            rest.start = check as usize;
        }
        self.bytes.extend(&wasm[rest]);
        self.end();
    }
}

/// At its full width, so that it can be written over.
fn leb128(number: usize) -> [u8; 5] {
    std::array::from_fn(|place| (number >> (7 * place)) as u8 & 0x7f | u8::from(place < 4) << 7)
}
