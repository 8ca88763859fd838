//! What a host brings to a cluster, and keeps from one membership to the next.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use isolatch::gateway::Gateway;
use isolatch::{Error, Host, Result};
use parking_lot::RwLock;
use tokio::sync::Notify;
use tokio_util::task::TaskTracker;

use super::Membership;
use crate::meters::Meters;
use crate::pipe::Load;
use crate::transport::Transport;

pub struct Local {
    pub gateway: Gateway,
    pub transport: Arc<dyn Transport>,
    pub meters: Arc<Meters>,
    /// Notified when a peer comes or goes, or answers a ping or a listing.
    pub changed: Arc<Notify>,
    /// The calls to guests and durable workers that other members have placed here, until each has been answered.
    pub placed_calls: TaskTracker,
    is_draining: AtomicBool,
}

/// A host's present membership, which is `None` while it is out of the cluster.
pub type Current = RwLock<Option<Arc<Membership>>>;

pub fn not_joined() -> Error {
    Error::unreachable("this host is out of the cluster", false)
}

pub fn joined(current: &Current) -> Result<Arc<Membership>> {
    current.read().clone().ok_or_else(not_joined)
}

impl Local {
    pub fn new(host: &Host, transport: Arc<dyn Transport>) -> Arc<Self> {
        Arc::new(Self {
            gateway: Gateway(host.clone()),
            transport,
            meters: Meters::register().into(),
            changed: Arc::default(),
            placed_calls: TaskTracker::new(),
            is_draining: AtomicBool::new(false),
        })
    }

    pub fn load(&self) -> Load {
        let (calls, workers) = self.gateway.load();
        Load {
            calls: calls.try_into().unwrap_or(u32::MAX),
            workers: workers.try_into().unwrap_or(u32::MAX),
        }
    }

    pub fn is_draining(&self) -> bool {
        self.is_draining.load(Ordering::SeqCst)
    }

    /// Gives whether it was not draining yet.
    pub fn start_draining(&self) -> bool {
        !self.is_draining.swap(true, Ordering::SeqCst)
    }
}
