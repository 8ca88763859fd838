//! The one pass that changes a guest's code. All else is copied, so indices and names stay.
//!
//! A module that needs checks of the epoch gains an empty function, after all of its own, and calls to
//! it. Wasmtime checks on entering that. An empty `loop` would be a check too, but it can double the
//! frame of a function that recurses, and takes longer to compile.

use wasmparser::{Parser, Payload, Result, SectionLimited};

use super::module::{Function, Module};

/// The name of the added function, by which backtraces leave it out.
pub const CHECK_FUNCTION: &str = "isolatch:check";

const CALL: u8 = 0x10;
/// `(func)`.
const EMPTY_TYPE: [u8; 3] = [0x60, 0, 0];
/// Its length, no locals, and `end`.
const EMPTY_BODY: [u8; 3] = [2, 0, 0x0b];
const CUSTOM_SECTION: u8 = 0;
const FUNCTION_NAMES: u8 = 1;

/// `modules` are those of `wasm`, in order. They are valid, so none can name the added function.
pub fn insert_checks(wasm: &[u8], modules: &[Module<'_>]) -> Result<Vec<u8>> {
    let mut modules = modules.iter();
    // The module that is being copied, if it needs checks.
    let mut changed = None;
    let mut output = Output { wasm, bytes: Vec::with_capacity(wasm.len()), open: Vec::new() };
    for payload in Parser::new(0).parse_all(wasm) {
        let payload = payload?;
        let section = payload.as_section();
        if let Some((id, _)) = section {
            output.begin_section(id);
        }
        match (payload, changed, section) {
            (Payload::Version { range, .. }, ..) => output.bytes.extend(&wasm[range]),
            // The payloads of what is inside these two follow, up to its own end.
            (Payload::ComponentSection { .. }, ..) => {}
            (Payload::ModuleSection { .. }, ..) => {
                changed = modules.next().filter(|module| module.needs_checks());
            }
            (Payload::TypeSection(types), Some(_), _) => output.append(&types, &EMPTY_TYPE),
            (Payload::FunctionSection(functions), Some(module), _) => {
                output.append(&functions, &leb128(module.type_count()));
            }
            (Payload::CodeSectionStart { .. }, Some(module), _) => output.code(module),
            (Payload::End(_), ..) => {
                if let Some(module) = changed.take() {
                    output.name_check_function(module.function_count());
                }
                output.end();
            }
            (_, _, Some((_, range))) => {
                output.bytes.extend(&wasm[range]);
                output.end();
            }
            (_, _, None) => {}
        }
    }
    Ok(output.bytes)
}

struct Output<'a> {
    wasm: &'a [u8],
    bytes: Vec<u8>,
    /// Where the contents start of each part whose length is yet to be written before them.
    open: Vec<usize>,
}

impl Output<'_> {
    fn begin_section(&mut self, id: u8) {
        self.bytes.push(id);
        self.begin();
    }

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

    /// Copies a section with one more item, and ends it.
    fn append<T>(&mut self, section: &SectionLimited<'_, T>, item: &[u8]) {
        self.bytes.extend(leb128(section.count() as usize + 1));
        self.bytes.extend(&self.wasm[section.original_position()..section.range().end]);
        self.bytes.extend(item);
        self.end();
    }

    fn code(&mut self, module: &Module<'_>) {
        self.bytes.extend(leb128(module.functions.len() + 1));
        for function in &module.functions {
            self.function(function, module.function_count());
        }
        self.bytes.extend(EMPTY_BODY);
        self.end();
    }

    fn function(&mut self, function: &Function<'_>, check_function: usize) {
        self.begin();
        let mut rest = function.body.range();
        for &check in &function.checks {
            self.bytes.extend(&self.wasm[rest.start..check as usize]);
            self.bytes.push(CALL);
            self.bytes.extend(leb128(check_function));
            rest.start = check as usize;
        }
        self.bytes.extend(&self.wasm[rest]);
        self.end();
    }

    /// Wasmtime reads each section of names, so this can follow the module's own.
    fn name_check_function(&mut self, index: usize) {
        self.begin_section(CUSTOM_SECTION);
        self.text("name");
        self.begin_section(FUNCTION_NAMES);
        self.bytes.extend(leb128(1));
        self.bytes.extend(leb128(index));
        self.text(CHECK_FUNCTION);
        self.end();
        self.end();
    }

    fn text(&mut self, text: &str) {
        self.bytes.extend(leb128(text.len()));
        self.bytes.extend(text.as_bytes());
    }
}

/// At its full width, so that it can be written over.
fn leb128(number: usize) -> [u8; 5] {
    std::array::from_fn(|place| (number >> (7 * place)) as u8 & 0x7f | u8::from(place < 4) << 7)
}
