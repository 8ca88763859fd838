//! Loads guests' code, with the engines and the compiler that all of them share.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use isolatch_core::{Result, bail, err};
use parking_lot::Mutex;

use super::code::Code;
use super::engine::Engines;
use super::functions::Functions;
use super::store::Instance;
use super::ticker::Ticker;
use crate::compile::{Compiler, EngineSettings, Source, Wasm};
use crate::config::{Config, Limits, Policy};
use crate::stats::Meters;
use crate::wasi::Directories;

/// What all of a host's guests share.
pub struct Sandbox {
    engines: Mutex<HashMap<EngineSettings, Arc<Engines>>>,
    ticker: Ticker,
    compiler: Compiler,
    directories: Arc<Directories>,
    instances: usize,
}

impl Sandbox {
    /// Makes room for `instances` at once, and compiles on `threads`.
    pub fn new(
        config: &Config,
        policies: &[Policy],
        threads: usize,
        instances: usize,
    ) -> Result<Self> {
        if !cfg!(feature = "http") && policies.iter().any(|it| !it.grants.http.is_empty()) {
            bail!(Config, "`grants.http` needs the cargo feature `http` of the `isolatch` crate");
        }
        let dirs: Vec<_> = policies.iter().flat_map(|policy| &policy.grants.dirs).collect();
        let directories = Arc::new(Directories::open(&dirs)?);
        let ticker =
            Ticker::start().map_err(|why| err!(Config, "cannot start the timer thread: {why}"))?;
        let compiler = Compiler::new(&config.cache, threads)?;
        let sandbox = Self { engines: Mutex::default(), ticker, compiler, directories, instances };
        sandbox.engines(&config.limits)?;
        Ok(sandbox)
    }

    /// Reads, compiles and links a component, and finds its functions.
    pub async fn load(
        self: Arc<Self>,
        source: Source,
        policy: Policy,
        meters: Arc<Meters>,
    ) -> Result<Code> {
        let (unread, refuse) = (source.clone(), |why: String| source.refuse(&why));
        let wasm = self.compiler.run(move || Ok(unread.read())).await.map_err(refuse)??;
        self.compile(wasm, policy, meters).await.map_err(refuse)
    }

    /// An error says what is wrong with the component.
    async fn compile(
        &self,
        wasm: Arc<Wasm>,
        policy: Policy,
        meters: Arc<Meters>,
    ) -> Result<Code, String> {
        let engines = self.engines(&policy.limits).map_err(|why| why.message().to_owned())?;
        let engine = (engines.unpooled.engine(), engines.settings);
        let compiled = self.compiler.native_code(&wasm, engine, &policy.limits).await?;
        let directories = self.directories.clone();
        let link =
            move || Code::link((wasm, &compiled), policy.into(), meters, engines, directories);
        let mut code = self.compiler.run(link).await?;
        code.functions = match &code.foreign {
            Some(exports) => Functions::exported(exports)?,
            None => {
                let failed = |why| format!("it failed when asked for its functions: {why}");
                Functions::listed(Instance::describe(&code).await.map_err(failed)?)?
            }
        };
        Ok(code)
    }

    fn engines(&self, limits: &Limits) -> Result<Arc<Engines>> {
        match self.engines.lock().entry(EngineSettings::of(limits)) {
            Entry::Occupied(entry) => Ok(entry.get().clone()),
            Entry::Vacant(entry) => {
                let engines = Engines::new(*entry.key(), self.instances, &self.ticker)
                    .map_err(|why| err!(Config, "cannot start wasmtime: {why:#}"))?;
                Ok(entry.insert(Arc::new(engines)).clone())
            }
        }
    }
}
