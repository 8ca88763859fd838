//! Nodes, each a process of its own on loopback, and what their brokers need.

use std::path::Path;
use std::process::Command;

use isolatch::{Config, Host};
pub use isolatch_brokers::{Broker, Process, Trio};
use isolatch_cluster::{Cluster, Nats};

use super::{isolatch, until};

/// Runs `isolatch serve`, and waits until it is ready.
pub async fn serve(config: &Config, arguments: &[&str]) -> Process {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, config.to_string()).unwrap();
    let arguments: Vec<_> = arguments.iter().map(|&argument| argument.to_owned()).collect();
    let start = move || {
        let mut command = isolatch();
        command.arg("serve").arg("--config").arg(file.path()).args(arguments);
        Process::serve(&mut command).expect("the node did not start")
    };
    tokio::task::spawn_blocking(start).await.unwrap()
}

/// Makes `NAME.pem` and `NAME.key`: an authority's, or else for loopback and signed by `ca`.
pub fn certify(folder: &Path, name: &str, is_authority: bool) {
    let mut line = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} \
         -keyout {name}.key -out {name}.pem"
    );
    if !is_authority {
        line += " -CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 \
                 -addext basicConstraints=critical,CA:FALSE";
    }
    let made = Command::new("openssl").args(line.split(' ')).current_dir(folder).output();
    let made = made.expect("this test needs the `openssl` command, of version 3");
    assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
}

/// Makes a request of the broker itself, whose answer is JSON.
pub fn ask(url: &str, subject: &str, body: &'static str) -> serde_json::Value {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let servers: Vec<_> = url.split(',').map(str::trim).collect();
    let request = async {
        async_nats::connect(servers).await.unwrap().request(subject.to_owned(), body.into()).await
    };
    serde_json::from_slice(&runtime.block_on(request).unwrap().payload).unwrap()
}

/// A host in this process, in a cluster with one node in another.
pub struct Pair {
    pub host: Host,
    pub cluster: Cluster,
    _node: Process,
    _broker: Broker,
}

impl Pair {
    /// Both get the config. The other node has its name, and this one is `near`.
    pub async fn start(mut config: Config) -> Self {
        let broker = Broker::start();
        let node = serve(&config, &["--nats", &broker.url(), "--grace", "10m"]).await;
        config.node.name = "near".to_owned();
        let host = Host::new(config).unwrap();
        let cluster =
            Cluster::join(&host, Nats::new(broker.url()).connect().await.unwrap()).await.unwrap();
        until(|| cluster.nodes().len() == 2).await;
        Self { host, cluster, _node: node, _broker: broker }
    }
}
