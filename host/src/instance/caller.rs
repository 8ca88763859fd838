//! For whom a call is made, if not for the embedder: the value that its request carries.

use std::any::Any;
use std::future::poll_fn;
use std::sync::{Arc, OnceLock};
use std::task::Poll;
use std::time::{Duration, Instant};

use isolatch_core::Result;
use isolatch_core::unstable::durable::Name;
use isolatch_core::unstable::{self, BoxFuture, Context, Payload, on_behalf_of};
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use super::IsolateState;
use super::methods::MethodQueue;
use super::waits::{Callee, Wait};
use crate::limits::Deadline;

/// The guest that a call is made for, and what that guest's own call has left to spend.
///
/// Only the parts that mean something on another host are serialised.
#[derive(Clone, Serialize, Deserialize)]
pub struct Caller {
    /// `None` if a host object makes the call, while it serves a guest.
    pub guest: Option<Arc<Credentials>>,
    pub(super) nesting: Nesting,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub chain: Option<Chain>,
    /// The isolate that makes the call, if that is on this host.
    #[serde(skip)]
    pub isolate: Option<Arc<IsolateState>>,
    #[serde(skip)]
    pub(super) deadline: Option<Deadline>,
    /// What is left of the outermost call's `limits.nested_calls`, and that limit.
    #[serde(skip)]
    pub(super) nested_calls: Option<(Arc<Semaphore>, usize)>,
    /// Where host objects' methods run. With `None`, they run where they are polled.
    #[serde(skip)]
    pub methods: Option<Arc<MethodQueue>>,
    /// That of the calls which those methods make, once one has run.
    #[serde(skip)]
    pub(super) of_methods: OnceLock<Arc<Self>>,
}

/// The durable workers whose calls a call is made beneath, outermost first.
pub type Chain = Arc<Vec<Name>>;

/// Who a guest is, and the grants that say what it may do to others.
#[derive(Serialize, Deserialize)]
pub struct Credentials {
    /// Tells apart two guests that this host loaded under one name. Between hosts, the name is all.
    #[serde(skip)]
    pub id: Option<u64>,
    pub name: Arc<str>,
    pub guests: Vec<String>,
    pub manage: Vec<String>,
    pub services: Vec<String>,
    pub anchors: Vec<String>,
}

/// How deep a call is, how deep its guest lets calls go, and the limits that were tightened for it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Nesting {
    pub depth: usize,
    pub limit: usize,
    pub memory: Option<u64>,
    pub fuel: Option<u64>,
}

impl Caller {
    pub fn of(context: &Context) -> Option<&Self> {
        (context.caller.as_deref()? as &dyn Any).downcast_ref()
    }

    /// The guest, here or elsewhere, whose own call this is.
    pub fn guest(context: &Context) -> Option<&Arc<Credentials>> {
        Self::of(context)?.guest.as_ref()
    }

    /// The isolate on this host whose own call this is.
    pub fn isolate(context: &Context) -> Option<&Arc<IsolateState>> {
        Self::of(context)?.isolate.as_ref()
    }

    /// How long it is until the caller's own call times out, if that is known here.
    pub fn time_left(&self) -> Option<Duration> {
        Some(self.deadline?.at.saturating_duration_since(Instant::now()))
    }

    /// Notes that the calling isolate waits for a call, for as long as the result lives.
    pub fn wait_on(&self, callee: Callee) -> Option<Wait> {
        Some(Wait::begin(self.isolate.clone()?, self.nested_calls.as_ref()?.0.clone(), callee))
    }

    /// For a guest that is about to call an import, and may move to a method thread. Gives the move,
    /// if that would be quicker.
    pub(super) fn move_if_quicker(&self) -> Option<impl Future<Output = ()> + use<>> {
        let queue = self.methods.as_ref().filter(|queue| queue.is_worth_moving_to())?;
        Some(queue.clone().move_guest(self.wait_on(Callee::Imports { since: Instant::now() })?))
    }

    /// A method's own calls have the embedder's authority. But they count as nested, since one that
    /// waited for a slot could be waiting for its own caller's.
    fn of_methods(&self) -> Arc<Self> {
        let new = || {
            let (guest, isolate, methods, of_methods) = Default::default();
            let (nested_calls, chain) = (self.nested_calls.clone(), self.chain.clone());
            Arc::new(Self { guest, chain, isolate, methods, of_methods, nested_calls, ..*self })
        };
        self.of_methods.get_or_init(new).clone()
    }
}

impl unstable::Caller for Caller {
    fn try_method(&self, method: &mut BoxFuture<Result<Payload>>) -> Poll<Result<Payload>> {
        let Some(queue) = &self.methods else { return Poll::Pending };
        queue.poll_beside_guest(|cx| on_behalf_of(self.of_methods(), || method.as_mut().poll(cx)))
    }

    fn run_method(
        self: Arc<Self>,
        mut method: BoxFuture<Result<Payload>>,
    ) -> BoxFuture<Result<Payload>> {
        let caller = self.of_methods();
        let method =
            Box::pin(poll_fn(move |cx| on_behalf_of(caller.clone(), || method.as_mut().poll(cx))));
        let Some(queue) = self.methods.clone() else { return method };
        let wait = self.wait_on(Callee::HostObject { since: Instant::now() });
        Box::pin(async move { (queue.run(method).await, wait).0 })
    }
}
