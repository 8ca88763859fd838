//! The durable workers that are awake or have calls, and which of them sleeps next.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Instant;

use isolatch_core::Result;
use isolatch_core::unstable::durable::Name;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::record::Record;
use super::storage::{Claim, Storage};
use crate::config::DurableConfig;
use crate::instance::Chain;
use crate::pool::KeptInstance;

/// One key's place for calls to wait.
pub struct Worker {
    pub name: Arc<Name>,
    /// Its calls take this in order. It holds `None` while the worker sleeps.
    pub turn: tokio::sync::Mutex<Option<Awake>>,
    /// How many of the calls that wait for the turn are holding up others, and news of each.
    pub urgent: (AtomicUsize, Notify),
}

/// What a worker takes only while it is awake.
pub struct Awake {
    pub storage: Arc<dyn Storage>,
    pub claim: Box<dyn Claim>,
    /// As it was last committed. A worker whose record is damaged can only be deleted.
    pub record: Result<Option<Record>>,
    /// It holds the state of that record.
    pub instance: Option<Arc<KeptInstance>>,
    /// That of the calls which it makes for the embedder.
    pub chain: Chain,
}

pub struct Workers {
    config: DurableConfig,
    table: Mutex<Table>,
    /// Tells [`expire`](Self::expire) that a worker has become idle.
    changed: Notify,
}

#[derive(Default)]
struct Table {
    entries: HashMap<Arc<Name>, Entry>,
    /// By the order in which they became idle.
    idle: BTreeMap<u64, Idle>,
    idled: u64,
    /// That of the idle ones.
    memory: u64,
    /// Whether `expire` will look again without being told.
    is_watched: bool,
    is_closed: bool,
}

struct Entry {
    worker: Arc<Worker>,
    calls: usize,
    /// Its key among the idle ones, while it has no calls.
    idle: u64,
}

struct Idle {
    name: Arc<Name>,
    since: Instant,
    memory: u64,
}

impl Workers {
    pub fn new(config: DurableConfig) -> Self {
        Self { config, table: Mutex::default(), changed: Notify::new() }
    }

    /// Counts a call to a worker, until it [`leave`](Self::leave)s.
    pub fn enter(&self, name: Arc<Name>) -> Arc<Worker> {
        let table = &mut *self.table.lock();
        let entry = table.entries.entry(name).or_insert_with_key(|name| {
            let (turn, urgent) = Default::default();
            Entry {
                worker: Arc::new(Worker { name: name.clone(), turn, urgent }),
                calls: 0,
                idle: 0,
            }
        });
        entry.calls += 1;
        table.memory -= table.idle.remove(&entry.idle).map_or(0, |idle| idle.memory);
        entry.worker.clone()
    }

    pub fn leave(&self, worker: &Worker) {
        let mut table = self.table.lock();
        let order = table.idled + 1;
        let Some(entry) = table.entries.get_mut(&worker.name) else { return };
        entry.calls -= 1;
        if entry.calls > 0 {
            return;
        }
        entry.idle = order;
        let Some(memory) =
            worker.turn.try_lock().ok().and_then(|awake| awake.as_ref().map(Awake::memory))
        else {
            return drop(table.remove(&worker.name));
        };
        table.idle.insert(order, Idle { name: worker.name.clone(), since: Instant::now(), memory });
        (table.idled, table.memory) = (order, table.memory + memory);
        if !std::mem::replace(&mut table.is_watched, true) {
            self.changed.notify_one();
        }
        drop(table);
        let DurableConfig { awake, awake_memory, .. } = self.config;
        self.sleep_while(|table, _| {
            table.idle.len() > awake || table.memory > awake_memory || table.is_closed
        });
    }

    /// Puts workers to sleep once they have been idle for `durable.idle_timeout`. It never ends.
    pub async fn expire(&self) {
        let timeout = self.config.idle_timeout;
        loop {
            self.sleep_while(|_, idle| idle.since.elapsed() >= timeout);
            let oldest = {
                let mut table = self.table.lock();
                table.is_watched = !table.idle.is_empty();
                table.idle.values().next().map(|idle| idle.since)
            };
            match oldest {
                Some(since) => tokio::time::sleep_until((since + timeout).into()).await,
                None => self.changed.notified().await,
            }
        }
    }

    /// How many are awake or have calls.
    pub fn count(&self) -> usize {
        self.table.lock().entries.len()
    }

    /// Has each sleep as soon as it is idle.
    pub fn close(&self) {
        self.table.lock().is_closed = true;
        self.sleep_while(|_, _| true);
    }

    /// Each is dropped outside the lock, since that rewinds its instance.
    fn sleep_while(&self, is_due: impl Fn(&Table, &Idle) -> bool) {
        let next = || {
            let mut table = self.table.lock();
            table.idle.values().next().filter(|longest| is_due(&table, longest))?;
            let (_, longest) = table.idle.pop_first()?;
            table.memory -= longest.memory;
            table.remove(&longest.name)
        };
        std::iter::from_fn(next).for_each(drop);
    }
}

impl Table {
    fn remove(&mut self, name: &Name) -> Option<Entry> {
        if self.entries.capacity() > 8 * self.entries.len() + 64 {
            self.entries.shrink_to(2 * self.entries.len());
        }
        self.entries.remove(name)
    }
}

impl Awake {
    fn memory(&self) -> u64 {
        let record = self.record.iter().flatten().map(Record::size).sum::<usize>();
        self.instance.as_ref().and_then(|instance| instance.memory()).unwrap_or(0) + record as u64
    }
}
