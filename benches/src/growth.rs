//! `growth [COMMAND]`: counts what passes through the broker of a cluster of 3 nodes and of 12.
//!
//! Each has 5,000 workers. The command is `isolatch` beside this program, unless another is given.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use async_nats::Subscriber;
use futures::{StreamExt, TryStreamExt, stream};
use isolatch::node::GuestHandle;
use isolatch::{Config, Host, Worker};
use isolatch_brokers::{Broker, Process};
use isolatch_cluster::{Cluster, Nats};
use isolatch_guests::{MATH, SERVANT};
use rustix::process::Signal;
use tokio::task::block_in_place;
use tokio::time::timeout;

type Result<T> = std::result::Result<T, isolatch::BoxError>;

const SIZES: [usize; 2] = [3, 12];
const WORKERS: usize = 5000;
const REPEATS: usize = 51;
/// No message for this long means that the last operation's acknowledgements have passed too.
const QUIET: Duration = Duration::from_millis(60);

struct Site {
    command: PathBuf,
    url: String,
    /// Every message that a member or the broker publishes.
    tap: Subscriber,
}

#[tokio::main]
async fn main() -> Result<()> {
    let beside = std::env::current_exe()?.with_file_name("isolatch");
    let command = std::env::args_os().nth(1).map_or(beside, PathBuf::from);
    let [small, large] = [measure(&command, SIZES[0]).await?, measure(&command, SIZES[1]).await?];
    println!("| Operation | {} nodes | {} nodes |\n| --- | --- | --- |", SIZES[0], SIZES[1]);
    for ((operation, small), (_, large)) in small.into_iter().zip(large) {
        println!("| {operation} | {small} | {large} |");
    }
    Ok(())
}

async fn measure(command: &Path, size: usize) -> Result<Vec<(&'static str, String)>> {
    let broker = Broker::start();
    let url = broker.url();
    // So long a grace period keeps the renewals of leases out of the counts.
    let serve = |number| {
        let mut serve = Command::new(command);
        serve.args(["serve", "--nats", &url, "--grace", "1h", "--name", &format!("node-{number}")]);
        Process::serve(serve.stderr(Stdio::null())).ok_or("a node did not start")
    };
    let _nodes =
        block_in_place(|| (0..size).map(serve).collect::<std::result::Result<Vec<_>, _>>())?;
    let host = Host::new(Config::default())?;
    let cluster = Cluster::connect(&host, Nats::new(&url).connect().await?).await?;
    let (servant, math) = (host.load(SERVANT).await?, host.load(MATH).await?);
    let (servant, anywhere) = (cluster.anywhere(&servant), cluster.anywhere(&math));
    stream::iter(0..WORKERS).map(|_| spawn(&servant)).buffered(32).try_collect::<Vec<_>>().await?;
    for node in cluster.nodes() {
        cluster.on(&node.name, &math).call::<i64>("add", (1, 2)).await?;
    }

    let tap = async_nats::connect(&url).await?.subscribe(">").await?;
    let mut site = Site { command: command.to_owned(), url: url.clone(), tap };
    let (named, mut rows) = (cluster.on("node-0", &math), Vec::new());
    let add = async |guest: &GuestHandle| Ok(guest.call::<i64>("add", (1, 2)).await.map(drop)?);
    rows.push(("A call with `on`", site.count(async || add(&named).await).await?));
    rows.push(("A call with `anywhere`", site.count(async || add(&anywhere).await).await?));
    let spawn = async || Ok(spawn(&servant).await.map(drop)?);
    rows.push(("A spawn with `anywhere`", site.count(spawn).await?));
    let list = async || Ok(host.node().list("/desks").await.map(drop)?);
    rows.push(("A listing", site.count(list).await?));
    let since = host.node().list("/host").await?.revision;
    let watcher = tokio::spawn(watch(host.clone(), since));
    rows.push(("A spawn that one member watches", site.count(spawn).await?));
    watcher.abort();
    let call = site.runner(&["call", MATH, "add", "1", "2"]);
    rows.push(("`isolatch call`", site.count(async || call()).await?));
    let come_and_go = async || {
        let mut node = block_in_place(|| serve(size))?;
        node.signal(Signal::TERM);
        Ok(block_in_place(|| node.0.wait()).map(drop)?)
    };
    rows.push(("A node joins and leaves", site.count(come_and_go).await?));
    Ok(rows)
}

async fn spawn(servant: &GuestHandle) -> isolatch::Result<(Worker, ())> {
    servant.spawn("start_desk", ()).await
}

async fn watch(host: Host, mut since: u64) {
    while let Ok(news) = host.node().watch("/host", since).await {
        since = news.revision;
    }
}

impl Site {
    fn runner(&self, arguments: &'static [&str]) -> impl Fn() -> Result<()> + use<> {
        let (command, url) = (self.command.clone(), self.url.clone());
        move || {
            let mut command = Command::new(&command);
            let output =
                block_in_place(|| command.args(arguments).args(["--connect", &url]).output())?;
            if output.status.success() { Ok(()) } else { Err(format!("{output:?}").into()) }
        }
    }

    /// The medians of an operation's messages, their bytes and its time, when it is done alone.
    async fn count(&mut self, operation: impl AsyncFn() -> Result<()>) -> Result<String> {
        let mut samples = [const { Vec::new() }; 3];
        self.heard().await;
        for _ in 0..REPEATS {
            let start = Instant::now();
            operation().await?;
            let (took, (messages, bytes)) =
                (start.elapsed().as_micros() as usize, self.heard().await);
            samples.iter_mut().zip([messages, bytes, took]).for_each(|(all, one)| all.push(one));
        }
        let [messages, bytes, took] =
            samples.map(|mut all| *all.select_nth_unstable(REPEATS / 2).1);
        Ok(format!("{messages} messages, {bytes} bytes, {:.2} ms", took as f64 / 1000.0))
    }

    async fn heard(&mut self) -> (usize, usize) {
        let (mut messages, mut bytes) = (0, 0);
        while let Ok(Some(message)) = timeout(QUIET, self.tap.next()).await {
            (messages, bytes) = (messages + 1, bytes + message.payload.len());
        }
        (messages, bytes)
    }
}
