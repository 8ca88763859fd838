//! One wasmtime store: linking it, running it, interrupting it, limiting it and explaining its
//! crash. It may use `config`, `stats`, `limits`, `threads`, `wasi`, `wit`, `script`, `compile` and `rewind`.
//!
//! A [`Sandbox`] loads [`Code`]. An [`Isolate`] is one instance of that, driven by whoever polls it.
//! Others reach it through its [`IsolateState`], and it reaches them through its [`Environment`].

mod budget;
mod caller;
mod code;
mod contract;
mod crash;
mod data;
mod engine;
mod functions;
mod handles;
mod imports;
mod inspection;
mod isolate;
mod limiter;
mod linked;
mod methods;
mod probe;
mod rewinding;
mod runtime;
mod sandbox;
mod script;
mod store;
mod ticker;
mod waits;

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

pub use budget::{Budget, NestedPermit};
pub use caller::{Caller, Chain, Credentials};
pub use code::{Allocation, Code};
pub use contract::{Arguments, Invocation, Message};
use contract::{Mailbox, Outbox, Relays};
pub use functions::{Function, Role};
pub use imports::Binding;
pub use inspection::{Import, Inspection};
use isolatch_core::unstable::Payload;
use isolatch_core::{Handle, Result, Worker};
pub use isolate::{Isolate, Progress, Status, unanswered};
pub use methods::MethodQueue;
use parking_lot::Mutex;
use probe::Probe;
pub use sandbox::Sandbox;
use slab::Slab;
use waits::Waits;
pub use waits::{Callee, HostWait, Wait};
use wasmtime::component::Component;

use crate::config::{Limits, Policy};
use crate::stats::Meters;
use crate::wasi::Output;

/// The rest of the host, as one guest's isolates reach it.
pub trait Environment: Any + Send + Sync {
    /// What the guest's calls carry, to say whose they are.
    fn credentials(&self) -> Arc<Credentials>;

    /// A new queue for one isolate's calls to host objects.
    fn method_queue(&self) -> Arc<MethodQueue>;

    /// The object whose methods are the guest's functions.
    fn own_guest(&self) -> Handle;

    /// The node, with the guest's authority.
    fn node(self: Arc<Self>) -> Handle;

    /// A handle to an object that the isolate has sent out. The isolate is a worker from then on.
    fn handle_to(&self, isolate: &Arc<IsolateState>, object: u64) -> Result<Handle>;

    /// The object that such a handle refers to, if it is one of this isolate's.
    fn object_of(&self, isolate: &Arc<IsolateState>, handle: &Handle) -> Option<u64>;

    /// Hears that a worker's isolate is gone.
    fn worker_ended(&self, address: Worker);
}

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

/// The parts of an isolate that can be reached while it runs.
pub struct IsolateState {
    pub mailbox: Mailbox,
    pub outbox: Outbox,
    waits: Waits,
    pub output: Output,
    pub probe: Probe,
    pub relays: Relays,
    /// The handles that the guest holds. Its resources are keys to this.
    pub handles: Mutex<Slab<Handle>>,
    /// For each guest that serves its imports with resources, the key of the isolate that keeps those.
    serving_isolates: Mutex<BTreeMap<usize, u32>>,
    /// Set when the isolate becomes a worker.
    pub address: OnceLock<Worker>,
    pub blame: Mutex<Blame>,
    /// What counts against its `limits.memory`.
    pub memory: AtomicU64,
    pub instantiated: OnceLock<Instant>,
    /// `None` for an instance that only lists its guest's functions.
    pub environment: Option<Arc<dyn Environment>>,
    pub policy: Arc<Policy>,
    pub meters: Arc<Meters>,
    #[cfg(feature = "http")]
    pub wasi: Arc<crate::wasi::GuestWasi>,
    component: Component,
}

impl IsolateState {
    fn new(code: &Code, component: Component, environment: Option<Arc<dyn Environment>>) -> Self {
        Self {
            mailbox: Mailbox::new(code.script.is_some()),
            outbox: Outbox::default(),
            waits: Waits::default(),
            output: Output::new(code.policy.guest.clone(), code.policy.limits.output),
            probe: Probe::default(),
            relays: Relays::default(),
            handles: Mutex::default(),
            serving_isolates: Mutex::default(),
            address: OnceLock::new(),
            blame: Mutex::default(),
            memory: AtomicU64::new(0),
            instantiated: OnceLock::new(),
            environment,
            policy: code.policy.clone(),
            meters: code.meters.clone(),
            #[cfg(feature = "http")]
            wasi: code.wasi.clone(),
            component,
        }
    }

    pub fn limits(&self) -> &Limits {
        &self.policy.limits
    }

    pub fn is_worker(&self) -> bool {
        self.address.get().is_some()
    }

    /// Ends one of the calls that it serves.
    fn answer(&self, id: u64, outcome: Result<Payload>) {
        // Half a line that this call printed must not begin a line of a worker's next.
        self.output.flush();
        self.mailbox.answer(id, outcome);
    }

    /// Whether it has made a call that has not ended.
    pub fn has_calls_open(&self) -> bool {
        !self.outbox.is_empty() || self.waits.is_in_import() || self.has_moved()
    }

    /// Whether the guest is on a method thread, where it runs while its isolate is not being polled.
    fn has_moved(&self) -> bool {
        self.outbox.methods.get().is_some_and(|queue| queue.has_guest_moved())
    }

    /// Whether no call or message is open, in either direction.
    pub fn is_settled(&self) -> bool {
        self.outbox.is_empty() && self.mailbox.is_settled()
    }

    /// Cancels the guest's calls, and lets go of all that it held or had yet to read.
    fn close(&self) {
        self.outbox.close();
        self.relays.close();
        self.mailbox.close();
        let handles = std::mem::take(&mut *self.handles.lock());
        self.meters.handles.decrement(handles.len() as f64);
        // Whoever hears of its end finds its handles released, and a channel's item put back.
        drop(handles);
        if let Some((environment, &address)) = self.environment.as_ref().zip(self.address.get()) {
            environment.worker_ended(address);
        }
    }
}
