//! The connection to the broker: its state, its subjects, and those that the broker refuses.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use async_nats::connection::State;
use async_nats::{Client, ConnectOptions, Event, ServerAddr, ServerError, Subscriber};
use futures::future::BoxFuture;
use isolatch::gateway::Level;
use isolatch::unstable::{bail, err};
use isolatch::{Error, Result};
use metrics::{Counter, counter, describe_counter, describe_gauge, gauge};
use parking_lot::Mutex;
use tokio::sync::{broadcast, watch};

const CONNECTED: &str = "isolatch_cluster_broker_connected";
const DISCONNECTS: &str = "isolatch_cluster_broker_disconnects_total";

/// One cluster's use of a connection.
#[derive(Clone)]
pub struct Link {
    pub client: Client,
    pub cluster: Arc<str>,
    reconnected: watch::Receiver<()>,
    refusals: broadcast::Sender<Refusal>,
}

/// A subject that the login has no permission for.
#[derive(Clone)]
pub struct Refusal {
    pub subject: String,
    pub is_subscription: bool,
}

impl Link {
    pub async fn open(
        options: ConnectOptions,
        servers: Vec<ServerAddr>,
        cluster: &str,
    ) -> Result<Self> {
        describe_gauge!(CONNECTED, "Whether the host is connected to its broker.");
        describe_counter!(DISCONNECTS, "Connections to the broker that were lost.");
        let ((connections, reconnected), refusals) =
            (watch::channel(()), broadcast::Sender::new(16));
        let listener = Mutex::new(Listener {
            connections,
            refusals: refusals.clone(),
            connected: Level::of(&gauge!(CONNECTED), 0),
            disconnects: counter!(DISCONNECTS),
            is_lost: false,
            logged: Vec::new(),
        });
        let options = options.event_callback(move |event| {
            listener.lock().hear(event);
            std::future::ready(())
        });
        // The URLs are not repeated, since they can hold a password.
        let addresses = servers.iter().map(|it| format!("{}:{}", it.host(), it.port()));
        let at = format!("connect to NATS at {}", Vec::from_iter(addresses).join(" or "));
        // Unboxed, the compiler cannot see that this is `Send`.
        let connected: BoxFuture<_> = Box::pin(options.connect(servers));
        let client = connected.await.map_err(failed(&at))?;
        check_version(&client.server_info().version)?;
        Ok(Self { client, cluster: cluster.into(), reconnected, refusals })
    }

    pub fn is_connected(&self) -> bool {
        self.client.connection_state() == State::Connected
    }

    /// Changes at each new connection from now on, before which any message may have been missed.
    pub fn reconnections(&self) -> watch::Receiver<()> {
        let mut reconnected = self.reconnected.clone();
        reconnected.mark_unchanged();
        reconnected
    }

    /// Whether the broker has several servers, among which elections interrupt JetStream.
    pub fn has_elections(&self) -> bool {
        self.client.server_info().cluster.is_some()
    }

    /// How long a request to JetStream is tried. An election takes up to 11 s.
    pub fn patience(&self) -> Duration {
        Duration::from_secs(if self.has_elections() { 20 } else { 5 })
    }

    /// The subject of what the member `to` is sent. A packet's `from` is its sender's id.
    pub fn subject(&self, to: u64, from: impl Display) -> String {
        format!("isolatch.{}.{to:x}.{from}", self.cluster)
    }

    pub async fn subscribe(&self, subject: String) -> Result<Subscriber> {
        self.client.subscribe(subject).await.map_err(failed("subscribe"))
    }

    /// Does `work`, which would wait in vain if the broker refused it a subject that it `needs`.
    pub async fn unless_refused<T>(
        &self,
        needs: impl Fn(&Refusal) -> bool,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let mut refusals = self.refusals.subscribe();
        let refused = async {
            loop {
                if let Some(refusal) = refusals.recv().await.ok().filter(&needs) {
                    return refusal;
                }
            }
        };
        tokio::select! {
            biased;
            refusal = refused => Err(refusal.into()),
            outcome = work => outcome,
        }
    }
}

impl Refusal {
    /// The server's words are all that it gives.
    fn parse(text: &str) -> Option<Self> {
        let (action, rest) = text.strip_prefix("Permissions Violation for ")?.split_once('"')?;
        let subject = rest.split_once('"')?.0.to_owned();
        Some(Self { subject, is_subscription: action.starts_with("Subscription") })
    }
}

impl From<Refusal> for Error {
    fn from(Refusal { subject, is_subscription }: Refusal) -> Self {
        let action = if is_subscription { "subscribe" } else { "publish" };
        err!(Config, "the broker's permissions do not let this login {action} to `{subject}`")
    }
}

/// Hears the connection's events, and logs each change once.
struct Listener {
    connections: watch::Sender<()>,
    refusals: broadcast::Sender<Refusal>,
    connected: Level,
    disconnects: Counter,
    is_lost: bool,
    /// The faults that have been logged since the connection was last made or lost.
    logged: Vec<String>,
}

impl Listener {
    const MAX_LOGGED: usize = 8;

    fn hear(&mut self, event: Event) {
        match event {
            Event::Connected => {
                if std::mem::take(&mut self.is_lost) {
                    tracing::info!("the link to the broker is back");
                }
                self.logged.clear();
                self.connected.set(1);
                self.connections.send_replace(());
            }
            Event::Disconnected if !self.is_lost => {
                tracing::warn!("the link to the broker was lost");
                self.is_lost = true;
                self.connected.set(0);
                self.disconnects.increment(1);
            }
            Event::ServerError(ServerError::Other(text))
                if let Some(it) = Refusal::parse(&text) =>
            {
                let _ = self.refusals.send(it.clone());
                self.log(Error::from(it).message().to_owned());
            }
            Event::ServerError(why) => self.log(format!("the broker reports an error: {why}")),
            Event::ClientError(why) => self.log(format!("cannot connect again yet: {why}")),
            _ => {}
        }
    }

    fn log(&mut self, fault: String) {
        if self.logged.len() < Self::MAX_LOGGED && !self.logged.contains(&fault) {
            tracing::warn!("{}", isolatch::unstable::text::Escaped(&fault));
            self.logged.push(fault);
        }
    }
}

fn check_version(version: &str) -> Result<()> {
    let numbers =
        version.trim_start_matches('v').split('.').map(|number| number.parse().unwrap_or(0));
    if numbers.lt([2, 10]) {
        bail!(Config, "the broker is nats-server {version:.40}, and 2.10 or later is needed");
    }
    Ok(())
}

pub fn failed<E: Display>(to: &str) -> impl Fn(E) -> Error {
    move |why| Error::unreachable(format!("cannot {to}: {why}"), true)
}

#[cfg(test)]
#[test]
fn an_old_broker_is_told_the_version_that_is_needed() {
    assert!(check_version("2.9.10").unwrap_err().message().contains("2.9.10, and 2.10 or later"));
    assert!(
        ["2.10.0", "2.15.1", "3.0.0-beta"].iter().all(|version| check_version(version).is_ok())
    );
}
