//! `isolatch serve`.

mod connections;
mod http;
mod monitoring;
mod pace;

use std::collections::BTreeMap;
use std::env;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::{Args, ValueHint};
use isolatch::config::parse_duration;
use isolatch::{Config, Host};
use isolatch_cluster::{Cluster, Nats, UnixSocket};
use tokio::signal::unix::{SignalKind, signal};

use self::monitoring::{Monitoring, Stage};
use crate::failure::Failure;
use crate::launcher::Launcher;
use crate::logging::Logging;
use crate::options::{Options, plainly};

/// Run a node, or serve HTTP with a guest, until it is sent SIGTERM
#[derive(Args)]
pub struct Serve {
    /// Guests to load at the start. Only these get the config's exceptions for their names. With
    /// --http, the first serves the requests
    #[arg(value_name = "GUEST", value_hint = ValueHint::AnyPath)]
    guests: Vec<PathBuf>,

    /// Listen on a Unix socket that only you can open
    #[arg(long, conflicts_with = "nats", value_name = "PATH", value_hint = ValueHint::FilePath)]
    socket: Option<PathBuf>,

    /// Join a cluster on a NATS broker: one URL, or several with commas [env: ISOLATCH_NATS]
    #[arg(long, value_name = "URL")]
    nats: Option<String>,

    /// This node's name (node.name). Without one it is "local", or "local-2" if that is taken
    #[arg(long, value_name = "NODE")]
    name: Option<String>,

    /// Where a socket's node keeps its store and alerts [default: PATH.store]
    #[arg(long, requires = "socket", conflicts_with = "nats", value_name = "DIR", value_hint = ValueHint::DirPath)]
    store: Option<PathBuf>,

    /// Serve Prometheus metrics, /healthz and /readyz over HTTP, to anyone who can reach this address
    #[arg(long, value_name = "ADDR")]
    metrics: Option<SocketAddr>,

    /// How many of the broker's servers keep the cluster's state. A cluster with fewer is raised
    #[arg(long, value_name = "N", default_value_t = 1)]
    replicas: usize,

    /// The broker has sync_interval: always, so durable workers are safe on fewer than 3 replicas
    #[arg(long, conflicts_with = "socket")]
    broker_syncs: bool,

    /// How long a node may be out of touch. The cluster's first member sets it for all [default: 10s]
    #[arg(long, value_name = "DURATION", value_parser = plainly(parse_duration))]
    grace: Option<Duration>,

    /// How long calls may run on after SIGTERM
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = plainly(parse_duration))]
    drain: Duration,

    #[command(flatten)]
    http: http::Settings,

    #[command(flatten)]
    pub logging: Logging,
}

impl Serve {
    pub async fn run(self, options: &Options, launcher: &Launcher) -> Result<(), Failure> {
        let mut terminations =
            signal(SignalKind::terminate()).expect("any process may handle SIGTERM");
        // Clap would take the variable to conflict with `--socket`.
        let url = self.nats.clone().or_else(|| env::var("ISOLATCH_NATS").ok()).unwrap_or_default();
        let is_node = self.socket.is_some() || !url.is_empty();
        if !is_node && self.http.address.is_none() {
            return Err(Failure::Usage(
                "give `--socket PATH`, `--nats URL` or `--http ADDR`".to_owned(),
            ));
        }
        if self.http.address.is_some() && self.guests.is_empty() {
            return Err(Failure::Usage("`--http` needs the guest that is to serve it".to_owned()));
        }
        if options.deadline.is_some() {
            return Err(Failure::Usage("`--deadline` is for a caller to decide".to_owned()));
        }
        let mut config = options.config_over(self.http.defaults())?;
        if is_node && self.socket.is_none() {
            if options.state.is_some() {
                return Err(Failure::Usage(
                    "a cluster on NATS keeps durable workers there, and takes no `--state`"
                        .to_owned(),
                ));
            }
            config.durable.directory = None;
        }
        self.guests.iter().for_each(|guest| options.bind_imports(&mut config, guest));
        let order = loading_order(&self.guests, &config);
        let is_named = self.name.is_some() || config.node.name != Config::default().node.name;
        config.node.name = self.name.clone().unwrap_or(config.node.name);
        let monitoring = Monitoring::default();
        // A host's series go to the recorder that is there when it starts.
        if let Some(address) = self.metrics {
            monitoring.listen(address).await?;
        }
        let host = launcher.start(config)?;
        let mut guests = BTreeMap::new();
        for index in order {
            guests.insert(index, host.load(&self.guests[index]).await?);
        }
        let server = self.http.listen(guests.get(&0)).await?;
        let cluster = match is_node {
            true => Some(launcher.keep(self.join(host, &url, is_named, options).await?)),
            false => None,
        };
        monitoring.enter(Stage::Serving(cluster.as_ref().map(Arc::downgrade)));
        crate::print("ready\n")?;
        terminations.recv().await;
        monitoring.enter(Stage::Draining);
        match cluster {
            Some(cluster) => cluster.drain(),
            None => tracing::info!("this host is draining"),
        }
        let stopping = Instant::now();
        if let Some(server) = server {
            server.stop(self.drain).await;
        }
        host.shutdown(self.drain.saturating_sub(stopping.elapsed())).await;
        Ok(())
    }

    async fn join(
        &self,
        host: &Host,
        url: &str,
        is_named: bool,
        options: &Options,
    ) -> Result<Cluster, Failure> {
        let cluster = match (self.socket.as_ref().map(UnixSocket::new), &self.store) {
            (Some(socket), Some(store)) => Cluster::join(host, socket.store_in(store)).await?,
            (Some(socket), None) => Cluster::join(host, socket).await?,
            (None, _) => {
                let nats = options.access.nats(url)?.replicas(self.replicas);
                let nats = if self.broker_syncs { nats.broker_syncs() } else { nats };
                let broker = self.grace.into_iter().fold(nats, Nats::grace).connect().await?;
                if is_named {
                    Cluster::join(host, broker).await?
                } else {
                    Cluster::join_with_free_name(host, broker).await?
                }
            }
        };
        // A node that cannot keep alerts should say so now, and not when it has one.
        cluster.alerts().await?;
        Ok(cluster)
    }
}

/// The guests' indices, with each guest after those that the config binds its imports to.
fn loading_order(guests: &[PathBuf], config: &Config) -> Vec<usize> {
    let name = |index: usize| guests[index].file_stem().unwrap_or_default().to_string_lossy();
    let needs = |index, other| {
        config
            .guests
            .get(&*name(index))
            .is_some_and(|it| it.imports.values().any(|it| *it == name(other)))
    };
    let (mut left, mut order) = (Vec::from_iter(0..guests.len()), Vec::new());
    while !left.is_empty() {
        // In a circle none is free, and loading any of them says so.
        let free = left.iter().position(|&index| left.iter().all(|&other| !needs(index, other)));
        order.push(left.remove(free.unwrap_or(0)));
    }
    order
}
