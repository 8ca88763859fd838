//! A cluster on a NATS broker: its connection, its subjects and its buckets.

mod bucket;
mod lease;

use std::fmt::{self, Display};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::stream::LastRawMessageErrorKind;
use async_nats::jetstream::{self, kv};
use async_nats::{Client, ConnectOptions, Event, ServerAddr};
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use isolatch::node::Store;
use isolatch::{Bytes, Error, ErrorKind, Handle, Result};
use percent_encoding::percent_decode_str;
use tokio::sync::watch;

use self::bucket::open_bucket;
use self::lease::Leases;
use super::{MAX_PACKET, Member, Notice, Transport};

const RECONNECT_DELAY: Duration = Duration::from_millis(50);
/// The pause before a watch that could not be set up is tried again.
const REWATCH_DELAY: Duration = Duration::from_millis(100);

/// How to reach a NATS broker of version 2.10 or later, with JetStream on.
///
/// Whoever can use the cluster's subjects and buckets is trusted as each host's embedder is.
#[derive(Clone)]
#[must_use]
pub struct Nats {
    url: String,
    cluster: String,
    grace: Duration,
    replicas: usize,
    credentials: Option<PathBuf>,
    root_certificates: Option<PathBuf>,
    client_certificate: Option<(PathBuf, PathBuf)>,
}

impl Nats {
    /// Takes URLs with commas between them. The first may hold `USER:PASSWORD@` or `TOKEN@`,
    /// percent-encoded. `tls://` requires TLS.
    pub fn new(url: impl Into<String>) -> Self {
        let (credentials, root_certificates, client_certificate) = Default::default();
        let (cluster, grace) = ("default".to_owned(), Duration::from_secs(10));
        Self {
            url: url.into(),
            cluster,
            grace,
            replicas: 1,
            credentials,
            root_certificates,
            client_certificate,
        }
    }

    /// Names the cluster, with letters, digits and `-`. Those of other names never meet it.
    pub fn cluster(self, name: impl Into<String>) -> Self {
        Self { cluster: name.into(), ..self }
    }

    /// How long a member may be out of touch before it is dead: from 1 s to an hour, and 10 s
    /// unless this is called. The first to use a cluster's name sets it for all.
    pub fn grace(self, grace: Duration) -> Self {
        Self { grace, ..self }
    }

    /// On how many of the broker's servers the cluster's state is kept. The first to use its name
    /// sets this too.
    pub fn replicas(self, replicas: usize) -> Self {
        Self { replicas, ..self }
    }

    /// Logs in with a `.creds` file.
    pub fn credentials(self, file: impl Into<PathBuf>) -> Self {
        Self { credentials: Some(file.into()), ..self }
    }

    /// Requires TLS, and trusts the authorities in this PEM file.
    pub fn root_certificates(self, file: impl Into<PathBuf>) -> Self {
        Self { root_certificates: Some(file.into()), ..self }
    }

    /// Requires TLS, and shows this certificate.
    pub fn client_certificate(
        self,
        certificate: impl Into<PathBuf>,
        key: impl Into<PathBuf>,
    ) -> Self {
        Self { client_certificate: Some((certificate.into(), key.into())), ..self }
    }

    /// Connects, and makes the cluster's buckets if they are not there.
    ///
    /// # Errors
    ///
    /// [`Config`](ErrorKind::Config) for a senseless setting or a broker that is too old, and
    /// [`Unreachable`](ErrorKind::Unreachable) if it cannot be reached or refuses.
    pub async fn connect(self) -> Result<NatsConnection> {
        let plain = self.cluster.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
        if !plain || !(1..=64).contains(&self.cluster.len()) {
            return Err(misconfigured("a cluster's name is 1 to 64 letters, digits or `-`"));
        }
        if !(1..=3600).contains(&self.grace.as_secs()) {
            return Err(misconfigured("the grace period is from 1s to 1h"));
        }
        let servers: Result<Vec<ServerAddr>, _> = self.url.split(',').map(str::parse).collect();
        let servers = servers
            .map_err(|why| misconfigured(format!("the broker's URL is not valid: {why}")))?;
        let (connections, reconnected) = watch::channel(());
        let options = self.options(&servers[0]).await?.event_callback(move |event| {
            if event == Event::Connected {
                connections.send_replace(());
            }
            std::future::ready(())
        });
        let at = format!("connect to NATS at {}:{}", servers[0].host(), servers[0].port());
        // Unboxed, the compiler cannot see that this is `Send`.
        let connected: BoxFuture<_> = Box::pin(options.connect(servers));
        let client = connected.await.map_err(failed(&at))?;
        check_version(&client.server_info().version)?;
        if client.max_payload() < MAX_PACKET + 1024 {
            return Err(misconfigured("the broker's `max_payload` must be more than 256KiB"));
        }
        let broker = Broker {
            jetstream: jetstream::new(client.clone()),
            client,
            reconnected,
            cluster: self.cluster,
            replicas: self.replicas,
        };
        Ok(NatsConnection {
            leases: Arc::new(Leases::open(broker.clone(), self.grace).await?),
            broker,
        })
    }

