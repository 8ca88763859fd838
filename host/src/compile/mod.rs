//! Turns a component's bytes into native code. It may use `config` and `script`.
//!
//! [`compile`] has the steps: make a component of a preview 1 module, check the component, refuse it
//! if it would take too much, add what lets it be interrupted and rewound, and hand it to wasmtime.
//! [`Compiler`] decides where that runs, and whether it needs to.

mod adapters;
mod cache;
mod child;
mod compiler;
mod effort;
mod engine;
mod features;
mod flow;
mod footprint;
mod function;
pub mod inspect;
mod interrupts;
mod invalid;
mod module;
mod preview1;
mod rewrite;
mod scan;
mod sections;
mod source;
mod startup;
pub mod state;

pub use child::compile_in_child_processes;
pub use compiler::Compiler;
use effort::CompileLimits;
pub use engine::{BACKTRACE_FRAMES, EngineSettings};
pub use footprint::Footprint;
pub use invalid::NEEDS_WASI_0_3;
pub use rewrite::CHECK_FUNCTION;
use serde::{Deserialize, Serialize};
pub use source::{Source, Wasm};
use wasmtime::Engine;

/// Part of the cache's key. Raise it whenever the same component would give another [`Compiled`].
const VERSION: u32 = 3;

/// How to compile one component.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Options {
    settings: EngineSettings,
    limits: CompileLimits,
    threads: usize,
}

/// Native code, followed by the [`Footprint`] of its instances.
pub struct Compiled(Vec<u8>);

impl Compiled {
    fn new(mut code: Vec<u8>, footprint: Footprint) -> Self {
        code.extend(footprint.to_bytes());
        Self(code)
    }

    pub fn parts(&self) -> Result<(&[u8], Footprint), String> {
        let (code, footprint) = self.0.split_last_chunk().ok_or("the compiler gave no code")?;
        Ok((code, Footprint::from_bytes(footprint)))
    }

    pub fn into_parts(mut self) -> Result<(Vec<u8>, Footprint), String> {
        let (code, footprint) = self.parts()?;
        self.0.truncate(code.len());
        Ok((self.0, footprint))
    }
}

/// Blocks while it compiles. An error says what is wrong with the component.
fn compile(
    wasm: &[u8],
    Options { settings, limits, threads }: Options,
) -> Result<Compiled, String> {
    let work = || {
        let wasm = &*preview1::into_component(wasm)?;
        let scan = scan::scan(wasm, limits)?;
        let rewritten = rewrite::rewrite(wasm, &scan.modules, &scan.last_sections);
        let rewritten = rewritten.map_err(|why| invalid::explain(wasm, &why))?;
        let code = Engine::new(&settings.config())
            .and_then(|engine| engine.precompile_component(&rewritten))
            .map_err(|why| format!("it cannot be compiled: {why:#}"))?;
        Ok(Compiled::new(code, scan.footprint))
    };
    // Rayon's global threads would outlive the host.
    rayon::ThreadPoolBuilder::new()
        .num_threads(threads)
        .thread_name(|_| "isolatch-compiler".to_owned())
        .build_scoped(rayon::ThreadBuilder::run, |threads| threads.install(work))
        .map_err(|why| format!("cannot start the compiler's threads: {why}"))?
}
