//! The one pass that changes a guest's code. All else is copied, so indices and names stay.
//!
//! A module that needs checks of the epoch gains an empty function, after all of its own, and calls to
//! it. Wasmtime checks on entering that. An empty `loop` would be a check too, but it can double the
//! frame of a function that recurses, and takes longer to compile.
//!
//! The pass also exposes each module's [`state`].

use std::collections::{BTreeMap, BTreeSet};

use wasm_encoder::{
    ConstExpr, Encode, ExportKind, GlobalType, InstructionSink, SectionId, ValType,
};
use wasmparser::{BinaryReader, Parser, Payload, Result};

use super::module::{Function, Module};
use super::state;

/// The name of the added function, by which backtraces leave it out.
pub const CHECK_FUNCTION: &str = "isolatch:check";

/// `(func)`.
const EMPTY_TYPE: [u8; 3] = [0x60, 0, 0];
/// Its length, no locals, and `end`.
const EMPTY_BODY: [u8; 3] = [2, 0, 0x0b];
const FUNCTION_NAMES: u8 = 1;

/// `modules` are those of `wasm`, in order. They are valid, so none can name what is added.
pub fn rewrite(wasm: &[u8], modules: &[Module<'_>], last_sections: &[u8]) -> Result<Vec<u8>> {
    let mut modules = modules.iter();
    // The module that is being copied, and what has yet to be added to it.
    let mut current = None;
    let mut output = Output { wasm, bytes: Vec::with_capacity(wasm.len()), open: Vec::new() };
    for payload in Parser::new(0).parse_all(wasm) {
        let payload = payload?;
        let section = payload.as_section();
        if let Some((_, added)) = &mut current {
            output.add_missing_sections(added, &payload);
        }
        if let Some((id, _)) = section {
            output.begin_section(id);
        }
        match (payload, &mut current, section) {
            (Payload::Version { range, .. }, ..) => output.bytes.extend(&wasm[range]),
            // The payloads of what is inside these two follow, up to its own end.
            (Payload::ComponentSection { .. }, ..) => {}
            (Payload::ModuleSection { .. }, ..) => {
                current = modules.next().map(|module| (module, additions(module)));
            }
            (Payload::CodeSectionStart { .. }, Some((module, _)), _) => output.code(module),
            (Payload::End(_), ..) => {
                if let Some((module, _)) = current.take().filter(|(it, _)| it.needs_checks()) {
                    output.name_check_function(module.function_count());
                }
                output.end();
            }
            (_, current, Some((id, range))) => {
                let added = current.as_mut().and_then(|(_, added)| added.remove(&id));
                output.copy(&wasm[range], added)?;
            }
            (_, _, None) => {}
        }
    }
    output.bytes.extend(last_sections);
    Ok(output.bytes)
}

/// The items to add to the end of each of a module's sections, by its id.
type Additions = BTreeMap<u8, Vec<Vec<u8>>>;

fn additions(module: &Module<'_>) -> Additions {
    let mut additions = Additions::new();
    let mut add = |section: SectionId, parts: &[&dyn Encode]| {
        let mut item = Vec::new();
        parts.iter().for_each(|part| part.encode(&mut item));
        additions.entry(section as u8).or_default().push(item);
    };
    let writes = || module.functions.iter().map(|function| &function.writes);
    let globals: BTreeSet<_> = writes().flat_map(|it| it.globals.iter().copied()).collect();
    let globals = globals.into_iter().map(|index| (ExportKind::Global, index));
    let memories = module.own_memories().map(|index| (ExportKind::Memory, index));
    for (number, (kind, index)) in memories.chain(globals).enumerate() {
        add(SectionId::Export, &[&state::part(number).as_str(), &kind, &index]);
    }
    if writes().any(|it| !it.changes.is_empty()) {
        let ty = GlobalType { val_type: ValType::I32, mutable: true, shared: false };
        add(SectionId::Global, &[&ty, &ConstExpr::i32_const(0)]);
        add(SectionId::Export, &[&state::CHANGES, &ExportKind::Global, &module.globals]);
    }
    if module.needs_checks() {
        add(SectionId::Function, &[&module.type_count()]);
        additions.insert(SectionId::Type as u8, vec![EMPTY_TYPE.to_vec()]);
    }
    additions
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

    /// Copies the contents of a section, with any `added` items after its own, and ends it.
    fn copy(&mut self, contents: &[u8], added: Option<Vec<Vec<u8>>>) -> Result<()> {
        let mut own = BinaryReader::new(contents, 0);
        if let Some(added) = &added {
            (own.read_var_u32()? as usize + added.len()).encode(&mut self.bytes);
        }
        self.bytes.extend(&contents[own.current_position()..]);
        self.bytes.extend(added.into_iter().flatten().flatten());
        self.end();
        Ok(())
    }

    /// Writes the sections that a module needs and lacks, if they must come before `next`.
    fn add_missing_sections(&mut self, additions: &mut Additions, next: &Payload<'_>) {
        let due: &[SectionId] = match next {
            Payload::ExportSection(_) => &[SectionId::Global],
            Payload::StartSection { .. }
            | Payload::ElementSection(_)
            | Payload::DataCountSection { .. }
            | Payload::CodeSectionStart { .. }
            | Payload::DataSection(_)
            | Payload::End(_) => &[SectionId::Global, SectionId::Export],
            _ => &[],
        };
        for (id, items) in due.iter().filter_map(|&id| additions.remove_entry(&(id as u8))) {
            self.begin_section(id);
            items.len().encode(&mut self.bytes);
            self.bytes.extend(items.into_iter().flatten());
            self.end();
        }
    }

    fn code(&mut self, module: &Module<'_>) {
        let check_function = module.needs_checks().then_some(EMPTY_BODY);
        (module.functions.len() + check_function.iter().len()).encode(&mut self.bytes);
        module.functions.iter().for_each(|function| self.function(function, module));
        self.bytes.extend(check_function.into_iter().flatten());
        self.end();
    }

    fn function(&mut self, function: &Function<'_>, module: &Module<'_>) {
        let checks = function.checks.iter().map(|&offset| (offset, None));
        let changes =
            function.writes.changes.iter().map(|&(offset, change)| (offset, Some(change)));
        let mut insertions: Vec<_> = checks.chain(changes).collect();
        insertions.sort_by_key(|&(offset, _)| offset);

        self.begin();
        let mut rest = function.body.range();
        for (offset, change) in insertions {
            self.bytes.extend(&self.wasm[rest.start..offset as usize]);
            rest.start = offset as usize;
            let mut code = InstructionSink::new(&mut self.bytes);
            match change {
                Some(change) => code.i32_const(change as i32).global_set(module.globals),
                None => code.call(module.function_count() as u32),
            };
        }
        self.bytes.extend(&self.wasm[rest]);
        self.end();
    }

    /// Wasmtime reads each section of names, so this can follow the module's own.
    fn name_check_function(&mut self, index: usize) {
        self.begin_section(SectionId::Custom as u8);
        "name".encode(&mut self.bytes);
        self.begin_section(FUNCTION_NAMES);
        [1, index].iter().for_each(|number| number.encode(&mut self.bytes));
        CHECK_FUNCTION.encode(&mut self.bytes);
        self.end();
        self.end();
    }
}

/// At its full width, so that it can be written over.
fn leb128(number: usize) -> [u8; 5] {
    std::array::from_fn(|place| (number >> (7 * place)) as u8 & 0x7f | u8::from(place < 4) << 7)
}
