//! What `isolatch-cluster` needs of a host, beyond what any embedder has. It is released in step
//! with this crate, so none of this is part of the stable API.

use std::any::Any;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use isolatch_core::__private::Executor;
use isolatch_core::node::{Change, GuestHandle};
use isolatch_core::{Handle, Result, Worker};
use tokio::sync::broadcast;

use crate::loaded::Loaded;
use crate::method_threads::MethodThreads;
use crate::sandbox::MethodQueue;
pub use crate::source::Wasm;
pub use crate::workers::{Caller, Incident, Peers, Token, calling_guest, visiting};
use crate::{Guest, Host, Source};

/// A guest that can be sent elsewhere. It does not keep its host alive.
#[derive(Clone)]
pub struct Portable(Arc<Loaded>);

impl Portable {
    pub fn of(guest: &Guest) -> Self {
        Self(guest.loaded().clone())
    }

    pub fn name(&self) -> &str {
        self.0.name()
    }

    pub fn wasm(&self) -> Arc<Wasm> {
        self.0.deployment().code().wasm().clone()
    }

    pub fn handle(&self) -> Handle {
        Handle::__of(self.0.clone())
    }
}

#[derive(Clone)]
pub struct Gateway(pub Host);

impl Gateway {
    pub fn name(&self) -> &str {
        &self.0.config().node.name
    }

    pub fn address(&self) -> Worker {
        self.0.workers().address
    }

    /// The largest `limits.payload` of any guest.
    pub fn payload_limit(&self) -> u64 {
        let config = self.0.config();
        config
            .guests
            .values()
            .filter_map(|guest| guest.limits.payload)
            .fold(config.limits.payload, u64::max)
    }

    /// Calls that run or wait, and workers.
    pub fn load(&self) -> (usize, usize) {
        (self.0.pool().load(), self.0.workers().count())
    }

    pub fn node(&self) -> Handle {
        self.0.node().__handle().clone()
    }

    /// Where host objects' methods run for the guests of one other host.
    pub fn executor(&self) -> Arc<dyn Executor> {
        let threads = MethodThreads::new(&self.0.config().pool);
        MethodQueue::new(threads, self.0.workers().runtime().clone())
    }

    pub fn connect(&self, peers: Weak<dyn Peers>) {
        self.0.workers().connect(peers);
    }

    pub fn permanent(&self, owner: Worker, token: Token) -> Handle {
        crate::workers::Permanent::handle(self.0.workers(), owner, token)
    }

    pub fn pin_of(handle: &Handle) -> Option<(Worker, Token)> {
        crate::workers::Permanent::of(handle).map(|pin| (pin.owner, pin.token))
    }

    /// The guest that the embedder loaded under this name.
    pub fn guest(&self, name: &str) -> Option<Portable> {
        let guest: Arc<dyn Any + Send + Sync> = self.0.workers().guest(name)?.upgrade()?;
        guest.downcast().ok().map(Portable)
    }

    /// Loads code from another host. Its name is its sender's choice, so that earns it no exceptions.
    pub async fn admit(&self, name: &str, wasm: Bytes) -> Result<GuestHandle> {
        let code = self.0.compile_as(Source::from(wasm).named(name), None).await?;
        Ok(GuestHandle::__of(Handle::__of(Loaded::new(
            self.0.pool(),
            self.0.workers(),
            code,
            false,
        ))))
    }

    /// The changes to this host's own anchors since a revision, and the revision after them. With
    /// `None`, or if that is too long ago, it gives all that there are and says so.
    pub fn anchors_since(&self, revision: Option<u64>) -> (Vec<Change>, bool, u64) {
        self.0.workers().anchors.own_since(revision, self.address())
    }

    pub async fn anchors_change(&self, revision: u64) {
        self.0.workers().anchors.pass(revision).await;
    }

    /// Takes in another host's anchors, after forgetting those that it had if `afresh`.
    pub fn mirror(&self, host: Worker, afresh: bool, changes: Vec<Change>) {
        if host != self.address() {
            self.0.workers().anchors.mirror(host, afresh, changes);
        }
    }

    pub async fn stop_workers(&self) {
        self.0.workers().retire_all(Duration::ZERO).await;
    }

    pub fn incidents(&self) -> broadcast::Receiver<Incident> {
        self.0.workers().incidents.subscribe()
    }
}
