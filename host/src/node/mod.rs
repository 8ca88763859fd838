//! Finding and reaching workers: anchors, services, channels, and who may use which.
//!
//! The embedder and guests alike use all of that through a [`Node`].
//!
//! It may use `durable` and the folders before that. The host's side of a `Node` is in `object`, and a
//! cluster extends it to other hosts as their `Peers`.

pub(crate) mod anchors;
mod authority;
mod channel;
mod environment;
mod export;
mod guest;
mod object;
pub(crate) mod path;
pub(crate) mod remote;
mod services;

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use anchors::Anchors;
use futures::future::join_all;
pub(crate) use guest::GuestState;
#[doc(inline)]
pub use isolatch_core::node::*;
use isolatch_core::unstable::{Context, Object, Payload, RawHandle, Reply, new, register};
use isolatch_core::{Result, err};
use object::NodeObject;
use parking_lot::{Mutex, RwLock};
use remote::Peers;
pub(crate) use services::Permanent;
use tokio::runtime;

use crate::config::{Config, Limits};
use crate::durable::Durables;
use crate::threads::spawn;
use crate::workers::{Pins, Registry, WorkerState, collector, gone};

/// One host's workers, and what it offers them.
pub(crate) struct NodeState {
    /// Its `node.name`, unless a cluster has found that taken.
    pub name: Mutex<String>,
    /// The host's own address.
    pub address: Worker,
    pub registry: Arc<Registry>,
    pub anchors: Anchors,
    pub durables: Arc<Durables>,
    /// The embedder's.
    pins: Pins,
    guests: Mutex<BTreeMap<String, Weak<dyn Object>>>,
    /// The general limits, which hold for what the embedder makes.
    limits: Limits,
    peers: RwLock<Vec<Weak<dyn Peers>>>,
}

impl NodeState {
    /// Also gives the embedder's handle to it.
    pub fn start(config: &Config, runtime: &runtime::Handle) -> Result<(Arc<Self>, Node)> {
        let incarnation = u64::from_le_bytes(random()?);
        let registry = Arc::new(Registry::new(incarnation, config.node.clone(), runtime.clone()));
        let node = Arc::new(Self {
            name: config.node.name.clone().into(),
            address: new::address(incarnation, 0),
            durables: Durables::open(config, registry.clone())?,
            registry,
            anchors: Anchors::default(),
            pins: Pins::default(),
            guests: Mutex::default(),
            limits: config.limits.clone(),
            peers: RwLock::default(),
        });
        spawn(runtime, collector::run(node.registry.clone())).detach();
        let handle = Node::from_object(Arc::new(NodeObject { node: node.clone(), holder: None }));
        register(node.address, &handle);
        Ok((node, handle))
    }

    /// The guest that was last loaded under this name.
    pub fn guest(&self, name: &str) -> Option<Weak<dyn Object>> {
        self.guests.lock().get(name).filter(|guest| guest.strong_count() > 0).cloned()
    }

    /// A worker, or else the error of a call to it.
    fn living(&self, address: Worker) -> Result<Arc<WorkerState>> {
        self.registry.find(address).worker().map_err(|exit| gone(address, &exit, false))
    }

    /// Takes a worker off its anchors, and kills it once it has answered its calls, or after `grace`.
    /// The future only waits for that.
    pub fn retire(&self, address: Worker, grace: Duration) -> impl Future<Output = ()> + use<> {
        let worker = self.registry.living(address).inspect(|worker| {
            self.anchors.withdraw(address);
            let latest = Instant::now() + grace.min(worker.isolate.limits().timeout);
            worker.signal(|signals| {
                signals.retire = signals.retire.into_iter().chain([latest]).min()
            });
        });
        let remote = self.remote_node(address).map(|node| {
            let arguments = Payload::of_arguments((address, grace));
            let retired = remote::forward(&node, "retire", arguments, Context::default());
            self.registry.runtime.spawn(retired.unwrap_or_else(Reply::from).outcome())
        });
        async move {
            if let Some(worker) = worker {
                worker.ended().await;
            } else if let Some(retired) = remote {
                // If that failed, its node is gone, and so is it.
                let _ = retired.await;
            }
        }
    }

    pub async fn retire_all(&self, grace: Duration) {
        join_all(self.registry.all().iter().map(|worker| self.retire(worker.address, grace))).await;
    }

    /// Refuses new workers, and retires the others.
    pub async fn shutdown(&self, grace: Duration) {
        self.registry.close();
        self.retire_all(grace).await;
        self.close();
    }

    /// Lets go of the embedder's objects.
    pub fn close(&self) {
        self.registry.close();
        self.pins.close();
        self.anchors.close();
        self.durables.close();
    }
}

fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)
        .map(|()| bytes)
        .map_err(|why| err!(Overloaded, "the system gives no random numbers: {why}"))
}
