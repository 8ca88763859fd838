//! The threads on which one guest's files are read and its names looked up.
//!
//! Neither can be cancelled, so a thread may be stuck for good. Wasmtime takes such threads from the
//! Tokio runtime that is current. A guest that needs them thus gets a runtime of its own, which is
//! current while the guest runs.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use isolatch_core::{Result, err};
use tokio::runtime::{Builder, EnterGuard, Runtime};
use tokio::task::JoinHandle;

use crate::config::Policy;

pub struct IoThreads {
    /// Most guests never need it.
    runtime: OnceLock<Runtime>,
    most: usize,
    has_network: bool,
    /// With the runtime's one worker.
    live: Arc<AtomicUsize>,
    /// An empty task in the queue for the threads.
    place_in_queue: tokio::sync::Mutex<Option<JoinHandle<()>>>,
}

impl IoThreads {
    pub fn new(Policy { limits, grants, .. }: &Policy) -> Self {
        Self {
            runtime: OnceLock::new(),
            most: limits.io_threads,
            has_network: grants.http.len() + grants.listen.len() + grants.connect.len() > 0,
            live: Arc::default(),
            place_in_queue: tokio::sync::Mutex::default(),
        }
    }

    /// Makes the guest's runtime current, if it has one.
    pub fn enter(&self) -> Option<EnterGuard<'_>> {
        self.runtime.get().map(Runtime::enter)
    }

    /// Starts the runtime if need be. Once this has returned to a guest, the runtime is current.
    pub async fn start(&self) -> Result<()> {
        let runtime = self.runtime()?;
        if tokio::runtime::Handle::try_current().is_ok_and(|it| it.id() != runtime.handle().id()) {
            // It is entered each time that the guest is polled.
            tokio::task::yield_now().await;
        }
        self.room().await;
        Ok(())
    }

    /// Waits while every thread is taken. Tokio's queue for them has no bound, and keeps the buffers
    /// of work that was cancelled.
    pub async fn room(&self) {
        if let Some(runtime) = self.runtime.get()
            && self.live.load(Ordering::Relaxed) > self.most
        {
            let mut place = self.place_in_queue.lock().await;
            let _ = place.get_or_insert_with(|| runtime.spawn_blocking(|| ())).await;
            *place = None;
        }
    }

    fn runtime(&self) -> Result<&Runtime> {
        if let Some(runtime) = self.runtime.get() {
            return Ok(runtime);
        }
        let (started, stopped) = (self.live.clone(), self.live.clone());
        let mut builder = Builder::new_multi_thread();
        builder
            .worker_threads(1)
            .max_blocking_threads(self.most)
            .thread_name("isolatch-io")
            .on_thread_start(move || _ = started.fetch_add(1, Ordering::Relaxed))
            .on_thread_stop(move || _ = stopped.fetch_sub(1, Ordering::Relaxed))
            .enable_time();
        if self.has_network {
            builder.enable_io();
        }
        let runtime = builder
            .build()
            .map_err(|why| err!(Overloaded, "cannot start the guest's I/O threads: {why}"))?;
        if let Err(second) = self.runtime.set(runtime) {
            second.shutdown_background();
        }
        self.runtime()
    }
}

impl Drop for IoThreads {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
