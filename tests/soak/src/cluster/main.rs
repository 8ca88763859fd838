//! `cluster-soak [SEED] [FAULTS] [unconditional]`: three servers and three nodes under load, through so many faults.
//!
//! The seed picks the faults, their victims and their lengths. The recorded history is checked at
//! the end. The command `isolatch` must have been built beside this program.
//!
//! With `unconditional`, the links take the condition out of durable workers' writes, and each fault
//! delays one. The check must then fail.

mod accounts;
mod faults;
mod history;
mod linearizable;
mod site;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use accounts::{Accounts, KEYS};
use faults::Fault;
use history::{History, Kind, RETRIES};
use isolatch::node::Store;
use isolatch::{BoxError, Guest, Host};
use isolatch_cluster::{Cluster, Nats};
use site::{NODES, Site};
use tokio::sync::RwLock;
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
    accounts: Accounts,
    /// Each call to an account has a share of this, so all of it keeps new ones from starting.
    pause: RwLock<()>,
    is_over: AtomicBool,
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let argument =
        |index, default| std::env::args().nth(index).map_or(Ok(default), |it| it.parse());
    let (seed, faults) = (argument(1, 1)?, argument(2, 4 * Fault::ALL.len() as u64)?);
    let (mut rng, start) = (fastrand::Rng::with_seed(seed), Instant::now());
    let keeps_conditions = std::env::args().nth(3).as_deref() != Some("unconditional");
    let mut site = Site::start(keeps_conditions).await?;
    let host = Host::new(site.config())?;
    let guest = host.load(isolatch_guests::SUBJECT).await?;
    let cluster = Cluster::connect(&host, Nats::new(site.client_url()).connect().await?).await?;
    cluster.store().await?.put("seed".to_owned(), seed.to_string().into()).await?;

    let (accounts, (history, pause, is_over)) =
        (Accounts::new(host.load(isolatch_guests::BANK).await?), Default::default());
    let load = Arc::new(Load { cluster, guest, history, accounts, pause, is_over });
    load.recovery().await;
    let mut callers: JoinSet<_> = (0..CALLERS).map(|_| load.clone().call(rng.fork())).collect();
    callers.extend((0..CALLERS).map(|_| load.clone().call_accounts(rng.fork())));
    let mut round = Vec::new();
    for _ in 0..faults {
        if round.is_empty() {
            round.extend(if keeps_conditions { &Fault::ALL[..] } else { &[Fault::DelayWrite] });
            rng.shuffle(&mut round);
        }
        sleep(CALM).await;
        let what = site.suffer(round.swap_remove(0), &load, &mut rng).await?;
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
    load.accounts.check().await?;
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

    async fn call_accounts(self: Arc<Self>, mut rng: fastrand::Rng) {
        while !self.is_over.load(Relaxed) {
            sleep(Duration::from_millis(rng.u64(..40))).await;
            let _running = self.pause.read().await;
            self.accounts.call_any(&mut rng).await;
        }
    }

    /// Waits until each node runs calls again, and the store and each account take writes.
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
        self.add_to_each_account().await;
    }

    async fn add_to_each_account(&self) {
        for key in 0..KEYS {
            while !self.accounts.add(key, false).await {
                sleep(CALM / 10).await;
            }
        }
    }
}