    async fn options(&self, server: &ServerAddr) -> Result<ConnectOptions> {
        let mut options = ConnectOptions::new()
            .name("isolatch")
            .max_reconnects(None)
            .reconnect_delay_callback(|attempt| RECONNECT_DELAY * u32::from(attempt > 1))
            // A link that is cut without a word must be given up while there is time for another.
            .ping_interval(self.grace / 8)
            .connection_timeout((self.grace / 5).max(Duration::from_secs(2)));
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        options = match (server.username(), server.password()) {
            (Some(user), Some(password)) => {
                options.user_and_password(decode(user), decode(password))
            }
            (Some(token), None) => options.token(decode(token)),
            _ => options,
        };
        if let Some(file) = &self.credentials {
            let unreadable = |why| misconfigured(format!("cannot use {}: {why}", file.display()));
            options = options.credentials_file(file).await.map_err(unreadable)?;
        }
        if let Some(file) = self.root_certificates.clone() {
            options = options.add_root_certificates(file).require_tls(true);
        }
        if let Some((certificate, key)) = self.client_certificate.clone() {
            options = options.add_client_certificate(certificate, key).require_tls(true);
        }
        Ok(options)
    }
}

/// The URL is left out, since it can hold a password.
impl fmt::Debug for Nats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Nats").field("cluster", &self.cluster).finish_non_exhaustive()
    }
}

fn check_version(version: &str) -> Result<()> {
    let numbers =
        version.trim_start_matches('v').split('.').map(|number| number.parse().unwrap_or(0));
    if numbers.lt([2, 10]) {
        return Err(misconfigured(format!(
            "the broker is nats-server {version:.40}, and 2.10 or later is needed"
        )));
    }
    Ok(())
}

fn misconfigured(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Config, message)
}

fn failed<E: Display>(to: &str) -> impl Fn(E) -> Error {
    move |why| Error::unreachable(format!("cannot {to}: {why}"), true)
}

/// A key's value and revision. `kv::Store::entry` would ask any replica, and one that lags would
/// miss a write that has been confirmed, or call a new lease expired.
async fn latest(bucket: &kv::Store, key: &str) -> Result<Option<(Bytes, u64)>> {
    match bucket.stream.get_last_raw_message_by_subject(&format!("{}{key}", bucket.prefix)).await {
        Ok(found) => {
            let is_put = found.headers.get("KV-Operation").is_none_or(|it| it.as_str() == "PUT");
            Ok(is_put.then_some((found.payload, found.sequence)))
        }
        Err(why) if why.kind() == LastRawMessageErrorKind::NoMessageFound => Ok(None),
        Err(why) => Err(failed(&format!("read the bucket `{}`", bucket.name))(why)),
    }
}

/// A bucket's latest revision. `kv::Store::status` gives the one at which it was opened.
async fn last_revision(bucket: &kv::Store) -> Result<u64> {
    let info = bucket.stream.get_info().await;
    let state = info.map_err(failed(&format!("read the bucket `{}`", bucket.name)))?.state;
    // No watch would ever reach the revision of a bucket that was purged.
    Ok(if state.messages == 0 { 0 } else { state.last_sequence })
}

/// One cluster's part of a broker.
#[derive(Clone)]
struct Broker {
    pub client: Client,
    /// Changes at each new connection, after which a watch may have been lost.
    pub reconnected: watch::Receiver<()>,
    jetstream: jetstream::Context,
    cluster: String,
    replicas: usize,
}

impl Broker {
    pub fn subject(&self, to: u64, from: impl Display) -> String {
        format!("isolatch.{}.{to:x}.{from}", self.cluster)
    }

    /// With a `max_age` of zero, values stay.
    pub async fn bucket(&self, name: &str, max_age: Duration) -> Result<kv::Store> {
        let bucket = format!("isolatch_{}_{name}", self.cluster);
        if let Ok(found) = self.jetstream.get_key_value(&bucket).await {
            return Ok(found);
        }
        let config = kv::Config {
            bucket: bucket.clone(),
            history: 1,
            max_age,
            num_replicas: self.replicas,
            ..kv::Config::default()
        };
        match self.jetstream.create_key_value(config).await {
            Ok(made) => Ok(made),
            // Another member may have got there first.
            Err(why) => self.jetstream.get_key_value(&bucket).await.map_err(|_| {
                failed(&format!("make the bucket `{bucket}` (is JetStream on?)"))(why)
            }),
        }
    }
}

/// The [`Transport`] that [`Nats::connect`] gives.
pub struct NatsConnection {
    broker: Broker,
    leases: Arc<Leases>,
}

impl fmt::Debug for NatsConnection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cluster = &self.broker.cluster;
        f.debug_struct("NatsConnection").field("cluster", cluster).finish_non_exhaustive()
    }
}

impl Transport for NatsConnection {
    fn join(
        &self,
        member: Member,
        replace: bool,
    ) -> BoxFuture<'_, Result<BoxStream<'static, Notice>>> {
        Box::pin(self.leases.clone().join(member, replace))
    }

    fn send(&self, from: u64, to: u64, packet: Bytes) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            drop(self.broker.client.publish(self.broker.subject(to, from), packet).await)
        })
    }

    fn forget<'a>(&'a self, member: &'a Member) -> BoxFuture<'a, Result<()>> {
        Box::pin(self.leases.revoke(member))
    }

    fn store<'a>(&'a self, name: &'static str) -> BoxFuture<'a, Result<Option<Handle<dyn Store>>>> {
        Box::pin(async move {
            let bucket = self.broker.bucket(name, Duration::ZERO).await?;
            Ok(Some(open_bucket(bucket, self.broker.reconnected.clone())))
        })
    }
}

#[cfg(test)]
#[test]
fn an_old_broker_is_told_the_version_that_is_needed() {
    assert!(check_version("2.9.10").unwrap_err().message().contains("2.9.10, and 2.10 or later"));
    assert!(
        ["2.10.0", "2.15.1", "3.0.0-beta"].iter().all(|version| check_version(version).is_ok())
    );
}
