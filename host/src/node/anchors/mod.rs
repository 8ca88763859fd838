//! The directory of workers, and the log of its changes.
//!
//! It also holds copies of other hosts' anchors, for the paths that have been listed or watched here.

mod feed;
mod watched;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Bound;
use std::pin::pin;
use std::sync::Arc;

use isolatch_core::node::{Anchored, Change, Changes, Listing};
use isolatch_core::unstable::new;
use isolatch_core::{Result, Worker, bail, err};
use parking_lot::Mutex;
use tokio::sync::Notify;

pub use self::feed::{Feed, News};
use self::watched::Watched;
use super::authority::Authority;
use super::path::{is_within, parse};
use crate::workers::{Owner, WorkerState};

/// How many changes a watcher can be behind.
const LOG: usize = 65_536;
/// About the most bytes in a listing. A path has many directories above it, each a string of its own.
const LARGEST_LISTING: usize = 16 << 20;
/// What an entry takes beside its path.
const ENTRY: usize = 64;
/// All of a guest's workers together may have this many times the anchors of one.
const ANCHORS_PER_GUEST: usize = 8;

#[derive(Default)]
pub struct Anchors {
    state: Mutex<State>,
    changed: Notify,
    pub watched: Watched,
}

#[derive(Default)]
struct State {
    directories: BTreeMap<Arc<str>, BTreeMap<Worker, Owner>>,
    paths: BTreeMap<Worker, Vec<Arc<str>>>,
    /// How many entries each guest has outside `/host`, on each host.
    counts: BTreeMap<(Worker, Arc<str>), usize>,
    /// The latest at the back, each with the revision that it made.
    log: VecDeque<(u64, Logged)>,
    /// The revision of the last change that has been dropped from the log.
    forgotten: u64,
    revision: u64,
    closed: bool,
}

struct Logged {
    added: bool,
    path: Arc<str>,
    worker: Worker,
    owner: Owner,
}

fn anchored(path: &str, worker: Worker, owner: &Owner) -> Anchored {
    new::anchored(path.to_owned(), worker, owner.guest.to_string())
}

impl State {
    fn record(&mut self, change: Logged) {
        if !is_within(&change.path, "/host") {
            let guest = (new::host_address(change.worker), change.owner.guest.clone());
            let count = self.counts.entry(guest.clone()).or_default();
            *count = if change.added { *count + 1 } else { *count - 1 };
            if *count == 0 {
                self.counts.remove(&guest);
            }
        }
        if self.log.len() == LOG {
            self.forgotten = self.log.pop_front().map_or(0, |(revision, _)| revision);
        }
        self.revision += 1;
        self.log.push_back((self.revision, change));
    }

    fn add(&mut self, path: Arc<str>, worker: Worker, owner: Owner) {
        if self.directories.entry(path.clone()).or_default().insert(worker, owner.clone()).is_none()
        {
            self.paths.entry(worker).or_default().push(path.clone());
            self.record(Logged { added: true, path, worker, owner });
        }
    }

    /// Removes those of a worker's paths for which `picks` is true.
    fn remove(&mut self, worker: Worker, picks: impl Fn(&str) -> bool) {
        let (gone, kept): (Vec<_>, _) =
            self.paths.remove(&worker).into_iter().flatten().partition(|path| picks(path));
        if !kept.is_empty() {
            self.paths.insert(worker, kept);
        }
        for path in gone {
            let Some(directory) = self.directories.get_mut(&path) else { continue };
            let Some(owner) = directory.remove(&worker) else { continue };
            if directory.is_empty() {
                self.directories.remove(&path);
            }
            self.record(Logged { added: false, path, worker, owner });
        }
    }

    /// The directories at any depth under a path, and that one.
    fn under(&self, root: &str) -> impl Iterator<Item = (&Arc<str>, &BTreeMap<Worker, Owner>)> {
        let from_root = self.directories.range::<str, _>((Bound::Included(root), Bound::Unbounded));
        let prefixed = from_root.take_while(move |(path, _)| path.starts_with(root));
        prefixed.filter(move |(path, _)| is_within(path, root))
    }

    /// The changes after a revision, unless some are no longer known.
    fn since(&self, revision: u64) -> Option<impl Iterator<Item = &(u64, Logged)>> {
        let start = self.log.partition_point(|&(made, _)| made <= revision);
        (revision >= self.forgotten).then(|| self.log.range(start..))
    }
}

impl Logged {
    fn change(&self) -> Change {
        (if self.added { Change::Added } else { Change::Removed })(anchored(
            &self.path,
            self.worker,
            &self.owner,
        ))
    }
}

fn is_on(host: Worker, worker: Worker) -> bool {
    new::host_address(worker) == host
}

impl Anchors {
    /// Only the worker's own task may call this, so that it cannot cross with its end.
    pub fn add(&self, worker: &WorkerState, path: &str) -> Result<()> {
        let (path, limit) = (Arc::<str>::from(parse(path)?), worker.isolate.limits().handles);
        // A dead parent's memory would otherwise stay for as long as the log does.
        let (worker, owner) =
            (worker.address, Owner { parent: Default::default(), ..worker.owner.clone() });
        let mut state = self.state.lock();
        let is_new =
            !state.directories.get(&path).is_some_and(|directory| directory.contains_key(&worker));
        if is_new && state.paths.get(&worker).is_some_and(|paths| paths.len() >= limit) {
            bail!(Limit, "a worker cannot have more anchors than `limits.handles` of {limit}");
        }
        if is_new
            && !is_within(&path, "/host")
            && state
                .counts
                .get(&(new::host_address(worker), owner.guest.clone()))
                .is_some_and(|&count| count >= ANCHORS_PER_GUEST * limit)
        {
            bail!(
                Limit,
                "a guest's workers cannot have more anchors than {ANCHORS_PER_GUEST} times `limits.handles` of {limit}"
            );
        }
        state.add(path, worker, owner);
        drop(state);
        self.changed.notify_waiters();
        Ok(())
    }

