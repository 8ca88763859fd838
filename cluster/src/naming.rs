//! Joining as a node that gives way to another of its name.

use std::sync::Arc;

use isolatch::gateway::Gateway;
use isolatch::{Config, Host, Result};

use crate::cluster::Cluster;
use crate::joining::Role;
use crate::transport::Transport;

impl Cluster {
    /// Like [`join`](Self::join), except that a node which has that name and answers keeps it. This
    /// one then takes the first of `NAME-2`, `NAME-3` and so on that is free. Call it before the
    /// host has workers.
    ///
    /// # Errors
    ///
    /// As for `join`.
    pub async fn join_with_free_name(host: &Host, transport: impl Transport) -> Result<Self> {
        let (transport, stem) = (Arc::new(transport), Gateway(host.clone()).name());
        // If that fails, the name stays taken, or joining fails too and says why.
        let _ = forget_if_silent(&stem, transport.clone()).await;
        Ok(Self::start(host, transport, Role::YieldingNode { stem }).await?.greet().await)
    }
}

async fn forget_if_silent(name: &str, transport: Arc<dyn Transport>) -> Result<()> {
    // A member is known by its host's address, so the node's own host cannot be this client too.
    let mut config = Config::default();
    (config.pool.threads, config.pool.size, config.cache.enabled) = (Some(1), Some(1), false);
    let client = Cluster::start(&Host::new(config)?, transport.clone(), Role::Client).await?;
    let forgotten = match client.named(name) {
        // Another node may have the name by now, so it is this very member that is forgotten.
        Ok(holder) if !holder.answers().await => transport.forget(&holder.peer).await,
        _ => Ok(()),
    };
    client.leave().await;
    forgotten
}
