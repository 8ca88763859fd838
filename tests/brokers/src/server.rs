//! Brokers of one server, and of three.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::Process;

static NATS_SERVER: LazyLock<PathBuf> = LazyLock::new(|| {
    let unpacked =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("../../target/nats/usr/sbin/nats-server");
    let runs = |server: &PathBuf| Command::new(server).arg("--version").output().is_ok();
    [unpacked, "nats-server".into()]
        .into_iter()
        .find(runs)
        .expect("there is no nats-server: run `make test`")
});

/// A port that is free, below those that the system hands out. So it stays free while its server is down.
fn free_port() -> u16 {
    let mut ports = std::iter::repeat_with(|| fastrand::u16(10_000..30_000)).take(1000);
    ports.find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).expect("no port is free")
}

/// One server, with JetStream.
pub struct Broker {
    process: Option<Process>,
    pub port: u16,
    arguments: Vec<String>,
    folder: TempDir,
}

impl Broker {
    pub fn start() -> Self {
        Self::with(&[])
    }

    pub fn with(arguments: &[&str]) -> Self {
        Self::new("", arguments)
    }

    pub fn configured(config: &str) -> Self {
        Self::new(config, &[])
    }

    fn new(config: &str, arguments: &[&str]) -> Self {
        let arguments = arguments.iter().map(|&argument| argument.to_owned()).collect();
        let mut broker =
            Self { process: None, port: free_port(), arguments, folder: TempDir::new().unwrap() };
        broker.reconfigure(config);
        broker
    }

    /// Starts it again with another config file.
    pub fn reconfigure(&mut self, config: &str) {
        fs::write(self.folder.path().join("nats.conf"), format!("debug: false\n{config}")).unwrap();
        self.restart();
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Kills it, and removes all that it had stored.
    pub fn wipe(&mut self) {
        self.kill();
        fs::remove_dir_all(self.folder.path().join("jetstream")).unwrap();
    }

    pub fn signal(&self, signal: Signal) {
        self.process.as_ref().expect("it is not running").signal(signal);
    }

    /// Starts it again on its port, with what it had stored.
    pub fn restart(&mut self) {
        self.kill();
        let mut server = Command::new(&*NATS_SERVER);
        server.args(["--addr", "127.0.0.1", "--port", &self.port.to_string(), "--jetstream"]);
        server.arg("--store_dir").arg(self.folder.path());
        server.arg("--config").arg(self.folder.path().join("nats.conf")).args(&self.arguments);
        let mut process = Process(server.stderr(Stdio::piped()).spawn().unwrap());
        let mut log =
            BufReader::new(process.0.stderr.take().unwrap()).lines().map_while(Result::ok);
        let mut said = String::new();
        while !said.contains("Server is ready") {
            said += &log.next().unwrap_or_else(|| panic!("the broker did not start: {said}"));
        }
        std::thread::spawn(|| log.count());
        self.process = Some(process);
    }

    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }
}

/// A broker of three servers, which are named `0`, `1` and `2`.
pub struct Trio(pub [Broker; 3]);

impl Trio {
    /// The servers do not tell clients of one another, so that none can get round a cut link.
    pub fn start() -> Self {
        Self::configured("cluster { name: trio, no_advertise: true }")
    }

    /// The config must name the servers' cluster.
    pub fn configured(config: &str) -> Self {
        let routes = [(); 3].map(|()| format!("nats://127.0.0.1:{}", free_port()));
        let all = routes.join(",");
        Self(std::array::from_fn(|index| {
            let (name, route) = (index.to_string(), &routes[index]);
            Broker::new(config, &["--server_name", &name, "--cluster", route, "--routes", &all])
        }))
    }

    /// Those of all three, with commas between them.
    pub fn url(&self) -> String {
        self.0.each_ref().map(Broker::url).join(",")
    }
}
