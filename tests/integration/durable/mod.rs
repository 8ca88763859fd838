//! Durable workers. What they do alike on one machine and in a cluster is in `model`.

mod alarms;
mod cluster;
mod command;
#[path = "../../guests/bank/src/contract.rs"]
mod contract;
mod database;
mod formats;
mod keeping;
mod model;
mod scripts;
mod sleep;

use std::path::Path;
use std::time::Duration;

use contract::{Account, Door, Profile};
use isolatch::node::DurableClass;
use isolatch::{Config, Guest, Handle, Host, Result, Source, interface};
use isolatch_cluster::{Cluster, Nats};
use isolatch_guests::BANK;
use tempfile::TempDir;
use tokio::sync::{mpsc, oneshot};

use crate::support::cluster::{Broker, Process, serve};
use crate::support::{config, load};

/// Runs a test, all of whose waits share one deadline.
fn run(test: impl Future<Output = ()>) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let test = async { tokio::time::timeout(Duration::from_secs(120), test).await };
    runtime.block_on(test).expect("it never ended");
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Directory,
    /// The test's host is a client of two nodes.
    Cluster,
}

/// Makes two tests of each async function that takes a [`Place`].
macro_rules! in_both_places {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            #[test]
            fn on_one_machine() {
                $crate::durable::run(super::$test($crate::durable::Place::Directory));
            }

            #[test]
            fn in_a_cluster() {
                $crate::durable::run(super::$test($crate::durable::Place::Cluster));
            }
        }
    )*};
}
use in_both_places;

/// A guest with a place for its state.
struct Site {
    guest: Guest,
    host: Host,
    cluster: Option<Cluster>,
    nodes: Vec<Process>,
    broker: Option<Broker>,
    config: Config,
    directory: TempDir,
}

impl Site {
    async fn start(place: Place) -> Self {
        Self::with(place, BANK, |_| {}).await
    }

    async fn with(
        place: Place,
        source: impl Into<Source>,
        change: impl FnOnce(&mut Config),
    ) -> Self {
        Self::on((place == Place::Cluster).then(Broker::start), source, change).await
    }

    async fn on(
        broker: Option<Broker>,
        source: impl Into<Source>,
        change: impl FnOnce(&mut Config),
    ) -> Self {
        let (directory, mut config) = (TempDir::new().unwrap(), config());
        config.durable.directory = broker.is_none().then(|| directory.path().into());
        change(&mut config);
        let (host, guest) = load(source, |it| *it = config.clone()).await;
        let mut site =
            Self { guest, host, cluster: None, nodes: Vec::new(), broker, config, directory };
        site.join().await;
        site
    }

    async fn join(&mut self) {
        let Some(url) = self.broker.as_ref().map(Broker::url) else { return };
        for name in ["east", "west"] {
            self.nodes.push(self.node(name).await);
        }
        self.cluster = Some(
            Cluster::connect(&self.host, Nats::new(url).connect().await.unwrap()).await.unwrap(),
        );
    }

    async fn node(&self, name: &str) -> Process {
        let url = self.broker.as_ref().unwrap().url();
        serve(&self.config, &["--nats", &url, "--name", name, "--grace", "5s", "--broker-syncs"])
            .await
    }

    /// Stops the host, and kills every node. Nothing is left but what is stored.
    async fn restart(&mut self, source: impl Into<Source>) {
        (self.nodes, self.cluster) = Default::default();
        self.host.shutdown(Duration::ZERO).await;
        (self.host, self.guest) = load(source, |it| *it = self.config.clone()).await;
        self.join().await;
    }

    fn cluster(&self) -> &Cluster {
        self.cluster.as_ref().unwrap()
    }

    fn account(&self, key: &str) -> Handle<dyn Account> {
        self.guest.durable(key)
    }

    fn accounts(&self) -> DurableClass {
        self.guest.durable_class("Account")
    }

    async fn keys(&self) -> Vec<String> {
        self.accounts().keys("", None, 1000).await.unwrap()
    }

    /// Waits until the saved entries of a key are these. It runs none of the guest's code.
    async fn until_saved(&self, key: &str, wanted: &[i64]) {
        #[derive(serde::Deserialize)]
        struct Ledger {
            entries: Vec<i64>,
        }

        while self
            .accounts()
            .state::<Ledger>(key)
            .await
            .ok()
            .flatten()
            .is_none_or(|it| it.entries != wanted)
        {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }
}

/// Each call to it waits until the sender that it hands out is dropped.
struct Waiting(mpsc::UnboundedSender<oneshot::Sender<()>>);

impl Door for Waiting {
    async fn knock(&self) -> Result<()> {
        let (open, opened) = oneshot::channel();
        self.0.send(open).unwrap();
        let _ = opened.await;
        Ok(())
    }
}

fn door() -> (Handle<dyn Door>, mpsc::UnboundedReceiver<oneshot::Sender<()>>) {
    let (sender, knocks) = mpsc::unbounded_channel();
    (Handle::new(Waiting(sender)), knocks)
}

fn strings<const N: usize>(texts: [&str; N]) -> Vec<String> {
    texts.map(str::to_owned).into()
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}
