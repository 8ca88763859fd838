//! The host: what an embedder starts with. It may use `node` and the folders before that.

use std::fmt;
use std::num::NonZero;
use std::sync::Arc;
use std::time::{Duration, Instant};

use isolatch_core::{Node, Result, err};

use crate::compile::Source;
use crate::config::{Config, Policy};
use crate::instance::{Binding, Code, Inspection, Sandbox};
use crate::node::{GuestState, NodeState};
use crate::pool::Pool;
use crate::stats::{self, Level, Meters};
use crate::threads::{Threads, spawn};

/// Loads guests, and owns the pool and the threads that run them.
///
/// Clones share all of that. The threads stop once the last clone, [`Guest`](crate::Guest) and
/// [`Call`](crate::Call) are dropped.
///
/// ```
/// # tokio::runtime::Runtime::new().unwrap().block_on(async {
/// use isolatch::{Config, Host};
///
/// let host = Host::new(Config::default())?;
/// # let math = isolatch_guests::MATH;
/// let math = host.load(math).await?; // a path such as "math.wasm", or bytes
/// assert_eq!(math.call::<i64>("add", (1, 2)).await?, 3);
/// assert_eq!(host.pool().stats().succeeded, 1);
/// # isolatch::Result::<()>::Ok(()) }).unwrap();
/// ```
///
/// # Dropping
///
/// That last drop gives no grace: guests are destroyed at once, and their `complete` gates and
/// destructors may not run. It also blocks its thread, for up to 5 s if a host object's method blocks.
/// To give cancelled guests their `limits.grace`, await [`shutdown`](Self::shutdown) first.
#[derive(Clone)]
pub struct Host(Arc<Inner>);

struct Inner {
    // Dropped first, while the sandbox can still interrupt the guests on them.
    threads: Threads,
    sandbox: Arc<Sandbox>,
    pool: Pool,
    node_state: Arc<NodeState>,
    node: Node,
    config: Config,
    _slots: Level,
}

impl Host {
    /// Starts a host. It needs no runtime around it, and its futures work on any.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::ErrorKind::Config) for a senseless setting, a granted directory that cannot be
    /// opened, a cache directory that others can write to, or a `durable.directory` that is in use.
    pub fn new(config: Config) -> Result<Self> {
        config.check()?;
        let names = config.guests.keys().map(|name| Some(name.as_str())).chain([None]);
        let policies: Vec<_> = names.map(|name| config.policy(name)).collect();

        let cores = || std::thread::available_parallelism().map_or(1, NonZero::get);
        let threads = config.pool.threads.unwrap_or_else(cores);
        let size = config.pool.size.unwrap_or((2 * threads).max(4));
        let ready = policies.iter().map(|policy| policy.pool.ready).sum::<usize>();
        let sandbox = Arc::new(Sandbox::new(&config, &policies, threads, size + ready)?);
        let threads = Threads::start(threads)
            .map_err(|why| err!(Config, "cannot start `pool.threads` threads: {why}"))?;
        let pool = Pool::new(size, threads.handle().clone());
        let (node_state, node) = NodeState::start(&config, threads.handle())?;
        let _slots = stats::count_slots(size);
        Ok(Self(Arc::new(Inner { threads, sandbox, pool, node_state, node, config, _slots })))
    }

    /// The pool that runs this host's calls.
    pub fn pool(&self) -> &Pool {
        &self.0.pool
    }

    /// The host's workers, services and anchors, with the authority to do anything to them.
    ///
    /// ```
    /// # tokio::runtime::Runtime::new().unwrap().block_on(async {
    /// use futures::{SinkExt, StreamExt};
    ///
    /// let host = isolatch::Host::new(Default::default())?;
    /// let (mut sender, mut receiver) = host.node().channel::<u32>(8).await?;
    /// sender.send(7).await?;
    /// assert_eq!(receiver.next().await.transpose()?, Some(7));
    /// # isolatch::Result::<()>::Ok(()) }).unwrap();
    /// ```
    pub fn node(&self) -> &Node {
        &self.0.node
    }

    /// Refuses new calls, lets running and queued ones finish for up to `grace`, and cancels the
    /// rest. Workers are killed once they have answered their calls, or the time is up. When it
    /// returns, no guest is running, and `durable.directory` is free.
    pub async fn shutdown(&self, grace: Duration) {
        let start = Instant::now();
        self.0.pool.close();
        self.0.node_state.durables.drain(grace).await;
        self.0.pool.shutdown(grace.saturating_sub(start.elapsed())).await;
        self.0.node_state.durables.committed().await;
        self.0.node_state.shutdown(grace.saturating_sub(start.elapsed())).await;
    }

    pub(crate) fn config(&self) -> &Config {
        &self.0.config
    }

    pub(crate) fn node_state(&self) -> &Arc<NodeState> {
        &self.0.node_state
    }

    /// Compiles with the exceptions of the guest of this name, or with none.
    pub(crate) async fn compile(
        &self,
        source: Source,
        bindings: Vec<Binding>,
        name: Option<&str>,
    ) -> Result<Code> {
        // What a name may save is the same, whoever sends its code.
        let durable = self.0.config.durable_for(source.name());
        let policy = Policy { guest: source.name().into(), durable, ..self.0.config.policy(name) };
        // Names that other nodes choose would make labels without end.
        let meters = Meters::register(name.unwrap_or("(remote)"));
        let environment = GuestState::while_loading(&self.0.node_state, &policy);
        let load = self.0.sandbox.clone().load(source.clone(), bindings, policy, meters);
        let same = source.clone();
        let load = async move {
            load.await?.run_top_level(environment).await.map_err(|error| same.failed(error))
        };
        self.loading(&source, load).await
    }

    /// Finds a component's functions and imports. Unlike [`load`](Self::load), it does not need those
    /// imports to be there. A script's top level runs, as it does when that is loaded.
    ///
    /// # Errors
    ///
    /// [`Load`](crate::ErrorKind::Load), if it is not a component that can be compiled.
    pub async fn inspect(&self, source: impl Into<Source>) -> Result<Inspection> {
        let source = source.into();
        let (policy, meters) =
            (self.0.config.policy(Some(source.name())), Meters::register(source.name()));
        let inspect = self.0.sandbox.clone().inspect(source.clone(), policy, meters);
        if let Some(inspection) = self.loading(&source, inspect).await? {
            return Ok(inspection);
        }
        let script = self.compile(source.clone(), Vec::new(), Some(source.name())).await?;
        Ok(Inspection {
            functions: script.functions.offered().cloned().collect(),
            durable_methods: script.functions.durable_methods().cloned().collect(),
            imports: Vec::new(),
        })
    }

    async fn loading<T: Send + 'static>(
        &self,
        source: &Source,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let outcome = spawn(self.0.threads.handle(), work).await;
        outcome.unwrap_or_else(|_| Err(source.refuse("the compiler crashed")))
    }

    #[cfg(feature = "http")]
    pub(crate) fn runtime(&self) -> &tokio::runtime::Handle {
        self.0.threads.handle()
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.node_state.close();
    }
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Host").field("pool", self.pool()).finish_non_exhaustive()
    }
}
