//! `isolatch serve --http`: an HTTP/1 server in front of one guest.

use std::net::SocketAddr;
use std::num::NonZero;
use std::time::Duration;

use clap::Args;
use hyper::Request;
use hyper::body::Incoming;
use hyper::service::{Service as _, service_fn};
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use isolatch::config::parse_duration;
use isolatch::{Config, Guest};
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::connections::accept;
use super::pace::PacedBody;
use crate::failure::Failure;
use crate::options::plainly;

/// A request holds its slot while it waits for its client, so there are more than for plain calls.
const POOL_SIZE: usize = 64;

#[derive(Args)]
#[command(next_help_heading = "HTTP")]
pub struct Settings {
    /// Serve HTTP with a wasi:http guest, to anyone who can reach this address
    #[arg(long = "http", value_name = "ADDR", value_parser = parse_address)]
    pub address: Option<SocketAddr>,

    /// How many connections are open at once. Further ones wait to be accepted
    #[arg(
        long = "http-connections",
        value_name = "N",
        default_value = "512",
        requires = "address"
    )]
    connections: NonZero<u16>,

    /// How long a client may take over a request's head, or keep a body waiting
    #[arg(
        long = "http-timeout",
        value_name = "DURATION",
        default_value = "10s",
        requires = "address"
    )]
    #[arg(value_parser = plainly(parse_duration))]
    client_timeout: Duration,
}

pub struct Server {
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl Settings {
    pub fn defaults(&self) -> Config {
        let mut config = Config::default();
        config.pool.size = self.address.map(|_| POOL_SIZE);
        config
    }

    /// Gives `None` if no HTTP was asked for.
    pub async fn listen(&self, guest: Option<&Guest>) -> Result<Option<Server>, Failure> {
        let Some((address, guest)) = self.address.zip(guest) else { return Ok(None) };
        let service = guest.http().map_err(|why| Failure::Usage(why.message().to_owned()))?;
        let cannot = |why| Failure::Usage(format!("cannot serve HTTP at {address}: {why}"));
        let listener = TcpListener::bind(address).await.map_err(cannot)?;
        tracing::info!("listening on http://{}", listener.local_addr().map_err(cannot)?);
        let (stop, stopped) = oneshot::channel();
        // A longer time would overflow the clock.
        let patience = self.client_timeout.min(Duration::from_hours(24 * 365));
        let (connections, service) =
            (self.connections.get().into(), TowerToHyperService::new(service));
        let service = service_fn(move |request: Request<Incoming>| {
            service.call(request.map(|body| PacedBody::new(body, patience)))
        });
        let task = tokio::spawn(async move {
            let graceful = GracefulShutdown::new();
            tokio::select! {
                _ = stopped => {}
                () = accept(listener, service, connections, patience, &graceful) => {}
            }
            graceful.shutdown().await;
        });
        Ok(Some(Server { stop, task }))
    }
}

impl Server {
    /// Accepts no more, and gives the requests that are under way this long to end.
    pub async fn stop(self, drain: Duration) {
        drop(self.stop);
        let _ = timeout(drain, self.task).await;
    }
}

fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let numeric = text.strip_prefix("localhost:").map(|port| format!("127.0.0.1:{port}"));
    numeric.as_deref().unwrap_or(text).parse().map_err(|_| "should be such as \"127.0.0.1:8080\"")
}
