//! Which function a command runs, and where: in its own pool, or on a cluster's nodes.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, ValueHint};
use futures::Stream;
use isolatch::node::{GuestHandle, Map, Spawn};
use isolatch::{Call, Config, DynamicArgs, Error, Guest, Source};
use isolatch_cluster::Cluster;

use crate::access::Client;
use crate::failure::Failure;
use crate::json::Json;
use crate::launcher::Launcher;
use crate::options::Options;

#[derive(Args)]
pub struct Target {
    /// A component, or a script's file or folder
    #[arg(value_name = "GUEST", value_hint = ValueHint::AnyPath)]
    guest: PathBuf,

    /// A name that `isolatch inspect` lists
    pub function: String,

    /// With --connect, run on this node and not on the least busy
    #[arg(long, value_name = "NODE")]
    on: Option<String>,
}

/// A function that is ready to be called.
pub struct Callee<'a> {
    /// The guest as it was loaded here, wherever it runs.
    pub guest: Guest,
    /// How many calls can run at once on a cluster's nodes, if that is where they go.
    remote_slots: Option<usize>,
    function: &'a str,
    placed: GuestHandle,
    /// A node has limits of its own, which flags can only tighten.
    timeout: Option<Duration>,
    memory: Option<u64>,
}

impl Target {
    pub async fn load(
        &self,
        config: Config,
        options: &Options,
        launcher: &Launcher,
    ) -> Result<Callee<'_>, Failure> {
        if options.access.url().is_some() || self.on.is_some() {
            return self.place(config, options, launcher).await;
        }
        let guest = load((&self.guest, (&self.guest).into()), config, options, launcher).await?;
        let (function, placed) = (&self.function, guest.clone().into());
        Ok(Callee { guest, remote_slots: None, function, placed, timeout: None, memory: None })
    }

    pub async fn place(
        &self,
        config: Config,
        options: &Options,
        launcher: &Launcher,
    ) -> Result<Callee<'_>, Failure> {
        let Client { host, cluster } = connect(config, options, launcher).await?;
        let guest = host.load(&self.guest).await?;
        let (placed, slots) = place(&cluster, &guest, self.on.as_deref())?;
        let slots = options.jobs.unwrap_or(slots);
        let Options { timeout, memory, .. } = *options;
        Ok(Callee {
            guest,
            remote_slots: Some(slots),
            function: &self.function,
            placed,
            timeout,
            memory,
        })
    }
}

/// Starts a host for one guest, which is to run here.
pub async fn load(
    (path, source): (&Path, Source),
    mut config: Config,
    options: &Options,
    launcher: &Launcher,
) -> isolatch::Result<Guest> {
    options.bind_imports(&mut config, path);
    launcher.start(config)?.load(source).await
}

/// Connects to the cluster that is to run a guest.
pub async fn connect(
    mut config: Config,
    options: &Options,
    launcher: &Launcher,
) -> Result<Client, Failure> {
    if let Some(flag) = options.local_only() {
        return Err(Failure::Usage(format!(
            "`{flag}` is for a node to decide: give it to `serve`"
        )));
    }
    // The guest is loaded here only to be read. The node binds its imports.
    config.grants.trap_missing_imports = true;
    for guest in config.guests.values_mut() {
        (guest.grants.trap_missing_imports, guest.imports) = Default::default();
    }
    options.access.connect(config, launcher).await
}

/// Puts a guest on a node or on any, and says how many calls can run there at once.
pub fn place(
    cluster: &Cluster,
    guest: &Guest,
    node: Option<&str>,
) -> Result<(GuestHandle, usize), Failure> {
    let mut nodes = cluster.nodes();
    let (placed, absent) = match node {
        Some(name) => {
            nodes.retain(|node| node.name == name);
            (cluster.on(name, guest), format!("there is no node `{name}`"))
        }
        None => (cluster.anywhere(guest), "the cluster has no node".to_owned()),
    };
    if nodes.is_empty() {
        return Err(Error::unreachable(absent, false).into());
    }
    Ok((placed, nodes.iter().map(|node| node.slots as usize).sum()))
}

impl Callee<'_> {
    pub fn call(&self, arguments: DynamicArgs) -> Call<Json> {
        let call = self.placed.call(self.function, arguments);
        let call = self.timeout.into_iter().fold(call, Call::timeout);
        self.memory.into_iter().fold(call, Call::memory)
    }

    pub fn map<'a>(&self, inputs: impl Stream<Item = DynamicArgs> + Send + 'a) -> Map<'a, Json> {
        let Some(slots) = self.remote_slots else { return self.guest.map(self.function, inputs) };
        let map = self.placed.map(self.function, inputs).concurrency(slots);
        let map = self.timeout.into_iter().fold(map, Map::timeout);
        self.memory.into_iter().fold(map, Map::memory)
    }

    pub fn spawn(&self, arguments: DynamicArgs) -> Spawn<Json> {
        let spawn = self.placed.spawn(self.function, arguments);
        let spawn = self.timeout.into_iter().fold(spawn, Spawn::timeout);
        self.memory.into_iter().fold(spawn, Spawn::memory)
    }
}
