//! Several hosts as one. What workers do alike on one host and on two is in `workers`.

mod alerts;
mod anchors;
mod attempts;
mod authority;
mod calls;
mod faults;
mod joining;
mod logins;
mod packets;
mod placement;
mod store;
mod supervision;
mod traffic;
mod transport;

use std::time::Duration;

use isolatch::{Config, Guest, Host, Source};
use isolatch_cluster::{Cluster, Nats};

use crate::support::cluster::{Broker, Process, serve};
use crate::support::{config, load, until};

/// Runs a test, all of whose waits share one deadline.
fn run(test: impl Future<Output = ()>) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let test = async { tokio::time::timeout(Duration::from_secs(90), test).await };
    runtime.block_on(test).expect("it never ended");
}

/// A broker, and the grace period of the cluster on it.
struct Site {
    broker: Broker,
    grace: Duration,
}

/// A host in this process, with one guest.
struct Seat {
    cluster: Cluster,
    guest: Guest,
    host: Host,
}

impl Site {
    /// Where nobody is declared dead for being out of touch.
    fn patient() -> Self {
        Self { broker: Broker::start(), grace: Duration::from_secs(600) }
    }

    /// Where that happens soon.
    fn strict() -> Self {
        Self { broker: Broker::start(), grace: Duration::from_secs(3) }
    }

    fn nats(&self) -> Nats {
        Nats::new(self.broker.url()).grace(self.grace)
    }

    async fn node(&self, name: &str) -> Process {
        self.node_with(name, &config(), &[]).await
    }

    async fn node_with(&self, name: &str, config: &Config, more: &[&str]) -> Process {
        self.node_at(&self.broker.url(), name, config, more).await
    }

    async fn node_at(&self, url: &str, name: &str, config: &Config, more: &[&str]) -> Process {
        let grace = format!("{}s", self.grace.as_secs());
        serve(config, &[&["--nats", url, "--name", name, "--grace", &grace], more].concat()).await
    }

    /// Joins as the node `near`.
    async fn join(&self, guest: impl Into<Source>) -> Seat {
        self.join_with(guest, |_| {}).await
    }

    async fn join_with(&self, guest: impl Into<Source>, change: impl FnOnce(&mut Config)) -> Seat {
        let (host, guest) = load(guest, |config| {
            config.node.name = "near".to_owned();
            change(config);
        })
        .await;
        let cluster = Cluster::join(&host, self.nats().connect().await.unwrap()).await.unwrap();
        Seat { cluster, guest, host }
    }

    async fn client(&self, guest: impl Into<Source>) -> Seat {
        let (host, guest) = load(guest, |_| {}).await;
        let cluster = Cluster::connect(&host, self.nats().connect().await.unwrap()).await.unwrap();
        Seat { cluster, guest, host }
    }
}

impl Seat {
    fn on(&self, node: &str) -> isolatch::node::GuestHandle {
        self.cluster.on(node, &self.guest)
    }

    /// Waits until these are the nodes.
    async fn sees(&self, nodes: &[&str]) {
        until(|| names(&self.cluster) == nodes).await;
    }

    async fn anchored(&self, path: &str) -> Vec<isolatch::Worker> {
        let listing = self.host.node().list(path).await.unwrap();
        listing.workers.iter().map(|entry| entry.worker).collect()
    }
}

fn names(cluster: &Cluster) -> Vec<String> {
    cluster.nodes().into_iter().map(|node| node.name).collect()
}

fn named(name: &str) -> Host {
    let mut config = config();
    config.node.name = name.to_owned();
    Host::new(config).unwrap()
}
