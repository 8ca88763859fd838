//! What a guest tells of its calls: events for their listeners, and records for the log.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use isolatch_core::observe::EventKind;
use isolatch_core::unstable::events::{Audience, Interest, Relay};
use isolatch_core::unstable::text::Escaped;
use parking_lot::Mutex;
use tracing::Level;
use tracing::level_filters::LevelFilter;

use super::bindings::wit;
use crate::instance::IsolateState;
use crate::limits;

/// In the order of the contract's numbers, from 1.
const LEVELS: [Level; 5] = [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG, Level::TRACE];
/// What a record costs beside its text.
const RECORD: usize = 32;
/// Reading a batch cannot be interrupted. The SDK's are far smaller.
const LARGEST_BATCH: usize = 256 << 10;

/// One relay for each call that somebody listens to.
#[derive(Default)]
pub struct Relays {
    calls: Mutex<BTreeMap<u64, Box<Relay>>>,
    /// Whether there has been any, which spares most isolates the lock.
    any: AtomicBool,
    /// The scopes that they keep. It changes only under their lock.
    open: AtomicU64,
    /// By which events know the isolate, if it is no worker.
    number: OnceLock<u64>,
}

impl Relays {
    fn any(&self) -> bool {
        self.any.load(Ordering::Acquire)
    }

    fn with<T>(&self, call: u64, work: impl FnOnce(&mut Relay) -> T) -> Option<T> {
        self.any().then(|| self.calls.lock().get_mut(&call).map(|relay| work(relay))).flatten()
    }

    /// Each call has a limit of its own. This one is on the scopes that all of them keep open.
    pub fn accept(&self, call: u64, batch: &[u8], limit: u64) {
        self.with(call, |relay| {
            let elsewhere = self.open.load(Ordering::Relaxed) - relay.open_scopes();
            relay.accept(if batch.len() <= LARGEST_BATCH && elsewhere <= limit {
                batch
            } else {
                &[]
            });
            self.open.store(elsewhere + relay.open_scopes(), Ordering::Relaxed);
        });
    }

    /// Tells a call's listeners something in the host's own name.
    pub fn emit(&self, call: u64, event: EventKind) {
        self.with(call, |relay| relay.audience(0).emit(event));
    }

    /// Hears no more of a call.
    pub fn end(&self, call: u64) {
        if self.any() {
            let mut calls = self.calls.lock();
            let relay = calls.remove(&call);
            self.open.fetch_sub(relay.as_deref().map_or(0, Relay::open_scopes), Ordering::Relaxed);
            drop(calls);
        }
    }

    pub fn close(&self) {
        if self.any() {
            let _relays = std::mem::take(&mut *self.calls.lock());
        }
    }
}

impl IsolateState {
    /// Passes on the events of a call that the guest has yet to take. Gives the isolate's name.
    pub fn relay_events(&self, call: u64, audience: Audience) -> String {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        let guest = &self.policy.guest;
        let next = || NEXT.fetch_add(1, Ordering::Relaxed);
        let mut name = String::with_capacity(guest.len() + 32);
        name += guest;
        let _ = match self.address.get() {
            Some(address) => write!(name, ", worker {address}"),
            // An instance that has been rewound is another isolate.
            None if self.policy.pool.reuse == 1 => write!(name, ", isolate {}", next()),
            None => write!(name, ", isolate {}", self.relays.number.get_or_init(next)),
        };
        self.relays.calls.lock().insert(
            call,
            Box::new(Relay::new(audience, name.as_str().into(), false, self.limits().events)),
        );
        self.relays.any.store(true, Ordering::Release);
        name
    }

    #[inline]
    pub fn listening(&self, call: u64) -> wit::Listening {
        let interest = self.relays.with(call, |relay| relay.audience(0).interest());
        let log_level =
            LEVELS.iter().take_while(|&level| *level <= LevelFilter::current()).count() as u8;
        wit::Listening { wants: interest.map_or(0, Interest::to_bits), log_level }
    }

    pub fn audience(&self, place: Option<wit::Place>) -> Option<Audience> {
        place.and_then(|wit::Place { call, scope }| {
            self.relays.with(call, |relay| relay.audience(scope).clone())
        })
    }

    pub fn log(&self, level: u8, target: String, message: String, place: Option<wit::Place>) {
        if !self.output.allows(RECORD + target.len() + message.len()) {
            return;
        }
        let guest = Escaped(&self.policy.guest);
        let (module, message) = (
            Escaped(limits::clip(target, limits::MAX_NAME)),
            Escaped(limits::clip(message, limits::MAX_MESSAGE)),
        );
        macro_rules! at {
            ($level:ident) => {
                tracing::event!(target: "isolatch::guest", Level::$level, %guest, %module, "{message}")
            };
        }
        let write = || match level {
            ..=1 => at!(ERROR),
            2 => at!(WARN),
            3 => at!(INFO),
            4 => at!(DEBUG),
            5.. => at!(TRACE),
        };
        self.audience(place).map_or_else(write, |audience| audience.in_span(write));
    }
}
