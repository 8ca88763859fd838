//! `cluster-soak [SEED] [FAULTS]`: three servers and three nodes under load, through so many faults.
//!
//! The seed picks the faults, their victims and their lengths. The recorded history is checked at
//! the end. The command `isolatch` must have been built beside this program.

mod faults;
mod history;
mod site;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use faults::Fault;
use history::{History, Kind, RETRIES};
use isolatch::node::Store;
use isolatch::{BoxError, Guest, Host};
use isolatch_cluster::{Cluster, Nats};
use site::{NODES, Site};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

const CALLERS: u64 = 16;
/// It is longer than any fault, and all that follows from it. A call that is not over by then hangs.
const DEADLINE: Duration = Duration::from_secs(120);
/// How long the load runs on between two faults.
const CALM: Duration = Duration::from_secs(1);

struct Load {
    cluster: Cluster,
    guest: Guest,
    history: History,
    is_over: AtomicBool,
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let argument =
        |index, default| std::env::args().nth(index).map_or(Ok(default), |it| it.parse());
    let (seed, faults) = (argument(1, 1)?, argument(2, 4 * Fault::ALL.len() as u64)?);
    let (mut rng, start) = (fastrand::Rng::with_seed(seed), Instant::now());
    let mut site = Site::start().await?;
    let host = Host::new(site.config())?;
    let guest = host.load(isolatch_guests::SUBJECT).await?;
    let cluster = Cluster::connect(&host, Nats::new(site.client_url()).connect().await?).await?;
    cluster.store().await?.put("seed".to_owned(), seed.to_string().into()).await?;

    let (history, is_over) = Default::default();
    let load = Arc::new(Load { cluster, guest, history, is_over });
    let callers: JoinSet<_> = (0..CALLERS).map(|_| load.clone().call(rng.fork())).collect();
    let mut round = Vec::new();
    for _ in 0..faults {
        if round.is_empty() {
            round.extend(Fault::ALL);
            rng.shuffle(&mut round);
        }
        sleep(CALM).await;
        let what = site.suffer(round.swap_remove(0), &mut rng).await?;
        timeout(DEADLINE, load.recovery()).await.map_err(|_| format!("no recovery from {what}"))?;
        println!("{:4}s  {what}", start.elapsed().as_secs());
    }
    load.is_over.store(true, Relaxed);
    callers.join_all().await;

    let kept = load.cluster.store().await?.get("seed".to_owned()).await?;
    let alerts = load.cluster.alerts().await?.list().await?;
    if kept != Some(seed.to_string().into())
        || alerts.iter().any(|it| !it.source.starts_with("node"))
    {
        return Err(format!("the store has {kept:?}, and the alerts are {alerts:?}").into());
    }
    load.history.check(&site.runs()?)?;
    println!("Seed {seed}: {faults} faults in {:.0?}, and no call ran twice", start.elapsed());
    site.remove_files()
}

impl Load {
    /// Makes one call after another.
    async fn call(self: Arc<Self>, mut rng: fastrand::Rng) {
        while !self.is_over.load(Relaxed) {
            let kind =
                [Kind::Anywhere, Kind::Anywhere, Kind::Named, Kind::Idempotent][rng.usize(..4)];
            let place = match kind {
                Kind::Named => self.cluster.on(NODES[rng.usize(..NODES.len())], &self.guest),
                _ => self.cluster.anywhere(&self.guest),
            };
            let number = self.history.begin(kind);
            let call =
                place.call("record_run", (site::RUNS, number, rng.u64(..40))).deadline(DEADLINE);
            let outcome = if kind == Kind::Idempotent { call.retry(RETRIES) } else { call }.await;
            self.history.end(number, outcome);
        }
    }

    /// Waits until each node runs calls again, and the store takes writes.
    async fn recovery(&self) {
        let is_whole = async || {
            for node in NODES {
                self.cluster.on(node, &self.guest).call::<i64>("add", (1, 2)).await?;
            }
            self.cluster.store().await?.put("probe".to_owned(), "".into()).await
        };
        while is_whole().await.is_err() {
            sleep(CALM / 10).await;
        }
    }
}
