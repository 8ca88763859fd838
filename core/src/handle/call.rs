//! The future of a call.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use sync_wrapper::SyncWrapper;

use super::attempts::{with_deadline, with_retries};
use super::context::method_caller;
use super::order::Order;
use super::{CallLimits, IDEMPOTENT, Method, Object, Payload, RawHandle, Reply, Request};
use crate::observe::{Audience, Observer, ScopeKind, follow};
use crate::scope::Parent;
use crate::send::BoxFuture;
use crate::{Result, err, runtime};

/// The future of a call to a function or a method. The call is sent when this is first polled.
///
/// Its methods set a deadline and retries, or tighten the callee's limits for this call. They never
/// loosen those.
///
/// # Cancel safety
///
/// Dropping it cancels this call and no other. One that is still queued never starts.
#[must_use = "a call does nothing unless it is awaited"]
pub struct Call<R> {
    // Dropped before the object, so that a call never outlives what it calls.
    state: SyncWrapper<State>,
    object: Arc<dyn Object>,
    method: Method,
    decode: fn(Payload) -> Result<R>,
}

enum State {
    Unsent(Unsent),
    Sent(BoxFuture<Result<Payload>>, Parent),
    Done,
}

struct Unsent {
    arguments: Result<Payload>,
    limits: CallLimits,
    batch: usize,
    order: Order,
}

/// Makes a call from encoded arguments, whose result `decode` reads.
#[inline]
pub fn call<R>(
    target: &impl RawHandle,
    method: impl Into<Method>,
    arguments: Result<Payload>,
    decode: fn(Payload) -> Result<R>,
) -> Call<R> {
    let unsent =
        Unsent { arguments, limits: CallLimits::default(), batch: 0, order: Order::next() };
    let state = SyncWrapper::new(State::Unsent(unsent));
    Call { state, object: target.object().clone(), method: method.into(), decode }
}

/// Passes a request to an object, as a scope of its own if anybody on this thread listens.
#[inline(always)]
pub fn start_call(object: Arc<dyn Object>, method: &Method, request: Request) -> Reply {
    // A guest's calls are made scopes by its host.
    if cfg!(target_family = "wasm") || !Observer::is_wanted() {
        return object.start(method, request);
    }
    start_observed(object, method, request)
}

fn start_observed(object: Arc<dyn Object>, method: &Method, mut request: Request) -> Reply {
    let describe = |result: &Payload| format!("({} bytes)", result.size());
    let observer =
        Observer::begin(ScopeKind::Call, object.title(&method.name, &request), Vec::new());
    request.context.audience = Some(observer.audience().clone());
    match Audience::over(Some(observer.audience()), || object.start(method, request)) {
        Reply::Ready(outcome) => {
            observer.end(outcome.as_ref(), describe);
            Reply::Ready(outcome)
        }
        Reply::Later(reply) => Reply::later(follow(Some(observer), reply, describe)),
    }
}

impl<R> Call<R> {
    /// Tightens `limits.timeout`.
    pub fn timeout(self, timeout: Duration) -> Self {
        self.tighten(CallLimits { timeout: Some(timeout), ..CallLimits::default() })
    }

    /// Tightens `limits.memory` for a function, in bytes. The call then shares its instance with no other.
    pub fn memory(self, bytes: u64) -> Self {
        self.tighten(CallLimits { memory: Some(bytes), ..CallLimits::default() })
    }

    /// Tightens `limits.fuel` for a function. That must be set, since only then is the guest
    /// compiled to count it.
    pub fn fuel(self, fuel: u64) -> Self {
        self.tighten(CallLimits { fuel: Some(fuel), ..CallLimits::default() })
    }

    /// Bounds the whole wait, from when the call is sent: finding a node, sending code, queueing,
    /// running, and any retries. After that it is cancelled, and fails as
    /// [`Timeout`](crate::ErrorKind::Timeout).
    pub fn deadline(mut self, within: Duration) -> Self {
        self.object = with_deadline(&self.object, within);
        self
    }

