//! What has gone wrong, kept until somebody resolves it.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, SystemTime};

use futures::stream::{self, Stream, TryStreamExt};
use isolatch::gateway::{Gateway, Incident};
use isolatch::node::Store;
use isolatch::unstable::{bail, err};
use isolatch::{ErrorKind, Handle, Result};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, broadcast, mpsc};

const LOST: &str = "lost";
const MAX_ALERTS: usize = 1024;
const LONGEST_TEXT: usize = 2048;
/// How long a node waits before it tries again to store an alert of its own.
const PAUSE: Duration = Duration::from_secs(1);

/// Something that went wrong, however often. Its text may be a guest's, so escape it to print it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Alert {
    /// What [`Alerts::resolve`] knows it by.
    pub id: String,
    /// What it happened to.
    pub source: String,
    /// What happened, the last time.
    pub cause: String,
    /// When it first happened.
    pub first: SystemTime,
    /// When it last did.
    pub last: SystemTime,
    /// How often it has.
    pub count: u64,
}

/// Up to 1,024 alerts, in a store of their own.
#[derive(Clone, Debug)]
pub struct Alerts(Handle<dyn Store>);

impl Alerts {
    /// The alerts that are kept in `store`.
    pub fn new(store: Handle<dyn Store>) -> Self {
        Self(store)
    }

    /// Raises an alert, or counts a repeat of one with the same source and cause. Repeats from two
    /// processes in the same instant may count as one.
    ///
    /// # Errors
    ///
    /// The store's, or [`Limit`](ErrorKind::Limit) if it is new and there is no room.
    pub async fn report(&self, source: &str, cause: &str) -> Result<()> {
        self.fold(source, cause, cause, 1, false).await
    }

    /// Alerts of one source and one `class` are repeats. If the cause `is_unique` to one event,
    /// the same cause again is a second report of that, and does not count.
    async fn fold(
        &self,
        source: &str,
        class: &str,
        cause: &str,
        times: u64,
        is_unique: bool,
    ) -> Result<()> {
        static TURN: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
        let _turn = TURN.lock().await;
        let id = blake3::hash(format!("{}:{source}{class}", source.len()).as_bytes()).to_hex()
            [..12]
            .to_owned();
        let (earlier, last) = (self.get(&id).await?, SystemTime::now());
        if is_unique && earlier.as_ref().is_some_and(|earlier| earlier.cause == cause) {
            return Ok(());
        }
        if earlier.is_none() && self.0.list(String::new()).await?.names.len() >= MAX_ALERTS {
            bail!(Limit, "there are {MAX_ALERTS} alerts: resolve some");
        }
        let (first, count) =
            earlier.map_or((last, times), |earlier| (earlier.first, earlier.count + times));
        let [source, cause] =
            [source, cause].map(|text| text[..text.floor_char_boundary(LONGEST_TEXT)].to_owned());
        let alert = Alert { id: id.clone(), source, cause, first, last, count };
        self.0.put(id, serde_json::to_vec(&alert).map_err(std::io::Error::from)?.into()).await
    }

    async fn get(&self, id: &str) -> Result<Option<Alert>> {
        let Some(bytes) = self.0.get(id.to_owned()).await? else { return Ok(None) };
        serde_json::from_slice(&bytes)
            .map_err(|why| err!(Invalid, "the alert `{id}` is damaged, so resolve it: {why}"))
    }

    async fn all(&self, ids: Vec<String>) -> Result<Vec<Alert>> {
        let mut alerts = Vec::new();
        for id in ids {
            match self.get(&id).await {
                Err(damaged) if damaged.kind() == ErrorKind::Invalid => {
                    tracing::warn!("{}", damaged.message())
                }
                alert => alerts.extend(alert?),
            }
        }
        alerts.sort_by_key(|alert| alert.first);
        Ok(alerts)
    }

    /// Those that have not been resolved, oldest first.
    ///
    /// # Errors
    ///
    /// The store's.
    pub async fn list(&self) -> Result<Vec<Alert>> {
        self.all(self.0.list(String::new()).await?.names).await
    }

