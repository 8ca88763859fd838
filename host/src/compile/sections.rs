//! Validates all of a component but the bodies of its functions, and sorts it into its parts.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use wasmparser::{
    BinaryReader, FromReader, Parser, Payload, SectionLimited, ValidPayload, Validator,
    WasmFeatures,
};

use super::adapters::Adapters;
use super::effort::{Bound, Effort, effort};
use super::footprint::Definition;
use super::invalid::Refusal;
use super::module::{Function, Module};
use super::state;

/// What compiling takes for each microsecond that checking a component's types takes here.
const TYPES: Effort = effort(5_000, 600);

pub struct Sections<'a> {
    pub modules: Vec<Module<'a>>,
    /// The outermost component is first.
    pub definitions: Vec<Definition<'a>>,
    /// For the types of the components.
    pub types: Effort,
    /// Those that expose its [`state`], to go after its own.
    pub last_sections: Vec<u8>,
}

/// The place of a module or a component whose sections are being read.
#[derive(Clone, Copy)]
enum Open {
    Module(usize),
    Component(usize),
}

impl<'a> Sections<'a> {
    /// `bound` is for the types.
    pub fn read(wasm: &'a [u8], features: WasmFeatures, bound: Bound) -> Result<Self, Refusal> {
        let validator = Validator::new_with_features(features);
        let mut checker = Checker { wasm, validator, bound, types: Effort::default() };
        let (mut modules, mut definitions) = (Vec::new(), vec![Definition::default()]);
        let mut open = vec![Open::Component(0)];
        let (mut adapters, mut last_sections) = (Adapters::default(), Vec::new());
        let mut parser = Parser::new(0);
        parser.set_features(features);
        for payload in parser.parse_all(wasm) {
            let payload = payload?;
            let valid = checker.check(&payload)?;
            let Some(&innermost) = open.last() else { break };
            match (innermost, payload, valid) {
                (Open::Component(0), _, ValidPayload::End(types)) => {
                    last_sections = state::sections(types.as_ref());
                }
                (_, Payload::End(_), _) => drop(open.pop()),
                (Open::Component(outer), Payload::ModuleSection { .. }, _) => {
                    definitions[outer].define_module(modules.len());
                    open.push(Open::Module(modules.len()));
                    modules.push(Module::new());
                }
                (Open::Component(outer), Payload::ComponentSection { .. }, _) => {
                    let inner = definitions.len();
                    definitions[outer].define_component(inner);
                    open.push(Open::Component(inner));
                    definitions.push(Definition::default());
                }
                (Open::Component(place), payload, _) => {
                    if let Payload::ComponentCanonicalSection(section) = &payload
                        && let Some(types) = checker.validator.types(0)
                    {
                        definitions[place].add_effort(adapters.effort(section.clone(), types));
                    }
                    if let (0, Payload::ComponentExportSection(exports)) = (place, &payload) {
                        for export in exports.clone() {
                            state::check_export(export?.name.name)?;
                        }
                    }
                    definitions[place].read(payload)?;
                }
                (Open::Module(place), _, ValidPayload::Func(context, body)) => {
                    let (checks, writes) = Default::default();
                    modules[place].functions.push(Function { body, context, checks, writes });
                }
                (Open::Module(place), payload, _) => modules[place].read(payload)?,
            }
        }
        Ok(Self { modules, definitions, types: checker.types, last_sections })
    }
}

struct Checker<'a> {
    wasm: &'a [u8],
    validator: Validator,
    bound: Bound,
    types: Effort,
}

impl<'a> Checker<'a> {
    fn check(&mut self, payload: &Payload<'a>) -> Result<ValidPayload<'a>, Refusal> {
        macro_rules! one_by_one {
            ($section:ident, $validate:ident) => {
                self.one_by_one($section, |it, item| it.$validate(&SectionLimited::new(item)?))?
            };
        }

        match payload {
            Payload::InstanceSection(it) => one_by_one!(it, instance_section),
            Payload::ComponentInstanceSection(it) => one_by_one!(it, component_instance_section),
            Payload::ComponentTypeSection(it) => one_by_one!(it, component_type_section),
            Payload::ComponentImportSection(it) => one_by_one!(it, component_import_section),
            Payload::ComponentExportSection(it) => one_by_one!(it, component_export_section),
            Payload::ComponentCanonicalSection(it) => one_by_one!(it, component_canonical_section),
            _ => return Ok(self.validator.payload(payload)?),
        }
        Ok(ValidPayload::Ok)
    }

    /// An item of a few bytes can have a type of a million parts checked, or copied. No count
    /// foretells that, so each item is validated as a section of its own, and timed.
    fn one_by_one<T: FromReader<'a>>(
        &mut self,
        section: &SectionLimited<'a, T>,
        validate: impl Fn(&mut Validator, BinaryReader<'_>) -> wasmparser::Result<()>,
    ) -> Result<(), Refusal> {
        let (before, started) = (self.types, thread_time());
        let mut items = section.clone().into_iter();
        let mut start = items.original_position();
        while items.next().transpose()?.is_some() {
            let end = items.original_position();
            let alone = [&[1], &self.wasm[start..end]].concat();
            let reader = BinaryReader::new_features(&alone, start - 1, *self.validator.features());
            validate(&mut self.validator, reader)?;
            start = end;

            self.types = before + TYPES * (thread_time() - started).as_micros() as u64;
            self.bound
                .check(self.types)
                .map_err(|why| format!("compiling its types would {why}"))?;
        }
        Ok(())
    }
}

/// Unlike the time of day, this does not depend on how busy the machine is.
fn thread_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}