    /// Marks the call as idempotent, and so safe to run twice. If it fails as
    /// [`Unreachable`](crate::ErrorKind::Unreachable) or [`Cancelled`](crate::ErrorKind::Cancelled),
    /// as it does when its node is lost or stopped, it is made again up to this many times.
    #[doc(alias = "idempotent")]
    pub fn retry(mut self, times: u32) -> Self {
        self.object = with_retries(&self.object, times);
        self
    }

    /// Has a durable worker save this call's result under a key of the caller's choice. A later call
    /// with that key gets the same result and changes nothing, so it is safe to [`retry`](Self::retry).
    ///
    /// A call to anything but a durable worker then fails as [`NotFound`](crate::ErrorKind::NotFound).
    pub fn idempotency_key(mut self, key: &str) -> Self {
        if let State::Unsent(Unsent { arguments, .. }) = self.state.get_mut() {
            let own = std::mem::replace(arguments, Ok(Payload::default()));
            *arguments = own.and_then(|own| own.after((key, &self.method.name)));
            self.method = self.method.renamed(IDEMPOTENT);
        }
        self
    }

    pub(super) fn tighten(self, limits: CallLimits) -> Self {
        self.change(|call| call.limits = call.limits.min(limits))
    }

    /// Says that it is one of so many calls that are made side by side.
    pub(super) fn in_batch(self, calls: usize) -> Self {
        self.change(|call| call.batch = calls - 1)
    }

    /// Sends it, unless that has been done. It wakes nobody until it is polled.
    pub(super) fn send(&mut self) {
        if let State::Unsent(..) = self.state.get_mut()
            && let Poll::Ready(outcome) = self.poll_payload(&mut Context::from_waker(Waker::noop()))
        {
            *self.state.get_mut() = State::Sent(Box::pin(async { outcome }), Parent::current());
        }
    }

    fn change(mut self, change: impl FnOnce(&mut Unsent)) -> Self {
        if let State::Unsent(unsent) = self.state.get_mut() {
            change(unsent);
        }
        self
    }

    #[inline(always)]
    fn poll_payload(&mut self, cx: &mut Context<'_>) -> Poll<Result<Payload>> {
        let orphaned = || Poll::Ready(Err(err!(Cancelled, "the call's circuit ended")));
        let (mut reply, mut parent) = match std::mem::replace(self.state.get_mut(), State::Done) {
            State::Unsent(Unsent { arguments, limits, batch, order }) => {
                let arguments =
                    arguments.map_err(|error| self.object.locate(error, &self.method.name))?;
                let mut parent = Parent::current();
                if parent.has_ended(cx) {
                    return orphaned();
                }
                let batch = batch.max(order.followers());
                let context = super::Context { caller: method_caller(), ..Default::default() };
                let request = Request { arguments, limits, batch, context };
                match start_call(self.object.clone(), &self.method, request) {
                    Reply::Ready(outcome) => return Poll::Ready(outcome),
                    Reply::Later(reply) => (reply, parent),
                }
            }
            State::Sent(reply, parent) => (reply, parent),
            State::Done => panic!("a call was polled after it completed"),
        };
        match reply.as_mut().poll(cx) {
            Poll::Pending if parent.has_ended(cx) => orphaned(),
            Poll::Pending => {
                *self.state.get_mut() = State::Sent(reply, parent);
                Poll::Pending
            }
            ready => ready,
        }
    }
}

impl<R> Future for Call<R> {
    type Output = Result<R>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<R>> {
        // Quick calls finish in their first poll. A loop of them must still share its thread.
        let Poll::Ready(payload) = runtime::cooperate(cx, |cx| self.poll_payload(cx)) else {
            // Only the outcome may wait for the task's next turn, in which calls have no order.
            self.send();
            return Poll::Pending;
        };
        Poll::Ready(
            (self.decode)(payload?).map_err(|error| self.object.locate(error, &self.method.name)),
        )
    }
}

impl<R> fmt::Debug for Call<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").field("method", &self.method.name).finish_non_exhaustive()
    }
}
