//! A cluster's buckets: making them, and keeping them on enough servers.

use std::time::{Duration, Instant, SystemTime};

use async_nats::jetstream::ErrorCode;
use futures::future::try_join_all;
use isolatch::unstable::{bail, err};
use isolatch::{ErrorKind, Result};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use super::bucket::Bucket;
use super::info::Info;
use super::link::{Link, failed};
use super::settings::{DEFAULT_GRACE, NatsSettings};

/// The `max_bytes` of a bucket, in an account that requires one and so reserves that much. That of
/// the store, and of durable workers, is halved until it fits. The others' holds about 3,000 leases, names or alerts.
const STORE_BYTES: i64 = 32 << 20;
const LEAST_BYTES: i64 = 1 << 20;
const NO_ROOM: [ErrorCode; 3] = [
    ErrorCode::ACCOUNT_RESOURCES_EXCEEDED,
    ErrorCode::STORAGE_RESOURCES_EXCEEDED,
    ErrorCode::STREAM_MAX_STREAM_BYTES_EXCEEDED,
];
/// How long a new bucket waits for enough servers. Those that have just started do not count at once.
const TIME_TO_PLACE: Duration = Duration::from_secs(3);
/// How often the broker is asked again while it is waited for.
const POLL: Duration = Duration::from_millis(100);

pub struct Buckets {
    pub leases: Bucket,
    pub roster: Bucket,
    alerts: Bucket,
    store: Bucket,
    /// It is made only once a durable worker is called.
    pub durable: Bucket,
    /// The settings as they were last seen, with which a bucket that is missing is made.
    settings: Mutex<NatsSettings>,
    /// When the store was made, once this node has seen it.
    store_made: Mutex<Option<SystemTime>>,
    /// Those that have been opened as stores.
    opened: Mutex<Vec<Bucket>>,
}

impl Buckets {
    /// Makes the leases and the roster, unless they are there, and takes on the cluster's settings.
    pub async fn open(link: &Link, grace: Option<Duration>, replicas: usize) -> Result<Self> {
        let [leases, roster, alerts, store, durable] =
            ["leases", "nodes", "alerts", "store", "durable"].map(|role| Bucket::new(link, role));
        let settings = NatsSettings { grace: grace.unwrap_or(DEFAULT_GRACE), replicas }.into();
        let (store_made, opened) = Default::default();
        let buckets = Self { leases, roster, alerts, store, durable, settings, store_made, opened };
        buckets.open_for_members().await?;
        Ok(buckets)
    }

    pub fn settings(&self) -> NatsSettings {
        *self.settings.lock()
    }

    /// `None` if the cluster's buckets are gone.
    pub async fn read_settings(&self) -> Result<Option<NatsSettings>> {
        Ok(self.leases.info().await?.map(|info| NatsSettings::of(&info)))
    }

    pub async fn present_settings(&self) -> Result<NatsSettings> {
        self.read_settings().await?.ok_or_else(|| err!(NotFound, "the cluster's buckets are gone"))
    }

    /// The same, with the replicas of the bucket that has the fewest.
    pub async fn effective_settings(&self) -> Result<NatsSettings> {
        let others = try_join_all([&self.roster, &self.alerts, &self.store].map(Bucket::info));
        let (settings, others, durable) =
            tokio::try_join!(self.present_settings(), others, self.durable_info())?;
        let replicas = others
            .iter()
            .flatten()
            .chain(&durable)
            .map(Info::replicas)
            .fold(settings.replicas, usize::min);
        Ok(NatsSettings { replicas, ..settings })
    }

    /// `None` if there is no bucket of durable workers, or this login is not meant to use one.
    pub async fn durable_info(&self) -> Result<Option<Info>> {
        match self.durable.info().await {
            Err(refusal) if refusal.kind() == ErrorKind::Config => Ok(None),
            info => info,
        }
    }

    pub fn remember(&self, settings: NatsSettings) {
        *self.settings.lock() = settings;
    }

    pub async fn open_for_members(&self) -> Result<()> {
        self.remember(NatsSettings::of(&self.ensure(&self.leases).await?));
        self.ensure(&self.roster).await.map(drop)
    }

    pub async fn open_store(&self, role: &'static str) -> Result<Bucket> {
        let bucket = Bucket::new(&self.leases.link, role);
        self.ensure(&bucket).await?;
        let mut opened = self.opened.lock();
        opened.retain(|it| it.role != role);
        Ok(opened.push_mut(bucket).clone())
    }

    /// Makes those again, if they are gone.
    pub async fn reopen_stores(&self) -> Result<()> {
        let opened = self.opened.lock().clone();
        try_join_all(opened.iter().map(|bucket| self.ensure(bucket))).await.map(drop)
    }

    /// Makes the other two as well. If the store is not the one that this member knew, it gives
    /// when the new one was made.
    pub async fn open_all(&self) -> Result<Option<SystemTime>> {
        // The store comes last, since it takes what room is left.
        self.ensure(&self.alerts).await?;
        let store = self.ensure(&self.store).await?;
        let before = std::mem::replace(&mut *self.store_made.lock(), store.created());
        Ok(store
            .created()
            .filter(|&made| before.is_some_and(|it| it != made) && !store.is_restored()))
    }

