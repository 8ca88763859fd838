//! The servers, the nodes, and each member's links to the servers.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use futures::future::join_all;
use isolatch::config::Dir;
use isolatch::{BoxError, Config};
use isolatch_brokers::link::Link;
use isolatch_brokers::{Process, Trio};
use tempfile::TempDir;
use tokio::task::block_in_place;

pub const NODES: [&str; 3] = ["east", "north", "west"];
/// The file, as a guest sees it, to which each call adds its number. Each node has its own.
pub const RUNS: &str = "/history/runs";

pub struct Site {
    pub nodes: Vec<Process>,
    /// Those of each node, and then the client's.
    pub links: Vec<Vec<Link>>,
    pub servers: Trio,
    /// It has each node's runs and log, and stays if the soak fails.
    folder: PathBuf,
}

impl Site {
    pub async fn start(keeps_conditions: bool) -> Result<Self, BoxError> {
        let (servers, folder) = (block_in_place(Trio::start), TempDir::new()?.keep());
        println!("The nodes' logs are in {}", folder.display());
        let mut site = Self { nodes: Vec::new(), links: Vec::new(), servers, folder };
        for _ in 0..=NODES.len() {
            site.links.push(
                join_all(site.servers.0.iter().map(|server| Link::new(server, keeps_conditions)))
                    .await,
            );
        }
        for (index, name) in NODES.into_iter().enumerate() {
            let (home, mut config) = (site.folder.join(name), site.config());
            fs::create_dir(&home)?;
            File::create(home.join("runs"))?;
            config.grants.dirs.push(Dir::writable(&home, "/history"));
            fs::write(home.join("config.toml"), config.to_string())?;
            site.nodes.push(site.start_node(index)?);
        }
        Ok(site)
    }

    pub fn config(&self) -> Config {
        let mut config = Config::default();
        config.cache.directory = Some(Path::new(isolatch_guests::SUBJECT).with_file_name("cache"));
        // A call's time runs on while its node is frozen.
        config.limits.timeout = crate::DEADLINE;
        config
    }

    pub fn client_url(&self) -> String {
        self.url(NODES.len())
    }

    fn url(&self, member: usize) -> String {
        Vec::from_iter(self.links[member].iter().map(|link| &*link.url)).join(",")
    }

    pub fn start_node(&self, index: usize) -> Result<Process, BoxError> {
        let (name, home) = (NODES[index], self.folder.join(NODES[index]));
        let mut serve = Command::new(std::env::current_exe()?.with_file_name("isolatch"));
        serve.env_clear().args([
            "serve",
            "--name",
            name,
            "--replicas",
            "3",
            "--nats",
            &self.url(index),
        ]);
        serve.arg("--config").arg(home.join("config.toml"));
        serve.stderr(File::options().create(true).append(true).open(home.join("log"))?);
        Ok(block_in_place(|| Process::serve(&mut serve)).ok_or(format!("{name} did not start"))?)
    }

    /// A call's number for each time that it began to run, on any node.
    pub fn runs(&self) -> Result<Vec<usize>, BoxError> {
        let mut runs = Vec::new();
        for name in NODES {
            for line in fs::read_to_string(self.folder.join(name).join("runs"))?.lines() {
                runs.push(line.parse()?);
            }
        }
        Ok(runs)
    }

    pub fn remove_files(mut self) -> Result<(), BoxError> {
        self.nodes.clear();
        Ok(fs::remove_dir_all(&self.folder)?)
    }
}
