//! The paths that are watched on this host, whose changes other hosts must send as they happen.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

/// How long a path counts as watched after its last watch, since a watcher calls one after another.
const LINGER: Duration = Duration::from_secs(2);
/// A watch of a further path counts as one of all paths.
const MAX_PATHS: usize = 256;

#[derive(Default)]
pub struct Watched {
    paths: Mutex<BTreeMap<String, Watches>>,
    added: Notify,
}

struct Watches {
    /// Each open watch has a clone.
    open: Arc<()>,
    last_seen: Instant,
}

impl Watched {
    /// Counts a path as watched for as long as the result lives.
    pub fn hold(&self, root: &str) -> Arc<()> {
        let (mut paths, last_seen) = (self.paths.lock(), Instant::now());
        let root = if paths.len() < MAX_PATHS || paths.contains_key(root) { root } else { "" };
        let watches = paths.entry(root.to_owned()).or_insert_with(|| {
            self.added.notify_waiters();
            Watches { open: Arc::default(), last_seen }
        });
        watches.last_seen = last_seen;
        watches.open.clone()
    }

    /// Forgets those that are no longer watched, and gives the others.
    pub fn paths(&self) -> Vec<String> {
        let (mut paths, now) = (self.paths.lock(), Instant::now());
        paths.retain(|_, watches| {
            if Arc::strong_count(&watches.open) > 1 {
                watches.last_seen = now;
            }
            now - watches.last_seen < LINGER
        });
        paths.keys().cloned().collect()
    }

    /// Ends at the first new path after this was called.
    pub fn added(&self) -> impl Future<Output = ()> {
        self.added.notified()
    }
}
