//! Carries one call's events out of a guest, or out of another node.
//!
//! A batch is CBOR: the sender's clock, and then records. A record names its scope by the sender's
//! number, which means something only within its call. So no sender can speak for any other scope.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::observer::{Audience, Interest, Listener, Observer, now};
use super::{Diagram, Event, EventKind, Scope, ScopeKind};
use crate::cbor;
use crate::text::cut;

/// The number of the call's own scope.
const CALL: u64 = 0;
/// The sender sends at least this often, in bytes.
const BATCH: usize = 16 << 10;
/// A record that is larger is dropped. Only a diagram comes near it.
const LARGEST: usize = 64 << 10;
/// One event of the limit pays for this many bytes.
const BYTES_PER_EVENT: usize = 512;
/// Showing an event takes time for each scope above it.
const DEEPEST: usize = 4 * crate::scope::MAX_DEPTH;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Record {
    Began {
        scope: u64,
        at: Duration,
        parent: u64,
        kind: ScopeKind,
        name: String,
        isolate: Option<String>,
    },
    Event {
        scope: u64,
        at: Duration,
        kind: EventKind,
    },
    Diagram {
        scope: u64,
        diagram: Diagram,
    },
}

/// The sender's end: a listener that gathers events into batches.
pub struct Forwarder {
    interest: Interest,
    batch: usize,
    pending: Mutex<Pending>,
    /// Called under the lock, so that batches keep their order.
    send: Box<dyn Fn(Vec<u8>) + Send + Sync>,
}

#[derive(Default)]
struct Pending {
    records: Vec<u8>,
    /// The scope that stands for the call here, if one does.
    call: Option<u64>,
    shown: Vec<String>,
}

impl Forwarder {
    /// Sends what its listeners have asked for through `send`.
    pub fn new(interest: Interest, send: impl Fn(Vec<u8>) + Send + Sync + 'static) -> Arc<Self> {
        Arc::new(Self { interest, batch: BATCH, pending: Mutex::default(), send: Box::new(send) })
    }

    /// The same, for a sender that has no moment at which to flush.
    pub fn unbuffered(
        interest: Interest,
        send: impl Fn(Vec<u8>) + Send + Sync + 'static,
    ) -> Arc<Self> {
        Arc::new(Self { interest, batch: 0, pending: Mutex::default(), send: Box::new(send) })
    }

    fn pending(&self) -> MutexGuard<'_, Pending> {
        self.pending.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Sends what has been gathered.
    pub fn flush(&self) {
        self.send_over(0, &mut self.pending());
    }

    fn send_over(&self, size: usize, pending: &mut Pending) {
        let mut batch = Vec::new();
        if pending.records.len() > size && cbor::encode(&now(), &mut batch).is_ok() {
            batch.append(&mut pending.records);
            (self.send)(batch);
        }
    }

    fn push(&self, record: &Record, pending: &mut Pending) {
        let start = pending.records.len();
        if cbor::encode(record, &mut pending.records).is_err()
            || pending.records.len() - start > LARGEST
        {
            pending.records.truncate(start);
            pending.records.shrink_to(BATCH);
        }
        self.send_over(self.batch, pending);
    }
}

impl Listener for Forwarder {
    fn hear(&self, Event { scope, at, kind }: &Event) {
        let pending = &mut *self.pending();
        if scope.parent().is_none() && scope.kind() == ScopeKind::Call {
            pending.call = Some(scope.id());
        }
        let number = |scope: Option<&Scope>| {
            scope.map(Scope::id).filter(|&id| Some(id) != pending.call).unwrap_or(CALL)
        };
        let record = match (number(Some(scope)), kind) {
            (CALL, EventKind::Started) => return,
            (own, EventKind::Started) => Record::Began {
                scope: own,
                at: *at,
                parent: number(scope.parent()),
                kind: scope.kind(),
                name: cut(format_args!("{}", scope.name())),
                isolate: scope.isolate().map(str::to_owned),
            },
            (scope, kind) => Record::Event { scope, at: *at, kind: kind.clone() },
        };
        self.push(&record, pending);
    }

    fn interest(&self) -> Interest {
        self.interest
    }

    fn see(&self, circuit: &Scope, diagram: &dyn Fn() -> Diagram) {
        let pending = &mut *self.pending();
        if pending.shown.len() < 64 && !pending.shown.iter().any(|name| name == circuit.name()) {
            pending.shown.push(circuit.name().to_owned());
            self.push(&Record::Diagram { scope: circuit.id(), diagram: diagram() }, pending);
        }
    }
}

/// The receiver's end: checks batches, and tells them to the call's listeners.
pub struct Relay {
    call: Audience,
    /// What the receiver calls the sender.
    sender: Arc<str>,
    /// Whether the sender is a host, which can speak of calls and of isolates.
    is_host: bool,
    scopes: HashMap<u64, RemoteScope>,
    events_left: u64,
    missed: u64,
    latest: Duration,
}

