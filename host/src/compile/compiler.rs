//! Gets a component's native code: from the cache, a child process or threads of this one.

use std::sync::Arc;

use bytes::Bytes;
use isolatch_core::Result;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tracing::Dispatch;
use wasmtime::Engine;

use super::cache::{Cache, Key};
use super::{CompileLimits, Compiled, EngineSettings, Options, child, compile};
use crate::config::{CacheConfig, Limits};

/// Compiles that may be under way at once. Others wait, with their time not yet running.
const COMPILES: usize = 16;
/// The same for the short steps of a load, which thus never wait for a compile.
const SHORT_STEPS: usize = 64;

pub struct Compiler {
    cache: Option<Arc<Cache>>,
    threads: usize,
    compiles: Arc<Semaphore>,
    short_steps: Arc<Semaphore>,
}

impl Compiler {
    /// Each compile uses `threads`.
    pub fn new(cache: &CacheConfig, threads: usize) -> Result<Self> {
        Ok(Self {
            cache: Cache::open(cache)?.map(Arc::new),
            threads,
            compiles: Semaphore::new(COMPILES).into(),
            short_steps: Semaphore::new(SHORT_STEPS).into(),
        })
    }

    /// `engine` was made with `settings`. An error says what is wrong with the component.
    ///
    /// The cache knows a component by its `identity`, which is usually its bytes. It is `read` only
    /// if it has to be compiled.
    pub async fn native_code(
        &self,
        (name, identity): (&str, Bytes),
        read: impl Future<Output = Result<Bytes, String>>,
        (engine, settings): (&Engine, EngineSettings),
        limits: &Limits,
    ) -> Result<Compiled, String> {
        let options =
            Options { settings, limits: CompileLimits::of(limits), threads: self.threads };
        let Some(cache) = self.cache.clone() else {
            return self.compile(name, &read.await?, options).await;
        };
        let look_up = {
            let engine = engine.clone();
            move || {
                let key = Key::new(&engine, &identity);
                Ok((cache.get(&key), cache, key))
            }
        };
        let (found, cache, key) = self.run(look_up).await?;
        if let Some(code) = found {
            tracing::debug!(guest = name, "found in the cache");
            return Ok(Compiled(code));
        }
        let compiled = self.compile(name, &read.await?, options).await?;
        self.run(move || {
            cache.put(&key, &compiled.0);
            Ok(compiled)
        })
        .await
    }

    /// Runs a short step of a load that blocks.
    pub async fn run<T: Send + 'static>(
        &self,
        step: impl FnOnce() -> Result<T, String> + Send + 'static,
    ) -> Result<T, String> {
        on_new_thread(acquire(&self.short_steps).await, step).await
    }

    async fn compile(
        &self,
        name: &str,
        wasm: &Bytes,
        options: Options,
    ) -> Result<Compiled, String> {
        let permit = acquire(&self.compiles).await;
        let (name, wasm, limit) = (name.to_owned(), wasm.clone(), options.limits.time);
        let compiled = async {
            let child = child::is_enabled().then(|| child::job(wasm.clone(), options));
            let (in_child, _stop) = child.transpose()?.unzip();
            on_new_thread(permit, move || {
                tracing::debug!(guest = name, "compiling");
                in_child.map_or_else(|| compile(&wasm, options), |job| job())
            })
            .await
        };
        let late = |_| format!("compiling it ran past `limits.compile_time` of {limit:?}");
        tokio::time::timeout(limit, compiled).await.map_err(late)?
    }
}

async fn acquire(semaphore: &Arc<Semaphore>) -> OwnedSemaphorePermit {
    semaphore.clone().acquire_owned().await.expect("the semaphore is never closed")
}

/// Loading shares no threads with guests, so that nothing they do can hold it up.
async fn on_new_thread<T: Send + 'static>(
    permit: OwnedSemaphorePermit,
    work: impl FnOnce() -> Result<T, String> + Send + 'static,
) -> Result<T, String> {
    let (done, outcome) = oneshot::channel();
    let (log, runtime) = (Dispatch::default(), Handle::current());
    let run = move || {
        let _held = (permit, tracing::dispatcher::set_default(&log), runtime.enter());
        drop(done.send(work()));
    };
    let thread = std::thread::Builder::new().name("isolatch-loader".to_owned()).spawn(run);
    thread.map_err(|why| format!("cannot start a thread to load it: {why}"))?;
    outcome.await.map_err(|_| "the compiler crashed")?
}
