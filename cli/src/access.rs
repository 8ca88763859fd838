//! The flags that say how to reach a cluster, and connecting to it as a client.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use clap::{Args, ValueHint};
use isolatch::{Config, Host};
use isolatch_cluster::{Cluster, Nats, UnixSocket};

use crate::failure::{Failure, note};
use crate::launcher::Launcher;

#[derive(Args)]
#[command(next_help_heading = "Cluster")]
pub struct Access {
    /// Work on running nodes, at unix:PATH, nats://HOST or tls://HOST. Put commas between servers
    #[arg(
        long,
        global = true,
        value_name = "URL",
        env = "ISOLATCH_CONNECT",
        hide_env_values = true
    )]
    connect: Option<String>,

    /// The cluster's name on the broker
    #[arg(
        long,
        global = true,
        value_name = "NAME",
        env = "ISOLATCH_CLUSTER",
        default_value = "default"
    )]
    cluster: String,

    /// Log in to the broker with a .creds file, or a file with an nkey seed
    #[arg(long, global = true, value_name = "FILE", env = "ISOLATCH_CREDENTIALS", value_hint = ValueHint::FilePath)]
    credentials: Option<PathBuf>,

    /// Require TLS, and trust the authorities in this PEM file
    #[arg(long, global = true, value_name = "FILE", env = "ISOLATCH_TLS_CA", value_hint = ValueHint::FilePath)]
    tls_ca: Option<PathBuf>,

    /// Require TLS, and show the broker this certificate
    #[arg(long, global = true, value_name = "FILE", env = "ISOLATCH_TLS_CERT", value_hint = ValueHint::FilePath)]
    tls_cert: Option<PathBuf>,

    /// That certificate's private key
    #[arg(long, global = true, value_name = "FILE", env = "ISOLATCH_TLS_KEY", value_hint = ValueHint::FilePath)]
    tls_key: Option<PathBuf>,
}

/// The command, as a member of a cluster that is sent no work.
pub struct Client {
    pub host: Host,
    pub cluster: Arc<Cluster>,
    unanswered: Mutex<BTreeSet<String>>,
}

impl Access {
    /// An empty one is none, which is how one command sets the variable aside.
    pub fn url(&self) -> Option<&str> {
        self.connect.as_deref().filter(|url| !url.is_empty())
    }

    pub fn nats(&self, url: &str) -> Result<Nats, Failure> {
        let mut nats = Nats::new(url).cluster(&self.cluster);
        if let Some(file) = &self.credentials {
            nats = nats.credentials(file);
        }
        if let Some(file) = &self.tls_ca {
            nats = nats.root_certificates(file);
        }
        match (&self.tls_cert, &self.tls_key) {
            (Some(certificate), Some(key)) => Ok(nats.client_certificate(certificate, key)),
            (None, None) => Ok(nats),
            _ => Err(Failure::Usage("`--tls-cert` and `--tls-key` go together".to_owned())),
        }
    }

    /// For a command that works on the broker itself.
    pub fn broker(&self) -> Result<Nats, Failure> {
        let url = self.url().ok_or_else(unconnected)?;
        // The URL is not repeated, since it can hold a password.
        let message = match url.trim_start().split_once(':') {
            Some(("nats" | "tls", _)) => return self.nats(url),
            Some(("unix", _)) => "this is for a cluster on NATS, and not for a socket",
            _ => "`--connect` should start with `unix:`, `nats://` or `tls://`",
        };
        Err(Failure::Usage(message.to_owned()))
    }

    pub async fn connect(
        &self,
        mut config: Config,
        launcher: &Launcher,
    ) -> Result<Client, Failure> {
        let url = self.url().ok_or_else(unconnected)?;
        // No guest runs here.
        (config.pool.size, config.pool.ready) = (Some(1), 0);
        config.durable.directory = None;
        config.guests.values_mut().for_each(|guest| guest.pool.ready = None);
        config.node.name = "client".to_owned();
        let host = launcher.start(config)?.clone();
        let cluster = match url.strip_prefix("unix:") {
            Some(path) => Cluster::connect_lazily(&host, UnixSocket::new(path)).await?,
            None => Cluster::connect_lazily(&host, self.broker()?.connect().await?).await?,
        };
        Ok(Client { host, cluster: launcher.keep(cluster), unanswered: Mutex::default() })
    }
}

impl Client {
    /// Says on stderr, once, that a node did not answer.
    pub fn note_unanswered(&self, node: &str) {
        if self.unanswered.lock().unwrap_or_else(PoisonError::into_inner).insert(node.to_owned()) {
            note(format_args!("node `{node}` did not answer"));
        }
    }

    /// Fails if any has not, since what was printed is then incomplete.
    pub fn check_answered(&self) -> Result<(), Failure> {
        match self.unanswered.lock().unwrap_or_else(PoisonError::into_inner).len() {
            0 => Ok(()),
            nodes => Err(Failure::Unanswered { nodes }),
        }
    }
}

fn unconnected() -> Failure {
    Failure::Usage(
        "this needs running nodes: give `--connect URL`, or set ISOLATCH_CONNECT".to_owned(),
    )
}
