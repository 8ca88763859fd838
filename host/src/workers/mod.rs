//! Isolates that stay alive: the calls to them, the task that runs each, and how they end. It may use
//! `pool` and the folders before that.

pub mod acid;
pub mod collector;
mod driver;
mod end;
mod inbox;
mod interrupted;
mod pins;
mod reference;
mod registry;

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Instant;

pub use driver::Driver;
pub use end::gone;
use futures::task::AtomicWaker;
use inbox::Inbox;
use isolatch_core::node::Exit;
use isolatch_core::unstable::Object;
use isolatch_core::{Result, Worker};
use parking_lot::Mutex;
pub use pins::{Pins, Token};
pub use reference::Reference;
pub use registry::{Entry, Incident, Registry};
use tokio::sync::{OwnedSemaphorePermit, SetOnce};

use crate::instance::IsolateState;
use crate::pool::CallSpeed;
use crate::stats::Level;

/// A worker, as the rest of the host knows it.
pub struct WorkerState {
    pub address: Worker,
    pub owner: Owner,
    pub isolate: Arc<IsolateState>,
    pub pins: Pins,
    /// The token of its `acid` service, once that has been dialled.
    pub acid: OnceLock<Token>,
    registry: Arc<Registry>,
    inbox: Inbox,
    /// How many references to its objects there are.
    references: AtomicUsize,
    /// Zero while it has anything to do, and otherwise a number for this period of rest.
    rest: AtomicU64,
    answered: AtomicU64,
    cpu_nanoseconds: AtomicU64,
    /// Its task locks this for each step. A caller that finds it free may run a quick call itself.
    driver: Mutex<Option<Box<Driver>>>,
    speed: CallSpeed,
    /// That of its task.
    waker: AtomicWaker,
    control: Mutex<Control>,
    exit: SetOnce<Exit>,
}

/// Whose a worker is.
#[derive(Clone)]
pub struct Owner {
    /// As in its guest's credentials.
    pub guest_id: Option<u64>,
    pub guest: Arc<str>,
    /// The isolate that spawned it, if one did.
    pub parent: Weak<IsolateState>,
}

pub type OnReady = Box<dyn FnOnce(&WorkerState) -> Result<()> + Send>;

/// What steers a worker, and what is let go when it ends.
#[derive(Default)]
pub struct Control {
    pub signals: Signals,
    /// Runs once its function has returned. An error ends the worker.
    pub on_ready: Option<OnReady>,
    /// Why the driver dropped the isolate.
    pub exit: Option<Exit>,
    /// Its place among the `limits.spawns` of the guest that made it.
    pub _permit: Option<OwnedSemaphorePermit>,
    /// Keeps its guest loaded.
    pub _guest: Option<Arc<dyn Object>>,
    pub _metered: Option<Level>,
}

/// What the driver has been told to do.
#[derive(Clone, Copy, Default)]
pub struct Signals {
    pub kill: bool,
    /// Nobody will learn what its function gave.
    pub abandon: bool,
    pub retire: Option<Instant>,
}

impl WorkerState {
    fn new(
        address: Worker,
        owner: Owner,
        isolate: Arc<IsolateState>,
        registry: Arc<Registry>,
        control: Control,
    ) -> Self {
        Self {
            address,
            owner,
            isolate,
            registry,
            inbox: Inbox::default(),
            pins: Pins::default(),
            acid: OnceLock::new(),
            references: AtomicUsize::new(0),
            rest: AtomicU64::new(0),
            answered: AtomicU64::new(0),
            cpu_nanoseconds: AtomicU64::new(0),
            driver: Mutex::default(),
            speed: CallSpeed::default(),
            waker: AtomicWaker::new(),
            control: Mutex::new(control),
            exit: SetOnce::new(),
        }
    }

    pub fn signal(&self, give: impl FnOnce(&mut Signals)) {
        give(&mut self.control.lock().signals);
        self.waker.wake();
    }

    pub async fn ended(&self) -> Exit {
        self.exit.wait().await.clone()
    }

    /// The number of its period of rest, if nothing but a handle to it could make it run again.
    pub fn resting(&self) -> Option<u64> {
        let quiet = self.isolate.is_settled() && self.pins.is_empty();
        Some(self.rest.load(Ordering::SeqCst)).filter(|&period| period > 0 && quiet)
    }
}
