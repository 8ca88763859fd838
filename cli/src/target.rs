//! Which function a command runs, and where: in its own pool, or on a cluster's nodes.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::{Args, ValueHint};
use futures::Stream;
use isolatch::node::{GuestHandle, Map, Spawn};
use isolatch::unstable::RawHandle;
use isolatch::{Call, Config, DynamicArgs, Error, Guest, Source, Worker};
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

    /// Mark the call as safe to run twice, and make it again up to N times if its node is lost
    #[arg(long, value_name = "N")]
    retry: Option<u32>,
}

/// The option by which a call goes to a durable worker.
#[derive(Args)]
pub struct Key {
    /// Call the durable worker of this key. The function is then CLASS.METHOD
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    key: Option<String>,
}

/// A function that is ready to be called.
pub struct Callee<'a> {
    /// The guest as it was loaded here, wherever it runs.
    pub guest: Guest,
    /// That guest where it is to run, or else one of its durable workers.
    placed: GuestHandle,
    /// The function's name, or the method's.
    method: &'a str,
    /// The cluster whose nodes run it, unless it runs here.
    cluster: Option<Arc<Cluster>>,
    target: &'a Target,
    options: &'a Options,
}

impl Key {
    pub fn is_given(&self) -> bool {
        self.key.is_some()
    }
}

impl Target {
    pub async fn load<'a>(
        &'a self,
        Key { key }: &Key,
        config: Config,
        options: &'a Options,
        launcher: &Launcher,
    ) -> Result<Callee<'a>, Failure> {
        let method = key.as_ref().map(|_| self.durable_method(&config, options)).transpose()?;
        let mut callee = if options.access.url().is_some() || self.on.is_some() {
            self.place(config, options, launcher).await?
        } else {
            let guest =
                load((&self.guest, (&self.guest).into()), config, options, launcher).await?;
            Callee {
                placed: guest.clone().into(),
                method: &self.function,
                guest,
                cluster: None,
                target: self,
                options,
            }
        };
        if let Some(((class, method), key)) = method.zip(key.as_ref()) {
            let worker = callee.guest.durable_class(class).worker(key);
            (callee.placed, callee.method) =
                (GuestHandle::from_object(worker.object().clone()), method);
        }
        Ok(callee)
    }

    /// The class and the method that `--key` is given with.
    fn durable_method(&self, config: &Config, options: &Options) -> Result<(&str, &str), Failure> {
        options.check_state(config)?;
        if self.on.is_some() {
            return Err(Failure::Usage(
                "the cluster chooses a key's node, so `--key` takes no `--on`".to_owned(),
            ));
        }
        let unsplit = || {
            Failure::Usage(
                "with `--key`, the function is CLASS.METHOD, as `isolatch inspect` lists it"
                    .to_owned(),
            )
        };
        self.function.split_once('.').ok_or_else(unsplit)
    }

    pub async fn place<'a>(
        &'a self,
        config: Config,
        options: &'a Options,
        launcher: &Launcher,
    ) -> Result<Callee<'a>, Failure> {
        let Client { host, cluster, .. } = connect(config, options, launcher).await?;
        let guest = host.load(&self.guest).await?;
        let placed = place(&cluster, &guest, self.on.as_deref());
        Ok(Callee {
            guest,
            placed,
            method: &self.function,
            cluster: Some(cluster),
            target: self,
            options,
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

/// Puts a guest on a node, or on any.
pub fn place(cluster: &Cluster, guest: &Guest, node: Option<&str>) -> GuestHandle {
    node.map_or_else(|| cluster.anywhere(guest), |name| cluster.on(name, guest))
}

/// Applies the flags to a call, a map or a spawn, whose methods have the same names.
macro_rules! with_flags {
    ($callee:expr, $kind:ident, $call:expr) => {{
        let Options { timeout, memory, deadline, .. } = *$callee.options;
        // A node has limits of its own, which flags can only tighten.
        let (timeout, memory) =
            if $callee.cluster.is_some() { (timeout, memory) } else { (None, None) };
        let call = timeout.into_iter().fold($call, $kind::timeout);
        let call = memory.into_iter().fold(call, $kind::memory);
        // The command has this deadline too, but only a call that knows of one waits for a node.
        let call = deadline.into_iter().fold(call, $kind::deadline);
        $callee.target.retry.into_iter().fold(call, $kind::retry)
    }};
}

impl Callee<'_> {
    pub fn call(&self, arguments: DynamicArgs) -> Call<Json> {
        with_flags!(self, Call, self.placed.call(self.method, arguments))
    }

    pub fn spawn(&self, arguments: DynamicArgs) -> Spawn<Json> {
        with_flags!(self, Spawn, self.placed.spawn(self.method, arguments))
    }

    /// Has the cluster keep so many workers under an anchor.
    pub async fn keep(
        &self,
        count: usize,
        anchor: &str,
        arguments: DynamicArgs,
    ) -> Result<Vec<Worker>, Failure> {
        let cluster = self.cluster.as_ref().expect("only a callee that was placed is kept");
        Ok(cluster.keep(count, anchor, &self.guest, self.method, arguments).await?)
    }

    pub fn map<'a>(
        &self,
        inputs: impl Stream<Item = DynamicArgs> + Send + 'a,
    ) -> Result<Map<'a, Json>, Failure> {
        let function = self.method;
        let map = match &self.cluster {
            Some(cluster) => self.placed.map(function, inputs).concurrency(self.slots(cluster)?),
            None if function != self.target.function => self.placed.map(function, inputs),
            None => self.guest.map(function, inputs),
        };
        Ok(with_flags!(self, Map, map))
    }

    /// How many calls a map makes at once on a cluster. It fails, before any row, if none could run.
    fn slots(&self, cluster: &Cluster) -> Result<usize, Failure> {
        let (mut nodes, name) = (cluster.nodes(), self.target.on.as_ref());
        nodes.retain(|node| name.is_none_or(|name| node.name == *name));
        let absent = match name {
            Some(name) if nodes.is_empty() => format!("there is no node `{name}`"),
            None if nodes.is_empty() && self.options.deadline.is_none() => {
                "the cluster has no node".to_owned()
            }
            _ => {
                return Ok(self
                    .options
                    .jobs
                    .unwrap_or(nodes.iter().map(|it| it.slots as usize).sum()));
            }
        };
        Err(Error::unreachable(absent, false).into())
    }
}
