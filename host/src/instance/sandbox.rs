//! Loads guests' code, with the engines and the compiler that all of them share.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use isolatch_core::{Result, bail, err};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::code::Code;
use super::engine::Engines;
use super::functions::Functions;
use super::imports::Binding;
use super::inspection::{self, Inspection};
use super::linked::deserialize;
use super::runtime::Runtime;
use super::store::Instance;
use super::ticker::Ticker;
use crate::compile::{Compiled, Compiler, EngineSettings, Source, Wasm, inspect};
use crate::config::{Config, Limits, Policy, RuntimesConfig};
use crate::script::{Language, Script, runtime};
use crate::stats::Meters;
use crate::wasi::Directories;
use crate::wit::World;

type Runtimes = HashMap<(Language, EngineSettings), Arc<OnceCell<Runtime>>>;

/// What all of a host's guests share.
pub struct Sandbox {
    engines: Mutex<HashMap<EngineSettings, Arc<Engines>>>,
    runtimes: Mutex<Runtimes>,
    runtime_paths: RuntimesConfig,
    ticker: Ticker,
    compiler: Compiler,
    directories: Arc<Directories>,
    instances: usize,
}

/// A component's native code, with the engines that can run it.
struct Unlinked {
    wasm: Arc<Wasm>,
    code: Compiled,
    engines: Arc<Engines>,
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
        let ((engines, runtimes), runtime_paths) = (Default::default(), config.runtimes.clone());
        let sandbox =
            Self { engines, runtimes, runtime_paths, ticker, compiler, directories, instances };
        sandbox.engines(&config.limits)?;
        Ok(sandbox)
    }

    /// Reads, compiles and links a component, and finds its functions. A script has none until
    /// its [top level](Code::run_top_level) has run.
    pub async fn load(
        self: Arc<Self>,
        source: Source,
        bindings: Vec<Binding>,
        policy: Policy,
        meters: Arc<Meters>,
    ) -> Result<Code> {
        let (wasm, script) = self.read(&source).await?;
        let code = match script {
            Some(script) => self.link_script(wasm, script, policy, meters).await,
            None => {
                let compiled = self.compile(&source, wasm, &policy.limits).await?;
                self.link(compiled, bindings, policy, meters).await
            }
        };
        code.map_err(|why| source.refuse(&why))
    }

    /// Links a component only if it has to be asked for its functions. Gives `None` for a script,
    /// whose functions only loading it can find.
    pub async fn inspect(
        self: Arc<Self>,
        source: Source,
        mut policy: Policy,
        meters: Arc<Meters>,
    ) -> Result<Option<Inspection>> {
        let (wasm, None) = self.read(&source).await? else { return Ok(None) };
        let compiled = self.compile(&source, wasm, &policy.limits).await?;
        let look = move || {
            let linker = &compiled.engines.unpooled;
            let component = deserialize(linker.engine(), compiled.code.parts()?.0)?;
            let world = World::of(&component);
            let imports = inspection::imports(&component, &world, linker)?;
            let is_foreign = !inspect::speaks_contract(&component)?;
            let exports = is_foreign.then(|| Functions::exported(&world.exports)).transpose()?;
            Ok((compiled, imports, exports))
        };
        let refuse = |why: String| source.refuse(&why);
        let (compiled, imports, exports) = self.compiler.run(look).await.map_err(refuse)?;
        policy.grants.trap_missing_imports = true;
        (policy.pool.rewind, policy.pool.snapshot) = (false, false);
        let functions = match exports {
            Some(exports) => exports,
            None => {
                self.link(compiled, Vec::new(), policy, meters).await.map_err(refuse)?.functions
            }
        };
        let durable_methods = functions.durable_methods().cloned().collect();
        Ok(Some(Inspection {
            functions: functions.offered().cloned().collect(),
            durable_methods,
            imports,
        }))
    }

    async fn read(&self, source: &Source) -> Result<(Arc<Wasm>, Option<Script>)> {
        let unread = source.clone();
        let read = self.compiler.run(move || match unread.read() {
            Ok(wasm) => Script::from_bytes(&wasm.bytes).map(|script| Ok((wasm, script))),
            Err(error) => Ok(Err(error)),
        });
        read.await.map_err(|why| source.refuse(&why))?
    }

    async fn compile(&self, source: &Source, wasm: Arc<Wasm>, limits: &Limits) -> Result<Unlinked> {
        let refuse = |why: String| source.refuse(&why);
        let engines = self.engines(limits).map_err(|why| source.refuse(why.message()))?;
        let engine = (engines.unpooled.engine(), engines.settings);
        let (identity, read) =
            ((&*wasm.name, wasm.bytes.clone()), async { Ok(wasm.bytes.clone()) });
        let code =
            self.compiler.native_code(identity, read, engine, limits).await.map_err(refuse)?;
        Ok(Unlinked { wasm, code, engines })
    }

    /// An error says what is wrong with the component.
    async fn link(
        &self,
        Unlinked { wasm, code, engines }: Unlinked,
        bindings: Vec<Binding>,
        policy: Policy,
        meters: Arc<Meters>,
    ) -> Result<Code, String> {
        let directories = self.directories.clone();
        let link = move || {
            let linked =
                Code::link((wasm, &code), bindings, policy.into(), meters, engines, directories);
            Ok((linked?, code))
        };
        let (mut code, compiled) = self.compiler.run(link).await?;
        let functions = match code.foreign() {
            Some(world) => Functions::exported(&world.exports)?,
            None => {
                let failed = |why| format!("it failed when asked for its functions: {why}");
                Functions::listed(Instance::describe(&code).await.map_err(failed)?)?
            }
        };
        code.set_functions(functions)?;
        self.compiler.run(move || code.link_rewindable(&compiled).map(|()| code)).await
    }

    /// An error says what is wrong with the script, or with its runtime.
    async fn link_script(
        &self,
        wasm: Arc<Wasm>,
        script: Script,
        policy: Policy,
        meters: Arc<Meters>,
    ) -> Result<Code, String> {
        let key = (script.language, EngineSettings::of(&policy.limits));
        let runtime = self.runtimes.lock().entry(key).or_default().clone();
        let runtime = runtime.get_or_try_init(|| self.load_runtime(key.0, &policy.limits)).await?;
        Code::of_script(runtime, (wasm, script), policy, meters, self.directories.clone())
    }

    async fn load_runtime(&self, language: Language, limits: &Limits) -> Result<Runtime, String> {
        let (path, identity) = runtime::find(language, &self.runtime_paths)?;
        let engines = self.engines(limits).map_err(|why| why.message().to_owned())?;
        let (name, source) = (language.to_string(), Source::from(&path));
        let read = self.compiler.run(move || source.bytes());
        let linked = async {
            let engine = (engines.unpooled.engine(), engines.settings);
            let code = self.compiler.native_code((&name, identity), read, engine, limits).await?;
            self.compiler.run(move || Runtime::link(code, engines)).await
        };
        linked.await.map_err(|why| format!("its runtime is unusable: {}: {why}", path.display()))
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
