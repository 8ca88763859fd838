//! The parts of an isolate that can be reached while it runs, and its way to the rest of the host.

use std::any::Any;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use isolatch_core::__private::{BoxFuture, Payload};
use isolatch_core::{Handle, Result, Worker};
use parking_lot::Mutex;
use slab::Slab;

use super::events::Relays;
use super::mailbox::Mailbox;
use super::outbox::Outbox;
use super::output::Output;
use super::probe::Probe;
use super::program::{Linked, Program};
use super::waits::Waits;
use super::{Deadline, Isolate, MethodQueue};
use crate::config::{Limits, Policy};
use crate::meters::Meters;

/// The rest of the host, as one guest's isolates reach it.
pub trait Outside: Any + Send + Sync {
    /// The object whose methods are the guest's functions.
    fn own_guest(&self) -> Handle;

    /// The node, with the guest's authority.
    fn node(self: Arc<Self>) -> Handle;

    /// A new queue for one isolate's calls to host objects.
    fn method_queue(&self) -> Arc<MethodQueue>;

    /// A handle to an object that the isolate has sent out. The isolate is a worker from then on.
    fn adopt(self: Arc<Self>, link: &Arc<Link>, object: u64) -> Result<Handle>;

    /// Takes over an isolate that has become a worker, and gives the outcome of the call that it is in.
    fn lodge(&self, isolate: Isolate, call: u64, deadline: Deadline) -> BoxFuture<Result<Payload>>;

    /// Hears that a worker's isolate is gone.
    fn vacate(&self, address: Worker);
}

/// Makes a new isolate a worker.
pub type Birth = Box<dyn FnOnce(&Arc<Link>) -> Result<()> + Send>;

/// Whose doing a crash was.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Blame {
    #[default]
    Unknown,
    Call(u64),
    Background,
    /// The guest meant to exit.
    Nobody,
}

pub struct Link {
    pub mailbox: Mailbox,
    pub outbox: Outbox,
    pub(super) waits: Waits,
    pub output: Output,
    pub probe: Probe,
    pub relays: Relays,
    /// The handles that the guest holds. Its resources are keys to this.
    pub held: Mutex<Slab<Handle>>,
    /// Set when the isolate becomes a worker.
    pub address: OnceLock<Worker>,
    pub blame: Mutex<Blame>,
    /// What counts against its `limits.memory`.
    pub memory: AtomicU64,
    pub instantiated: OnceLock<Instant>,
    /// `None` for an instance that only lists its guest's functions.
    pub outside: Option<Arc<dyn Outside>>,
    pub(super) program: Arc<Program>,
    pub(super) linked: Arc<Linked>,
}

impl Link {
    pub(super) fn new(
        program: &Arc<Program>,
        linked: &Arc<Linked>,
        outside: Option<Arc<dyn Outside>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            mailbox: Mailbox::default(),
            outbox: Outbox::default(),
            waits: Waits::default(),
            output: Output::new(program.name.clone(), program.policy.limits.output),
            probe: Probe::default(),
            relays: Relays::default(),
            held: Mutex::default(),
            address: OnceLock::new(),
            blame: Mutex::default(),
            memory: AtomicU64::new(0),
            instantiated: OnceLock::new(),
            outside,
            program: program.clone(),
            linked: linked.clone(),
        })
    }

    pub fn policy(&self) -> &Policy {
        &self.program.policy
    }

    pub fn limits(&self) -> &Limits {
        &self.program.policy.limits
    }

    pub fn meters(&self) -> &Meters {
        &self.program.meters
    }

    pub fn is_worker(&self) -> bool {
        self.address.get().is_some()
    }

    /// Whether nothing is owed either way.
    pub fn is_settled(&self) -> bool {
        self.mailbox.is_settled() && self.outbox.is_empty()
    }

    /// Cancels the guest's calls, and lets go of all that it held or had yet to read.
    pub(super) fn close(&self) {
        self.outbox.close();
        self.relays.close();
        self.mailbox.close();
        let held = std::mem::take(&mut *self.held.lock());
        self.meters().handles.decrement(held.len() as f64);
        // Whoever hears of its end finds its handles released, and a channel's item put back.
        drop(held);
        if let Some((outside, &address)) = self.outside.as_ref().zip(self.address.get()) {
            outside.vacate(address);
        }
    }
}
