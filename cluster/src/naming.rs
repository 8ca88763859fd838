//! Finding a name for a node whose own is taken.

use std::sync::Arc;

use isolatch::gateway::Gateway;
use isolatch::{Config, ErrorKind, Host, Result};

use crate::cluster::{Cluster, Role};
use crate::transport::Transport;

/// How many names are tried, each of which a node holds.
const ATTEMPTS: usize = 1024;
/// With `-` and a number, this much of a name is still one.
const LONGEST_STEM: usize = 58;

pub async fn join(host: &Host, transport: Arc<dyn Transport>) -> Result<Cluster> {
    let gateway = Gateway(host.clone());
    let join = || Cluster::start(host, transport.clone(), Role::Node { replaces: false });
    let is_taken = |it: &Result<_>| it.as_ref().is_err_and(|it| it.kind() == ErrorKind::Taken);
    let (wanted, mut joined) = (gateway.name(), join().await);
    if is_taken(&joined) && !keeps_its_name(&wanted, transport.clone()).await? {
        joined = join().await;
    }
    for number in 2..ATTEMPTS {
        if !is_taken(&joined) {
            break;
        }
        let node = format!("{wanted:.LONGEST_STEM$}-{number}");
        gateway.rename(node.clone());
        joined = join().await;
        if joined.is_ok() {
            tracing::warn!(node, "another node is named `{wanted}`, so this one is `{node}`");
        }
    }
    joined.inspect_err(|_| gateway.rename(wanted))
}

/// Asks the node of this name for an answer, and declares it dead if none comes.
async fn keeps_its_name(name: &str, transport: Arc<dyn Transport>) -> Result<bool> {
    // A member is known by its host's address, so the node's own host cannot be this client too.
    let mut config = Config::default();
    (config.pool.threads, config.pool.size, config.cache.enabled) = (Some(1), Some(1), false);
    let client = Cluster::start(&Host::new(config)?, transport, Role::Client).await?;
    let answers = match client.named(name) {
        Ok(holder) => holder.answers().await,
        Err(_) => false,
    };
    let forgotten = if answers { Ok(()) } else { client.forget(name).await };
    client.leave().await;
    match forgotten {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => Ok(answers),
    }
}
