//! Starts a command's host, and keeps it and its cluster, to close both however the command ends.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use isolatch::{Config, Host, Result};
use isolatch_cluster::Cluster;

#[derive(Clone, Default)]
pub struct Launcher {
    host: Arc<OnceLock<Host>>,
    cluster: Arc<Mutex<Option<Arc<Cluster>>>>,
}

impl Launcher {
    pub fn start(&self, config: Config) -> Result<&Host> {
        let host = Host::new(config)?;
        Ok(self.host.get_or_init(|| host))
    }

    pub fn keep(&self, cluster: Cluster) -> Arc<Cluster> {
        self.cluster.lock().unwrap_or_else(PoisonError::into_inner).insert(cluster.into()).clone()
    }

    /// Gives cancelled guests their `limits.grace`, which dropping the host would not, and leaves
    /// the cluster in a way that raises no alert.
    pub async fn shutdown(&self) {
        let cluster = self.cluster.lock().unwrap_or_else(PoisonError::into_inner).take();
        if let Some(cluster) = &cluster {
            cluster.drain();
        }
        if let Some(host) = self.host.get() {
            host.shutdown(Duration::ZERO).await;
        }
        // Work that is stuck on a pipe may still hold it. Then the grace period does the same.
        if let Some(cluster) = cluster.and_then(Arc::into_inner) {
            cluster.leave().await;
        }
    }
}