    /// Removes an alert.
    ///
    /// # Errors
    ///
    /// The store's, or [`NotFound`](ErrorKind::NotFound).
    pub async fn resolve(&self, id: &str) -> Result<()> {
        self.0
            .get(id.to_owned())
            .await?
            .ok_or_else(|| err!(NotFound, "there is no alert `{id}`"))?;
        self.0.delete(id.to_owned()).await
    }

    /// Gives those that have not been resolved, and then each as it is raised or repeats.
    pub fn subscribe(&self) -> impl Stream<Item = Result<Alert>> + Send + Unpin + use<> {
        let batches = stream::try_unfold(
            (self.clone(), None, HashMap::new()),
            async |(this, version, seen): (Self, _, _)| {
                let contents = match version {
                    Some(version) => this.0.watch(String::new(), version).await?,
                    None => this.0.list(String::new()).await?,
                };
                let mut alerts = this.all(contents.names).await?;
                let now: HashMap<_, _> =
                    alerts.iter().map(|alert| (alert.id.clone(), alert.last)).collect();
                alerts.retain(|alert| seen.get(&alert.id) != Some(&alert.last));
                Result::<_>::Ok(Some((
                    stream::iter(alerts.into_iter().map(Ok)),
                    (this, Some(contents.version), now),
                )))
            },
        );
        Box::pin(batches.try_flatten())
    }
}

/// A node or the store that is gone. Several nodes may report one loss, with the same words.
pub(crate) struct Loss {
    pub source: String,
    pub cause: String,
}

/// Stores a node's own incidents. They fold by their kind, so no guest's words can fill the store.
pub(crate) async fn raise<F: Future<Output = Result<Alerts>>>(
    node: Gateway,
    open: impl Fn() -> F,
    mut incidents: broadcast::Receiver<Incident>,
    mut lost: mpsc::Receiver<Loss>,
) {
    // Repeats are counted here while the store is busy, so a flood of one cannot push out another.
    let (waiting, arrived) = (Mutex::new(VecDeque::<Repeats>::new()), Notify::new());
    let gather = async {
        loop {
            let (source, class, cause) = tokio::select! {
                Some(Loss { source, cause }) = lost.recv() => (source, LOST, cause),
                incident = incidents.recv() => {
                    let Ok(Incident { source, error }) = incident else { continue };
                    (format!("{source} on node `{}`", node.name()), error.kind().name(), error.to_string())
                }
            };
            let mut waiting = waiting.lock();
            let has_room = waiting.len() < MAX_ALERTS;
            match waiting.iter_mut().find(|it| it.source == source && it.class == class) {
                Some(earlier) => (earlier.cause, earlier.count) = (cause, earlier.count + 1),
                None if has_room => waiting.push_back(Repeats { source, class, cause, count: 1 }),
                None => tracing::error!(source, cause, "there is no room for an alert"),
            }
            arrived.notify_one();
        }
    };
    let store = async {
        loop {
            let next = waiting.lock().pop_front();
            match next {
                Some(repeats) => repeats.store(&open).await,
                None => arrived.notified().await,
            }
        }
    };
    tokio::join!(gather, store);
}

struct Repeats {
    source: String,
    class: &'static str,
    cause: String,
    count: u64,
}

impl Repeats {
    /// Outlasts any outage, since that is when alerts matter most.
    async fn store<F: Future<Output = Result<Alerts>>>(self, open: impl Fn() -> F) {
        let Self { source, class, cause, count } = self;
        loop {
            match async { open().await?.fold(&source, class, &cause, count, class == LOST).await }
                .await
            {
                Err(error) if error.kind() == ErrorKind::Unreachable => {
                    tokio::time::sleep(PAUSE).await
                }
                Err(error) => {
                    return tracing::error!(%error, source, cause, "an alert could not be stored");
                }
                Ok(()) => return,
            }
        }
    }
}