    /// Fails, and changes nothing, unless this login may do what raising an alert takes.
    pub async fn check_alerts(&self) -> Result<()> {
        let never = Some(i64::MAX as u64);
        tokio::try_join!(self.alerts.get("none"), self.alerts.write("none", None, never)).map(drop)
    }

    /// Gives each bucket the number of replicas that `wanted` makes of its present one.
    pub async fn replicate(&self, wanted: impl Fn(usize) -> usize) -> Result<()> {
        let replicate = async |bucket: &Bucket| {
            let info = self.ensure(bucket).await?;
            let replicas = wanted(info.replicas());
            if replicas != info.replicas() {
                // A single server would take the setting, and have nowhere to put them.
                if replicas > 1 && !bucket.link.has_elections() {
                    bail!(Config, "a broker of one server cannot keep {replicas} replicas");
                }
                update(bucket, info, json!({"num_replicas": replicas})).await?;
                await_replicas(bucket).await?;
                tracing::info!(bucket = bucket.name, replicas, "a bucket's replicas were changed");
            }
            Ok::<_, isolatch::Error>(replicas)
        };
        // The leases hold the cluster's number, so they change first: a node completes what is cut short.
        let replicas = replicate(&self.leases).await?;
        self.settings.lock().replicas = replicas;
        let durable = self.durable_info().await?.map(|_| &self.durable);
        try_join_all(
            [&self.roster, &self.alerts, &self.store].into_iter().chain(durable).map(replicate),
        )
        .await
        .map(drop)
    }

    pub async fn set_term(&self, term: Duration) -> Result<()> {
        let info = self.ensure(&self.leases).await?;
        // With no window for repeats, the broker picks one that suits the age.
        let change = json!({"max_age": term.as_nanos() as u64, "duplicate_window": 0});
        update(&self.leases, info, change).await
    }

    pub async fn ensure(&self, bucket: &Bucket) -> Result<Info> {
        if let Some(info) = bucket.info().await? {
            return Ok(info);
        }
        let (settings, start) = (self.settings(), Instant::now());
        let max_age =
            if bucket.role == self.leases.role { settings.term() } else { Duration::ZERO };
        let mut config = json!({
            "name": format!("KV_{}", bucket.name), "subjects": [bucket.subject(">")],
            "num_replicas": settings.replicas, "max_age": max_age.as_nanos() as u64,
            "max_msgs_per_subject": 1, "discard": "new", "storage": "file",
            "allow_rollup_hdrs": true, "deny_delete": true, "allow_direct": true,
        });
        let is_large = [self.store.role, self.durable.role].contains(&bucket.role);
        let mut max_bytes = if is_large { STORE_BYTES } else { LEAST_BYTES };
        let to = bucket.purpose("make");
        let mut replicas = settings.replicas;
        while let Err(why) = bucket.ask::<Info>("make", "CREATE", &config).await? {
            let is_bounded = config.get("max_bytes").is_some();
            match why.error_code() {
                ErrorCode::CLUSTER_NO_PEERS if start.elapsed() < TIME_TO_PLACE => sleep(POLL).await,
                // A node raises it once there are servers for that.
                ErrorCode::CLUSTER_NO_PEERS if replicas > 1 => {
                    replicas -= 1;
                    config["num_replicas"] = replicas.into();
                }
                ErrorCode::STREAM_MAX_BYTES_REQUIRED if !is_bounded => {
                    config["max_bytes"] = max_bytes.into()
                }
                code if NO_ROOM.contains(&code) && is_bounded && max_bytes > LEAST_BYTES => {
                    max_bytes /= 2;
                    config["max_bytes"] = max_bytes.into();
                }
                code if NO_ROOM.contains(&code) && is_bounded => {
                    bail!(
                        Config,
                        "cannot {to}: {why}. Its buckets need 1MiB each, for each replica"
                    )
                }
                // Another member may have got there first.
                _ => return bucket.info().await?.ok_or_else(|| failed(&to)(why)),
            }
        }
        bucket.info().await?.ok_or_else(|| failed(&to)("it is gone again"))
    }
}

async fn update(bucket: &Bucket, Info { mut config, .. }: Info, change: Value) -> Result<()> {
    for (key, value) in change.as_object().into_iter().flatten() {
        config[key] = value.clone();
    }
    let answer = bucket.ask::<Info>("change", "UPDATE", &config).await?;
    answer.map(drop).map_err(|why| err!(Config, "cannot {}: {why}", bucket.purpose("change")))
}

/// Until then, losing the server that had the only copy would still lose the data.
async fn await_replicas(bucket: &Bucket) -> Result<()> {
    let replicated = async {
        while !bucket.info().await?.is_some_and(|info| info.is_replicated()) {
            sleep(POLL).await;
        }
        Ok(())
    };
    let late = |_| Err(failed(&bucket.purpose("replicate"))("a server has not caught up"));
    timeout(bucket.link.patience(), replicated).await.unwrap_or_else(late)
}
