//! Reads a whole component, far more cheaply than compiling would, and refuses what must not be compiled.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use rayon::prelude::*;
use wasmparser::WasmFeatures;

use super::effort::{Bound, CompileLimits, Effort, FUNCTION, effort};
use super::footprint::{self, Footprint};
use super::interrupts::{self, MOST_CATCHES, Outline};
use super::invalid::{self, Refusal};
use super::module::{Function, Module};
use super::sections::Sections;
use super::state::Writes;
use super::{features, function};

/// What is kept of each byte of a function once it is compiled, until all are linked.
const KEPT_PER_BYTE: u64 = 20;

pub struct Scan<'a> {
    /// All those in the file, in order, with what their functions need and write.
    pub modules: Vec<Module<'a>>,
    pub footprint: Footprint,
    /// What to add at the end of the component.
    pub last_sections: Vec<u8>,
}

/// An error says what is wrong with the component.
pub fn scan(wasm: &[u8], limits: CompileLimits) -> Result<Scan<'_>, String> {
    invalid::check_header(wasm)?;
    let scan = match scan_with(features::ON.difference(features::WITH_GC_HEAP), wasm, limits) {
        Err(Refusal::Invalid(_)) => scan_with(features::ON, wasm, limits).map(|mut scan| {
            scan.footprint.memories += 1;
            scan
        }),
        without_heap => without_heap,
    };
    scan.map_err(|refusal| refusal.explain(wasm))
}

/// Only as much of that as reading its types needs.
pub fn check_types(wasm: &[u8], limits: CompileLimits) -> Result<(), String> {
    invalid::check_header(wasm)?;
    Sections::read(wasm, features::ON, limits.bound(0)).map(drop).map_err(|it| it.explain(wasm))
}

fn scan_with(
    features: WasmFeatures,
    wasm: &[u8],
    limits: CompileLimits,
) -> Result<Scan<'_>, Refusal> {
    let Sections { mut modules, definitions, types, last_sections } =
        Sections::read(wasm, features, limits.bound(0))?;
    let code = functions(&modules).map(|(_, function)| function.body.range().len()).sum();
    // The largest programs have functions that are as large as a small one's whole.
    let bounds = Bounds { function: limits.bound(code / 2), whole: limits.bound(code) };

    let each = modules.iter().map(|module| (module.footprint(), module.imports)).collect();
    let (footprint, instances) = footprint::measure(&definitions, each, bounds.whole)
        .map_err(|why| format!("its nested instances would {why}"))?;
    let declarations = modules.iter().fold(types + instances, |sum, module| sum + module.effort());
    let declared = bounds.whole.check(declarations);
    declared.map_err(|why| format!("compiling its declarations would {why}"))?;

    bounds.check_functions(&modules, declarations)?;
    modules.par_iter_mut().try_for_each(place_checks)?;
    let functions = modules.par_iter_mut().flat_map(|module| &mut module.functions);
    functions.try_for_each(|function| {
        Writes::of(&function.body, &function.context.resources).map(|it| function.writes = it)
    })?;
    Ok(Scan { modules, footprint, last_sections })
}

/// Each function, with the place of its module.
fn functions<'m, 'a>(modules: &'m [Module<'a>]) -> impl Iterator<Item = (usize, &'m Function<'a>)> {
    let modules = modules.iter().enumerate();
    modules.flat_map(|(place, module)| module.functions.iter().map(move |it| (place, it)))
}

fn place_checks(module: &mut Module<'_>) -> Result<(), Refusal> {
    let outlines = module.functions.par_iter().map(|function| Outline::of(&function.body));
    let outlines = outlines.collect::<Result<Vec<_>, _>>()?;
    if let Some(place) = outlines.iter().position(|outline| outline.has_too_many_catches) {
        let name = module.name(module.functions[place].context.index);
        let why = "so a throw through it could not be interrupted in time";
        return Err(format!("{name} nests more than {MOST_CATCHES} catch clauses, {why}").into());
    }
    let checks = interrupts::place_checks(&outlines, module.imported_functions);
    module.functions.iter_mut().zip(checks).for_each(|(function, checks)| function.checks = checks);
    Ok(())
}

struct Bounds {
    function: Bound,
    whole: Bound,
}

impl Bounds {
    /// Validates the functions, and checks the effort for each and for all.
    fn check_functions(&self, modules: &[Module<'_>], declarations: Effort) -> Result<(), Refusal> {
        let functions: Vec<_> = functions(modules).collect();
        let mut efforts = vec![Effort::default(); functions.len()];
        // Estimating takes time too, so it stops once the answer is certain.
        let nanoseconds = AtomicU64::new(0);
        functions.par_iter().zip(&mut efforts).try_for_each(|(&(_, function), estimate)| {
            if self.whole.admits(effort(nanoseconds.load(Relaxed), 0)) {
                *estimate = function::estimate(function, self.function)?;
                nanoseconds.fetch_add(estimate.nanoseconds, Relaxed);
            }
            Ok::<_, Refusal>(())
        })?;

        let name = |(place, function): (usize, &Function<'_>)| {
            format!("{} of core module {place}", modules[place].name(function.context.index))
        };
        let mut whole = declarations;
        // Of the functions that are compiled side by side, the two largest are counted.
        let mut largest = [0; 2];
        for (&function, &estimate) in functions.iter().zip(&efforts) {
            let within = self.function.check(estimate);
            within.map_err(|why| format!("compiling {} would {why}", name(function)))?;
            let kept = FUNCTION.bytes + KEPT_PER_BYTE * function.1.body.range().len() as u64;
            whole += effort(estimate.nanoseconds, kept);
            largest[0] = largest[0].max(estimate.bytes);
            largest.sort_unstable();
        }
        self.whole.check(whole + effort(0, largest.iter().sum())).map_err(|why| {
            let slowest = functions.iter().zip(efforts).max_by_key(|(_, it)| it.nanoseconds);
            let slowest = slowest.map(|(&function, _)| name(function)).unwrap_or_default();
            let count = functions.len();
            format!("compiling its {count} functions, of which {slowest} takes most, would {why}")
                .into()
        })
    }
}