    /// Leaves a worker only under its host.
    pub fn withdraw(&self, worker: Worker) {
        self.state.lock().remove(worker, |path| !is_within(path, "/host"));
        self.changed.notify_waiters();
    }

    /// Removes a worker in one step with `record_end`, so nobody sees the one without the other.
    pub fn remove(&self, worker: Worker, record_end: impl FnOnce()) {
        let mut state = self.state.lock();
        state.remove(worker, |_| true);
        record_end();
        drop(state);
        self.changed.notify_waiters();
    }

    pub fn list(&self, root: &str, recursive: bool, authority: &Authority) -> Result<Listing> {
        let root = parse(root)?;
        let state = self.state.lock();
        let (mut listing, mut directories, mut size) = (Listing::default(), BTreeSet::new(), 0);
        for (path, workers) in state.under(root) {
            let mut seen =
                workers.iter().filter(|(_, owner)| authority.sees(path, owner)).peekable();
            if seen.peek().is_none() {
                continue;
            }
            let ends = path.match_indices('/').map(|(end, _)| end).chain([path.len()]);
            let below = ends.filter(|&end| end > root.len()).map(|end| &path[..end]);
            let below = below.take(if recursive { usize::MAX } else { 1 });
            size += below
                .filter(|&it| directories.insert(it))
                .map(|it| ENTRY + it.len())
                .sum::<usize>();
            if recursive || **path == *root {
                let before = listing.workers.len();
                listing.workers.extend(seen.map(|(&worker, owner)| anchored(path, worker, owner)));
                size += (listing.workers.len() - before) * (ENTRY + path.len());
            }
            if size > LARGEST_LISTING {
                bail!(Limit, "a listing is at most 16MiB: list a smaller part");
            }
        }
        listing.directories = directories.into_iter().map(str::to_owned).collect();
        listing.revision = state.revision;
        Ok(listing)
    }

    pub async fn watch(
        &self,
        root: &str,
        mut since: u64,
        authority: &Authority,
    ) -> Result<Changes> {
        let root = parse(root)?;
        let _watched = self.watched.hold(root);
        loop {
            let changed = pin!(self.changed.notified());
            let found = self.changes(root, since, authority)?;
            if !found.changes.is_empty() {
                return Ok(found);
            }
            since = found.revision;
            changed.await;
        }
    }

    fn changes(&self, root: &str, since: u64, authority: &Authority) -> Result<Changes> {
        let state = self.state.lock();
        if since > state.revision {
            bail!(Invalid, "there is no revision {since} yet: take one from a listing");
        }
        let logged = state.since(since).ok_or_else(|| {
            err!(Limit, "revision {since} is more than {LOG} changes ago: list again")
        })?;
        let seen = logged
            .map(|(_, it)| it)
            .filter(|it| is_within(&it.path, root) && authority.sees(&it.path, &it.owner));
        let mut found = Changes::default();
        (found.revision, found.changes) = (state.revision, seen.map(Logged::change).collect());
        if found.changes.is_empty() && state.closed {
            bail!(Cancelled, "the host has shut down");
        }
        Ok(found)
    }

    /// Waits until the revision is another.
    pub async fn changed_since(&self, revision: u64) {
        let changed = self.changed.notified();
        if self.state.lock().revision == revision {
            changed.await;
        }
    }

    /// A host can speak only for its own workers. With `afresh`, it has no anchors but those it adds.
    pub fn mirror(&self, host: Worker, afresh: bool, changes: Vec<Change>) {
        let mut state = self.state.lock();
        if afresh {
            let known: Vec<_> = state
                .paths
                .range(host..)
                .map(|(&worker, _)| worker)
                .take_while(|&it| is_on(host, it))
                .collect();
            let added = changes.iter().filter_map(|change| match change {
                Change::Added(it) => Some((it.worker, &*it.path)),
                _ => None,
            });
            let kept: BTreeSet<_> = added.collect();
            for worker in known {
                state.remove(worker, |path| !kept.contains(&(worker, path)));
            }
        }
        for change in changes {
            match change {
                Change::Added(it) if is_on(host, it.worker) && parse(&it.path).is_ok() => {
                    let owner = Owner {
                        guest_id: None,
                        guest: it.guest.into(),
                        parent: Default::default(),
                    };
                    state.add(it.path.into(), it.worker, owner);
                }
                Change::Removed(it) if is_on(host, it.worker) => {
                    state.remove(it.worker, |path| path == it.path)
                }
                _ => {}
            }
        }
        drop(state);
        self.changed.notify_waiters();
    }

    /// Skips ahead to another host's revision, so that listings on the two agree while nothing changes.
    pub fn reach(&self, revision: u64) {
        let mut state = self.state.lock();
        // No host comes near this bound, past which counting on could overflow.
        state.revision = state.revision.max(revision.min(u64::MAX / 2));
    }

    /// Ends every watch.
    pub fn close(&self) {
        self.state.lock().closed = true;
        self.changed.notify_waiters();
    }
}
