//! Several Isolatch hosts as one.
//!
//! A [`Cluster`] joins a [`Host`](isolatch::Host) to others through a [`Transport`]. Handles,
//! services and anchors then span them all. Code runs elsewhere only when you say so.
//!
//! ```no_run
//! use isolatch::{Config, Host};
//! use isolatch_cluster::{Cluster, Nats};
//!
//! # async fn run() -> isolatch::Result<()> {
//! let mut config = Config::default();
//! config.node.name = "east".to_owned();
//! let host = Host::new(config)?;
//! let cluster = Cluster::join(&host, Nats::new("nats://127.0.0.1:4222").connect().await?).await?;
//!
//! let math = host.load("math.wasm").await?;
//! let sum: i64 = cluster.on("west", &math).call("add", (1, 2)).await?;
//! # Ok(()) }
//! ```
//!
//! The cargo features `nats` and `unix` each bring a transport. Both are on by default. With
//! `opentelemetry`, a remote call's spans join its caller's trace.

mod alerts;
mod backoff;
mod cluster;
mod durable;
mod frame;
mod joining;
mod membership;
mod meters;
mod naming;
mod pipe;
mod placement;
mod random;
mod store;
mod trace;
pub mod transport;

pub use alerts::{Alert, Alerts};
pub use cluster::{Cluster, NodeInfo};
pub use durable::Kept;
pub use store::open_directory;
pub use transport::Transport;
#[cfg(feature = "nats")]
pub use transport::nats::{Nats, NatsConnection, NatsSettings};
#[cfg(feature = "unix")]
pub use transport::unix::UnixSocket;
