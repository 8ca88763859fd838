//! **Unstable.** Where a cluster plugs into a host. Any release may change it, so it is for
//! `isolatch-cluster`, which is released in step with this crate.
//!
//! A cluster makes a [`Gateway`] of a host, and [connects](Gateway::connect) its [`Peers`] to that.
//! The other types here are data that passes between the two.

// It may use `guest` and the folders before that.

use std::any::Any;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use isolatch_core::node::Change;
use isolatch_core::unstable::durable::Name;
use isolatch_core::unstable::{self, Context, RawHandle};
use isolatch_core::{Handle, Result, Worker};
use serde::{Deserialize, Serialize};
use tokio::sync::broadcast;

use crate::compile::Source;
pub use crate::compile::Wasm;
use crate::durable::DurableHandle;
pub use crate::durable::storage::{ALARMS_AT_ONCE, Claim, Claimed, Commit, Storage, Usage};
pub use crate::durable::{DurableGuest, Durables, Naming, RELEASE, Router, locate};
use crate::guest::{Guest, LoadedGuest};
use crate::host::Host;
use crate::instance::{Caller, MethodQueue};
use crate::node::Permanent;
pub use crate::node::anchors::{Feed, News};
pub use crate::node::remote::Peers;
pub use crate::pool::shut_down::ShutDown;
pub use crate::stats::Level;
use crate::threads::MethodThreads;
pub use crate::workers::{Incident, Token};

/// The guest that a call is made for, as another host is told of it.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub struct RemoteCaller(Caller);

impl RemoteCaller {
    /// `None` if the embedder makes the call.
    pub fn of(context: &Context) -> Option<Self> {
        Caller::of(context).cloned().map(Self)
    }
}

/// A host, with what a cluster needs of it beyond what any embedder has.
#[derive(Clone, Debug)]
pub struct Gateway(pub Host);

impl Gateway {
    /// Lets the host reach other hosts' workers, for as long as `peers` lives.
    pub fn connect(&self, peers: Weak<dyn Peers>) {
        self.0.node_state().connect(peers);
    }

    /// The host's name as a node.
    pub fn name(&self) -> String {
        self.0.node_state().name.lock().clone()
    }

    /// Gives it another than its `node.name`, under which its workers are anchored from now on.
    pub fn rename(&self, name: String) {
        *self.0.node_state().name.lock() = name;
    }

    /// Its address.
    pub fn address(&self) -> Worker {
        self.0.node_state().address
    }

    /// The largest `limits.payload` of any guest.
    pub fn payload_limit(&self) -> u64 {
        let config = self.0.config();
        let exceptions = config.guests.values().filter_map(|guest| guest.limits.payload);
        exceptions.fold(config.limits.payload, u64::max)
    }

    /// How many calls run or wait, and how many workers there are.
    pub fn load(&self) -> (usize, usize) {
        (self.0.pool().load(), self.0.node_state().registry.count() + self.durables().count())
    }

    /// Makes callers here of one other host's. They share the threads for host objects' methods.
    pub fn callers(&self) -> impl Fn(RemoteCaller) -> Arc<dyn unstable::Caller> + use<> {
        let threads = MethodThreads::new(&self.0.config().pool);
        let methods = MethodQueue::new(threads, self.0.node_state().registry.runtime.clone());
        move |RemoteCaller(mut caller)| {
            caller.methods = Some(methods.clone());
            Arc::new(caller)
        }
    }

    /// A permanent handle, from its parts.
    pub fn permanent(&self, owner: Worker, token: Token) -> Handle {
        Permanent::handle(self.0.node_state(), owner, token)
    }

    /// Those parts, if the handle is permanent.
    pub fn permanent_parts(handle: &Handle) -> Option<(Worker, Token)> {
        Permanent::of(handle).map(|pin| (pin.owner, pin.token))
    }

    /// A handle to a guest that does not keep its host alive.
    pub fn handle_to(guest: &Guest) -> Handle {
        Handle::from_object(guest.loaded().clone())
    }

    /// The same for the guest that the embedder loaded under this name.
    pub fn guest(&self, name: &str) -> Option<Handle> {
        self.0.node_state().guest(name)?.upgrade().map(Handle::from_object)
    }

    /// The present code of the guest behind such a handle.
    pub fn code_of(guest: &Handle) -> Option<Arc<Wasm>> {
        guest.downcast::<LoadedGuest>().map(|guest| guest.version().code.wasm.clone())
    }