/// A scope of the sender's.
struct RemoteScope {
    observer: Observer,
    /// Its futures that have yet to end. Those that outlast it are zombies, which it still speaks for.
    loads: u64,
}

impl Relay {
    /// For a guest, or with `is_host` for another host. It may tell of up to `limit` events.
    pub fn new(call: Audience, sender: Arc<str>, is_host: bool, limit: u64) -> Self {
        let (scopes, latest) = (HashMap::new(), now());
        Self { call, sender, is_host, scopes, events_left: limit, missed: 0, latest }
    }

    /// The listeners of the sender's scope of this number, or else of the call.
    pub fn audience(&self, scope: u64) -> &Audience {
        self.scopes.get(&scope).map_or(&self.call, |remote| remote.observer.audience())
    }

    /// How many scopes it keeps.
    pub fn open_scopes(&self) -> u64 {
        self.scopes.len() as u64
    }

    /// Takes in a batch. Whatever is malformed or too much counts as missed.
    pub fn accept(&mut self, batch: &[u8]) {
        let (mut records, arrived) = (cbor::items(batch), now());
        let mut clock = records.next().unwrap_or_default();
        let mut unread = batch.len() - clock.len();
        let Ok(sent) = cbor::decode::<Duration>(&mut clock) else {
            return self.missed += 1;
        };
        for mut record in records {
            unread -= record.len();
            let cost = record.len().div_ceil(BYTES_PER_EVENT) as u64;
            let left = self.events_left.checked_sub(cost).filter(|_| record.len() <= LARGEST);
            self.events_left = left.unwrap_or(self.events_left);
            let accepted = left.and_then(|_| {
                self.tell(cbor::decode(&mut record).ok()?, |at| {
                    arrived.saturating_sub(sent.saturating_sub(at))
                })
            });
            self.missed += u64::from(accepted.is_none());
        }
        self.missed += u64::from(unread > 0);
    }

    fn tell(&mut self, record: Record, local: impl Fn(Duration) -> Duration) -> Option<()> {
        use EventKind::*;

        if let Record::Began { at, .. } | Record::Event { at, .. } = record {
            self.latest = self.latest.max(local(at));
        }
        match record {
            Record::Began { scope, parent, kind, name, isolate, .. } => {
                (scope != CALL && (self.is_host || kind != ScopeKind::Call)).then_some(())?;
                self.audience(parent).scope().is_none_or(|it| it.depth() < DEEPEST).then_some(())?;
                let isolate = match isolate.filter(|_| self.is_host) {
                    Some(isolate) => cut(format_args!("{isolate} on {}", self.sender)).into(),
                    None => self.sender.clone(),
                };
                let what = (kind, cut(format_args!("{name}")).into(), Some(isolate));
                let observer =
                    Observer::begin_at(self.latest, Some(self.audience(parent)), what, Vec::new());
                self.scopes.insert(scope, RemoteScope { observer, loads: 0 });
            }
            Record::Event { scope, mut kind, .. } => {
                kind.trim();
                match (self.scopes.get_mut(&scope), &kind) {
                    (_, Queued | Timed { .. } | WorkerStarted { .. } | Missed { .. })
                        if self.is_host =>
                    {
                        self.audience(scope).emit_at(self.latest, kind);
                    }
                    (None, Completed { .. } | Failed { .. } | Cancelled)
                        if self.is_host && scope == CALL => {}
                    (None, _)
                    | (_, Started | Queued | Timed { .. } | WorkerStarted { .. } | Missed { .. }) =>
                    {
                        return None;
                    }
                    (
                        Some(RemoteScope { observer, loads }),
                        Completed { .. } | Failed { .. } | Cancelled,
                    ) => {
                        observer.end_at(self.latest, kind);
                        if *loads == 0 {
                            self.scopes.remove(&scope);
                        }
                    }
                    (Some(RemoteScope { observer, loads }), _) => {
                        match kind {
                            LatchLoaded { .. } => *loads += 1,
                            LatchCompleted { .. }
                            | LatchFailed { .. }
                            | LatchCancelled { .. }
                            | ZombieCompleted { .. }
                            | ZombieFailed { .. } => *loads = loads.saturating_sub(1),
                            _ => {}
                        }
                        observer.audience().emit_at(self.latest, kind);
                    }
                }
            }
            Record::Diagram { scope, diagram } => {
                diagram.is_sound().then_some(())?;
                self.scopes.get(&scope)?.observer.audience().show(&|| diagram.clone())
            }
        }
        Some(())
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        let mut open: Vec<_> = self.scopes.drain().map(|(_, remote)| remote.observer).collect();
        // Children before their parents.
        open.sort_by_key(|observer| std::cmp::Reverse(observer.audience().scope().map(Scope::id)));
        drop(open);
        if self.missed > 0 {
            self.call.emit(EventKind::Missed { count: self.missed });
        }
    }
}
