//! How to reach a broker, and connecting to it.

use std::fmt;
use std::path::PathBuf;
use std::sync::Once;
use std::time::Duration;

use async_nats::{AuthError, ConnectOptions, ServerAddr};
use isolatch::Result;
use isolatch::unstable::{bail, err};

use super::NatsConnection;
use super::buckets::Buckets;
use super::link::{Link, failed};
use super::login::{Login, read_text};
use super::settings::{DEFAULT_GRACE, check_grace, check_replicas};
use crate::backoff;

/// The longest pause between two attempts to connect.
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
/// Until this many have failed, the lease may be alive, and pauses are at most one renewal's interval.
const URGENT_ATTEMPTS: usize = 24;

/// How to reach a NATS broker of version 2.10 or later, with JetStream on.
///
/// Whoever can use the cluster's subjects and buckets is trusted as each host's embedder is.
#[derive(Clone)]
#[must_use]
pub struct Nats {
    url: String,
    cluster: String,
    grace: Option<Duration>,
    replicas: usize,
    is_synced: bool,
    credentials: Option<PathBuf>,
    root_certificates: Option<PathBuf>,
    client_certificate: Option<(PathBuf, PathBuf)>,
}

impl Nats {
    /// Takes the URLs of one or more servers, with commas between them. Any one may hold
    /// `USER:PASSWORD@` or `TOKEN@`, percent-encoded. `tls://` requires TLS.
    pub fn new(url: impl Into<String>) -> Self {
        let (credentials, root_certificates, client_certificate) = Default::default();
        let (cluster, grace) = ("default".to_owned(), None);
        Self {
            url: url.into(),
            cluster,
            grace,
            replicas: 1,
            is_synced: false,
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
    /// unless this is called. The first to use a cluster's name sets it for all, and
    /// [`NatsConnection::set_grace`] changes it.
    pub fn grace(self, grace: Duration) -> Self {
        Self { grace: Some(grace), ..self }
    }

    /// On how many of the broker's servers the cluster's state is kept. A node raises a
    /// cluster that has fewer, and only [`NatsConnection::set_replicas`] lowers it.
    pub fn replicas(self, replicas: usize) -> Self {
        Self { replicas, ..self }
    }

    /// Says that the broker has `sync_interval: always`, which a client cannot find out. A node then
    /// does not warn that durable workers on fewer than three replicas can lose their last calls.
    pub fn broker_syncs(self) -> Self {
        Self { is_synced: true, ..self }
    }

    /// Logs in with a `.creds` file, or a file with a user's nkey seed. It is read again for each
    /// connection, so it can be replaced.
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
    /// [`Config`](isolatch::ErrorKind::Config) for a senseless setting, a broker that is too old or
    /// a subject that it refuses, and [`Unreachable`](isolatch::ErrorKind::Unreachable) if it cannot
    /// be reached or refuses the login.
    pub async fn connect(self) -> Result<NatsConnection> {
        let plain = self.cluster.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
        if !plain || !(1..=64).contains(&self.cluster.len()) {
            bail!(Config, "a cluster's name is 1 to 64 letters, digits or `-`");
        }
        let (grace, replicas) = (self.grace, self.replicas.max(1));
        grace.map_or(Ok(()), check_grace).and(check_replicas(replicas))?;
        let servers = self.servers()?;
        let login = Login::new(&servers, self.credentials.clone());
        // A file that is of no use is better named now, than as a login that failed.
        login.clone().answer(Vec::new()).await?;
        self.check_tls_files().await?;
        let link = Link::open(self.options(login), servers, &self.cluster).await?;
        let buckets = Buckets::open(&link, grace, replicas).await?.into();
        let (preparation, warned) = (Default::default(), Once::new());
        Ok(NatsConnection {
            link,
            buckets,
            grace,
            replicas,
            is_synced: self.is_synced,
            preparation,
            warned,
        })
    }

    fn servers(&self) -> Result<Vec<ServerAddr>> {
        let urls = self.url.split(',').map(str::trim).filter(|url| !url.is_empty());
        let servers = urls.map(str::parse).collect::<Result<Vec<_>, _>>();
        match servers.map_err(|why| err!(Config, "the broker's URL is not valid: {why}"))? {
            none if none.is_empty() => Err(err!(Config, "the broker's URL is empty")),
            servers => Ok(servers),
        }
    }

    /// The client's own errors do not say which file is at fault.
    async fn check_tls_files(&self) -> Result<()> {
        let authorities = self.root_certificates.iter().map(|file| (file, "CERTIFICATE"));
        let own = self.client_certificate.iter();
        let own =
            own.flat_map(|(certificate, key)| [(certificate, "CERTIFICATE"), (key, "PRIVATE KEY")]);
        for (file, label) in Vec::from_iter(authorities.chain(own)) {
            let to = format!("connect with {}", file.display());
            if !read_text(file).await.map_err(failed(&to))?.contains(&format!(" {label}-----")) {
                return Err(failed(&to)(format!("it holds no {} in PEM", label.to_lowercase())));
            }
        }
        Ok(())
    }

    fn options(&self, login: Login) -> ConnectOptions {
        let grace = self.grace.unwrap_or(DEFAULT_GRACE);
        let log_in = move |nonce| {
            let answer = login.clone().answer(nonce);
            async { answer.await.map_err(|why| AuthError::new(why.message())) }
        };
        let pause = move |attempt: usize| {
            let longest = if attempt < URGENT_ATTEMPTS { grace / 10 } else { LONGEST_PAUSE };
            backoff::pause(attempt.saturating_sub(1), longest.min(LONGEST_PAUSE))
        };
        let mut options = ConnectOptions::with_auth_callback(log_in)
            .name("isolatch")
            .max_reconnects(None)
            .reconnect_delay_callback(pause)
            // A link that is cut without a word must be given up while there is time for another.
            .ping_interval(grace / 8)
            .connection_timeout((grace / 5).max(Duration::from_secs(2)));
        if let Some(file) = self.root_certificates.clone() {
            options = options.add_root_certificates(file).require_tls(true);
        }
        if let Some((certificate, key)) = self.client_certificate.clone() {
            options = options.add_client_certificate(certificate, key).require_tls(true);
        }
        options
    }
}

/// The URL is left out, since it can hold a password.
impl fmt::Debug for Nats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Nats").field("cluster", &self.cluster).finish_non_exhaustive()
    }
}