    /// The names that such a guest's imports are bound under. Its code does not carry those.
    pub fn bindings_of(guest: &Handle) -> Vec<String> {
        let version = guest.downcast::<LoadedGuest>().map(LoadedGuest::version);
        let code =
            version.as_ref().map(|it| &it.code).filter(|it| it.bound_imports().next().is_some());
        code.iter().flat_map(|code| &code.bindings).map(|it| it.import.clone()).collect()
    }

    /// Whether a handle is to an object of one of such a guest's workers on this host.
    pub fn is_object_of(guest: &Handle, object: &Handle) -> bool {
        guest.downcast::<LoadedGuest>().is_some_and(|guest| guest.owns(object))
    }

    /// Whether a function of such a guest takes resources, and so must run where they are.
    pub fn takes_resources(guest: &Handle, function: &str) -> bool {
        let version = guest.downcast::<LoadedGuest>().map(LoadedGuest::version);
        version.is_some_and(|version| version.code.taking_resources(function).is_some())
    }

    /// Loads code from another host. Its name is its sender's choice, so that earns it no exceptions.
    pub async fn load_remote(&self, name: &str, wasm: Bytes) -> Result<Handle> {
        self.load_sent(Naming::Sender, name, wasm).await.map(|guest| Self::handle_to(&guest))
    }

    /// The same, as a guest whose name is from elsewhere.
    pub async fn load_sent(&self, naming: Naming, name: &str, wasm: Bytes) -> Result<Guest> {
        let code = self.0.compile(Source::from(wasm).named(name), Vec::new(), None).await?;
        Ok(Guest::new(&self.0, LoadedGuest::new(&self.0, code, naming).await?))
    }

    /// Loads code that has been deployed under a name, with the exceptions for that name.
    pub async fn load_deployed(&self, name: &str, wasm: Bytes) -> Result<Guest> {
        self.0.load_named(Source::from(wasm).named(name), &[], Naming::Cluster).await
    }

    /// The embedder's guest of this name, if it has this very code.
    pub fn own_guest(&self, name: &str, hash: [u8; 32]) -> Option<Guest> {
        let object: Arc<dyn Any + Send + Sync> = self.0.node_state().guest(name)?.upgrade()?;
        let loaded = object.downcast::<LoadedGuest>().ok()?;
        (loaded.version().code.wasm.hash == hash).then(|| Guest::new(&self.0, loaded))
    }

    /// The host's durable workers.
    pub fn durables(&self) -> &Arc<Durables> {
        &self.0.node_state().durables
    }

    /// A guest as the code of those.
    pub fn durable_guest(guest: &Guest) -> Arc<DurableGuest> {
        guest.loaded().durable.clone()
    }

    /// A handle to one of them.
    pub fn durable(&self, name: Name) -> Handle {
        DurableHandle::to(self.durables(), name)
    }

    /// The name of the one that a handle is to.
    pub fn durable_name(handle: &Handle) -> Option<&Name> {
        DurableHandle::name_of(handle)
    }

    /// What another host has yet to hear of this host's own anchors under these paths.
    pub fn anchor_news(&self, feed: &mut Feed, roots: &[String]) -> News {
        feed.catch_up(&self.0.node_state().anchors, self.address(), roots)
    }

    /// Checks an anchor's path, and gives it without a slash at its end.
    pub fn anchor_path(path: &str) -> Result<&str> {
        crate::node::path::parse(path)
    }

    /// The paths that are watched here, or were a moment ago.
    pub fn watched_paths(&self) -> Vec<String> {
        self.0.node_state().anchors.watched.paths()
    }

    /// Ends at the first path that is added to those after this was called.
    pub fn watched_path_added(&self) -> impl Future<Output = ()> {
        self.0.node_state().anchors.watched.added()
    }

    /// Waits until the anchors are past a revision.
    pub async fn anchors_change(&self, revision: u64) {
        self.0.node_state().anchors.changed_since(revision).await;
    }

    /// Takes in changes to another host's anchors. With `afresh`, it has none but those that they add.
    pub fn mirror(&self, host: Worker, afresh: bool, changes: Vec<Change>) {
        if host != self.address() {
            self.0.node_state().anchors.mirror(host, afresh, changes);
        }
    }

    /// Takes in the revision at which another host has listed its anchors.
    pub fn reach_revision(&self, revision: u64) {
        self.0.node_state().anchors.reach(revision);
    }

    /// Kills every worker.
    pub async fn stop_workers(&self) {
        self.0.node_state().retire_all(Duration::ZERO).await;
    }

    /// Tells of the workers that fail, and the supervisors that give up, from now on.
    pub fn incidents(&self) -> broadcast::Receiver<Incident> {
        self.0.node_state().registry.incidents.subscribe()
    }
}
