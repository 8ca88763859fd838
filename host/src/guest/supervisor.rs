//! Keeps a number of workers running.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::try_join_all;
use isolatch_core::node::{Exit, GuestHandle};
use isolatch_core::unstable::{BoxFuture, Payload, RawHandle, Reader, SPAWN, call};
use isolatch_core::{Args, Error, ErrorKind, Result, Worker};
use parking_lot::Mutex;
use tokio::sync::{SetOnce, watch};
use tokio_util::task::AbortOnDropHandle;

use super::Guest;
use crate::node::NodeState;
use crate::pool::Version;
use crate::threads::spawn;

/// A [`Supervisor`] that is about to start. Awaiting it spawns the workers, and fails if any does.
#[must_use = "nothing is supervised unless this is awaited"]
pub struct Supervise {
    guest: Guest,
    place: Option<GuestHandle>,
    anchor: String,
    spawn: Result<Payload>,
    count: usize,
    restarts: u32,
    backoff: (Duration, Duration),
}

impl Guest {
    /// Keeps workers that run a function under an anchor, and replaces those that end.
    pub fn supervise(&self, anchor: &str, function: &str, args: impl Args) -> Supervise {
        let spawn =
            Payload::of_arguments(args).and_then(|own| own.after([anchor])?.after(function));
        let backoff = (Duration::from_millis(100), Duration::from_secs(10));
        let (guest, anchor) = (self.clone(), anchor.to_owned());
        Supervise { guest, place: None, anchor, spawn, count: 1, restarts: 10, backoff }
    }
}

impl Supervise {
    /// How many workers to keep. One, unless this is called.
    pub fn count(self, count: usize) -> Self {
        Self { count, ..self }
    }

    /// Spawns through another handle to the same guest, such as one that a cluster places on its nodes.
    pub fn on(self, place: GuestHandle) -> Self {
        Self { place: Some(place), ..self }
    }

    /// How often in a row a worker is replaced before its place is given up. 10, unless this is called.
    pub fn restarts(self, restarts: u32) -> Self {
        Self { restarts, ..self }
    }

    /// The pause before a restart, which doubles from `first` up to `longest`: 100 ms to 10 s,
    /// unless this is called. A worker that lives for `longest` starts the count afresh.
    pub fn backoff(self, first: Duration, longest: Duration) -> Self {
        Self { backoff: (first, longest.max(first)), ..self }
    }
}

impl IntoFuture for Supervise {
    type Output = Result<Supervisor>;
    type IntoFuture = BoxFuture<Result<Supervisor>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let Self { guest, place, anchor, spawn: arguments, count, restarts, backoff } = self;
            let group = Arc::new(Group {
                place: place.unwrap_or_else(|| GuestHandle::from_object(guest.loaded().clone())),
                node: guest.inner.host.node_state().clone(),
                anchor,
                arguments: arguments?,
                restarts,
                backoff,
                members: Mutex::default(),
                rolling: tokio::sync::Mutex::default(),
                exhausted: SetOnce::new(),
            });
            let versions = guest.loaded().versions();
            let members = try_join_all((0..count).map(|_| group.spawn_member())).await?;
            let keep = |member| {
                spawn(&group.node.registry.runtime, group.clone().keep(member, versions.clone()))
            };
            Ok(Supervisor { places: members.into_iter().map(keep).collect(), group, _guest: guest })
        })
    }
}

/// Keeps workers under an anchor. It replaces each that ends, and rolls them one by one to the code
/// that [`Guest::replace`] brings: the new one is anchored before the old one is retired.
///
/// It holds each function's result, so a handle in that keeps the worker alive. Dropping it retires
/// its workers: each leaves the anchor, answers its calls, and is killed.
///
/// ```no_run
/// # async fn run(guest: isolatch::Guest) -> isolatch::Result<()> {
/// let supervisor = guest.supervise("/web", "serve", (8080,)).count(4).await?;
/// eprintln!("a worker keeps failing: {}", supervisor.exhausted().await);
/// # Ok(()) }
/// ```
#[must_use = "dropping a supervisor ends its workers"]
pub struct Supervisor {
    places: Vec<AbortOnDropHandle<()>>,
    group: Arc<Group>,
    _guest: Guest,
}

