//! Which workers are alive, and what is left of the latest to die.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use isolatch_core::node::{Exit, Remains};
use isolatch_core::unstable::new;
use isolatch_core::{Error, Result, Worker, bail};
use parking_lot::Mutex;
use tokio::runtime;
use tokio::sync::{Notify, broadcast};

use super::{Control, Owner, WorkerState};
use crate::config::NodeConfig;
use crate::instance::IsolateState;

/// How many incidents can wait for whoever turns them into alerts.
const INCIDENTS: usize = 256;

/// All of one host's workers.
pub struct Registry {
    pub runtime: runtime::Handle,
    pub incidents: broadcast::Sender<Incident>,
    /// Wakes the collector.
    pub(super) may_have_garbage: Notify,
    incarnation: u64,
    config: NodeConfig,
    state: Mutex<State>,
}

/// Something that went wrong with nobody there to be told.
#[derive(Clone, Debug)]
pub struct Incident {
    /// What it happened to.
    pub source: String,
    /// What it was.
    pub error: Error,
}

#[derive(Default)]
struct State {
    living: BTreeMap<Worker, Arc<WorkerState>>,
    /// The latest at the back.
    dead: VecDeque<(Worker, Arc<Ended>)>,
    started: u64,
    closed: bool,
}

pub struct Ended {
    pub owner: Owner,
    pub remains: Remains,
}

pub enum Entry {
    Living(Arc<WorkerState>),
    Dead(Arc<Ended>),
    Unknown,
}

impl Entry {
    pub fn owner(&self) -> Option<&Owner> {
        match self {
            Self::Living(worker) => Some(&worker.owner),
            Self::Dead(ended) => Some(&ended.owner),
            Self::Unknown => None,
        }
    }

    /// The worker, or else why it has ended.
    pub fn worker(self) -> Result<Arc<WorkerState>, Exit> {
        match self {
            Self::Living(worker) => Ok(worker),
            Self::Dead(ended) => Err(ended.remains.exit.clone()),
            Self::Unknown => Err(Exit::Forgotten),
        }
    }
}

impl Registry {
    pub fn new(incarnation: u64, config: NodeConfig, runtime: runtime::Handle) -> Self {
        let (may_have_garbage, state) = Default::default();
        let incidents = broadcast::Sender::new(INCIDENTS);
        Self { runtime, incidents, may_have_garbage, incarnation, config, state }
    }

    /// Makes an isolate a worker.
    pub fn register(
        self: &Arc<Self>,
        isolate: &Arc<IsolateState>,
        owner: Owner,
        control: Control,
    ) -> Result<Arc<WorkerState>> {
        let mut state = self.state.lock();
        if state.closed {
            bail!(Cancelled, "the host has shut down");
        }
        if state.living.len() >= self.config.workers {
            bail!(Limit, "there are `node.workers` of {} already", self.config.workers);
        }
        state.started += 1;
        let address =
            *isolate.address.get_or_init(|| new::address(self.incarnation, state.started));
        let worker =
            Arc::new(WorkerState::new(address, owner, isolate.clone(), self.clone(), control));
        state.living.insert(address, worker.clone());
        Ok(worker)
    }

    pub(super) fn record_end(&self, address: Worker, ended: Arc<Ended>) {
        let mut state = self.state.lock();
        let _worker = state.living.remove(&address);
        state.dead.push_back((address, ended));
        let _forgotten = (state.dead.len() > self.config.remains).then(|| state.dead.pop_front());
        drop(state);
    }

    pub fn living(&self, address: Worker) -> Option<Arc<WorkerState>> {
        self.state.lock().living.get(&address).cloned()
    }

    pub fn find(&self, address: Worker) -> Entry {
        let state = self.state.lock();
        if let Some(worker) = state.living.get(&address) {
            return Entry::Living(worker.clone());
        }
        let ended = state.dead.iter().rfind(|(dead, _)| *dead == address);
        ended.map_or(Entry::Unknown, |(_, ended)| Entry::Dead(ended.clone()))
    }

    pub fn report(&self, source: String, error: Error) {
        // Nobody need be listening.
        let _ = self.incidents.send(Incident { source, error });
    }

    pub fn count(&self) -> usize {
        self.state.lock().living.len()
    }

    pub fn all(&self) -> Vec<Arc<WorkerState>> {
        self.state.lock().living.values().cloned().collect()
    }

    pub fn is_closed(&self) -> bool {
        self.state.lock().closed
    }

    pub fn close(&self) {
        self.state.lock().closed = true;
    }
}
