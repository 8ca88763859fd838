//! `isolatch nodes` and `isolatch forget`.

use clap::Args;

use super::format::Format;
use crate::access::Client;
use crate::failure::Failure;

/// List the nodes that are alive
#[derive(Args)]
pub struct Nodes {
    #[command(flatten)]
    format: Format,
}

impl Nodes {
    pub async fn run(self, client: &Client) -> Result<(), Failure> {
        let nodes = client.cluster.survey().await;
        client.cluster.check_ready()?;
        nodes.iter().filter(|it| it.is_silent).for_each(|it| client.note_unanswered(&it.name));
        let heads = ["NAME", "ADDRESS", "SLOTS", "CALLS", "WORKERS"];
        self.format.list(&nodes, heads, |node| {
            let known = |count: u32| if node.is_silent { String::new() } else { count.to_string() };
            let [calls, workers] = [node.calls, node.workers].map(known);
            [node.name.clone(), node.address.to_string(), node.slots.to_string(), calls, workers]
        })
    }
}

/// Declare a node dead, without waiting for the grace period
///
/// If it is still running, it stops its workers and joins again.
#[derive(Args)]
pub struct Forget {
    /// Its name
    node: String,
}

impl Forget {
    pub async fn run(self, client: &Client) -> Result<(), Failure> {
        Ok(client.cluster.forget(&self.node).await?)
    }
}