impl Supervisor {
    /// Its workers, oldest first.
    pub fn workers(&self) -> Vec<Worker> {
        self.group.members.lock().clone()
    }

    /// Waits until it has given up on one of its places, and says why. It still keeps the others.
    pub async fn exhausted(&self) -> Error {
        self.group.exhausted.wait().await.clone()
    }
}

struct Group {
    place: GuestHandle,
    node: Arc<NodeState>,
    anchor: String,
    arguments: Payload,
    restarts: u32,
    backoff: (Duration, Duration),
    members: Mutex<Vec<Worker>>,
    rolling: tokio::sync::Mutex<()>,
    exhausted: SetOnce<Error>,
}

/// A worker, which is retired when this is dropped.
struct Member {
    group: Arc<Group>,
    worker: Worker,
    since: Instant,
    _result: Payload,
}

impl Group {
    async fn spawn_member(self: &Arc<Self>) -> Result<Member> {
        let spawn = call(&self.place, SPAWN, Ok(self.arguments.clone()), Ok);
        let mut reader = Reader::new(spawn.await?);
        let worker = reader.result()?;
        self.members.lock().push(worker);
        Ok(Member { group: self.clone(), worker, since: Instant::now(), _result: reader.rest() })
    }

    /// Keeps one place filled.
    async fn keep(self: Arc<Self>, first: Member, mut versions: watch::Receiver<Arc<Version>>) {
        let (mut spawned, mut failures) = (Ok(first), 0);
        let cause = loop {
            let cause = match spawned {
                Ok(member) => {
                    let (exit, lived) = self.follow(member, &mut versions).await;
                    failures = if lived >= self.backoff.1 { 0 } else { failures };
                    exit
                }
                Err(error) => Exit::Failed(error),
            };
            if self.node.registry.is_closed() {
                return;
            }
            if failures == self.restarts {
                break cause;
            }
            tracing::warn!(anchor = self.anchor, "a supervised worker is restarted: {cause}");
            tokio::time::sleep(
                self.backoff.0.saturating_mul(2_u32.saturating_pow(failures)).min(self.backoff.1),
            )
            .await;
            failures += 1;
            versions.mark_unchanged();
            spawned = self.spawn_member().await;
        };
        let message = format!(
            "a worker under `{}` was restarted {failures} times in a row, and then {cause}",
            self.anchor
        );
        tracing::error!("{message}");
        let error = Error::new(ErrorKind::Limit, message);
        self.node.registry.report(format!("the supervisor of `{}`", self.anchor), error.clone());
        let _ = self.exhausted.set(error);
    }

    /// Rolls a place to each new version, until its worker ends. Gives why, and how long it lived.
    async fn follow(
        self: &Arc<Self>,
        mut member: Member,
        versions: &mut watch::Receiver<Arc<Version>>,
    ) -> (Exit, Duration) {
        loop {
            tokio::select! {
                exit = member.worker.wait() => return (exit.unwrap_or_else(Exit::Failed), member.since.elapsed()),
                Ok(()) = versions.changed() => {}
            }
            let _turn = self.rolling.lock().await;
            versions.mark_unchanged();
            match self.spawn_member().await {
                Ok(new) => {
                    self.node
                        .retire(std::mem::replace(&mut member, new).worker, Duration::MAX)
                        .await
                }
                Err(error) => {
                    tracing::error!(anchor = self.anchor, %error, "a worker stays on its old code")
                }
            }
        }
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.group.members.lock().retain(|&worker| worker != self.worker);
        drop(self.group.node.retire(self.worker, Duration::MAX));
    }
}

impl fmt::Debug for Supervise {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Supervise")
            .field("anchor", &self.anchor)
            .field("count", &self.count)
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for Supervisor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Supervisor")
            .field("anchor", &self.group.anchor)
            .field("count", &self.places.len())
            .finish_non_exhaustive()
    }
}
