//! The calls that the peer makes to this member.

use std::sync::Arc;
use std::task::{self, Poll, Waker};

use isolatch::gateway::ShutDown;
use isolatch::unstable::events::{Audience, Forwarder, Interest};
use isolatch::unstable::{
    CallLimits, Context, Method, Payload, RawError, RawHandle, Reply, Request, bail, start_call,
};
use isolatch::{Error, Handle, Result};
use tokio_util::task::AbortOnDropHandle;
use tracing::{Instrument, Span};

use super::{MAX_CALLS, Session};
use crate::frame::{Call, Frame, Target};
use crate::membership::Membership;
use crate::transport::Ability;

/// An answer of this size is sent even to a peer that is congested.
const SMALL: usize = 1024;
/// Past this much that the peer has not taken, events are dropped.
const MAX_BACKLOG_FOR_EVENTS: usize = 16 << 20;

impl Session {
    pub(super) fn serve(self: &Arc<Self>, membership: &Arc<Membership>, id: u64, mut call: Call) {
        self.meters.calls_received.increment(1);
        let span = call.trace.take().map_or_else(Span::none, |it| it.join(&self.peer.name));
        let is_placed = matches!(call.target, Target::Code { .. });
        let may_decline = is_placed && self.peer.can(Ability::Decline);
        let answer = move |session: &Arc<Self>, outcome: Result<Payload>| match outcome {
            Err(error) if may_decline && ShutDown::refused(&error) => {
                session.write(&Frame::Declined(id));
            }
            outcome => session.answer(id, outcome),
        };
        // It is counted before it is checked, so a node that leaves either declines it or waits for it.
        let is_awaited = is_placed || matches!(call.target, Target::Durable(..));
        let unanswered = is_awaited.then(|| membership.local.placed_calls.token());
        let is_declined = may_decline && membership.local.is_draining();

        let _entered = span.enter();
        let started = self.start(membership, id, call, is_declined);
        let mut reply = match started.unwrap_or_else(Reply::from) {
            Reply::Ready(outcome) => return answer(self, outcome),
            Reply::Later(reply) => reply,
        };
        // A host object's method begins at its first poll, and tasks have no order.
        if let Poll::Ready(outcome) =
            reply.as_mut().poll(&mut task::Context::from_waker(Waker::noop()))
        {
            return answer(self, outcome);
        }
        let (session, mut serving) = (self.clone(), self.serving.lock());
        let reply = reply.instrument(span.clone());
        let task = tokio::spawn(async move {
            let (_unanswered, outcome) = (unanswered, reply.await);
            let task = session.serving.lock().remove(&id);
            if let Some(task) = task {
                task.detach();
                answer(&session, outcome);
            }
        });
        serving.insert(id, AbortOnDropHandle::new(task));
    }

    fn start(
        self: &Arc<Self>,
        membership: &Arc<Membership>,
        id: u64,
        call: Call,
        is_declined: bool,
    ) -> Result<Reply> {
        let Call {
            target,
            method,
            arguments,
            expected,
            timeout,
            memory,
            fuel,
            guest,
            interest,
            ..
        } = call;
        // The handles of a call that is refused must be taken too, in order to be released.
        let arguments = self.lift(membership, arguments)?;
        if is_declined {
            return Err(ShutDown.into());
        }
        self.check_backlog()?;
        if self.serving.lock().len() >= MAX_CALLS {
            bail!(Overloaded, "{MAX_CALLS} calls from one node are open");
        }
        let (object, method) =
            (self.resolve(membership, target)?, Method { name: method.into(), expected });
        let limits = CallLimits { timeout, memory, fuel };
        let context = Context { caller: guest.map(&self.callers), ..Context::default() };
        let request = Request { arguments, limits, batch: 0, context };
        let audience = interest.map(|interest| Audience::and(None, self.forwarder(id, interest)));
        Ok(Audience::over(audience.as_ref(), || {
            start_call(object.object().clone(), &method, request)
        }))
    }

    fn resolve(self: &Arc<Self>, membership: &Arc<Membership>, target: Target) -> Result<Handle> {
        match target {
            Target::Node => {
                Ok(Handle::from_object(membership.local.gateway.0.node().object().clone()))
            }
            Target::Member => Ok(membership.service.clone()),
            Target::Object(number) => self.exports.get(number),
            Target::Pinned(owner, token) => Ok(membership.local.gateway.permanent(owner, token)),
            Target::Code { name, hash } => Ok(membership.code.guest(self, name, hash)),
            Target::Durable(name, hash) => {
                (membership.durable_worker)(membership, self.peer.id, name, hash)
            }
        }
    }

    fn forwarder(self: &Arc<Self>, id: u64, interest: Interest) -> Arc<Forwarder> {
        let session = Arc::downgrade(self);
        Forwarder::unbuffered(interest, move |batch| {
            if let Some(session) =
                session.upgrade().filter(|session| session.backlog() < MAX_BACKLOG_FOR_EVENTS)
            {
                session.write(&Frame::Events(id, batch.into()));
            }
        })
    }

    fn answer(self: &Arc<Self>, id: u64, outcome: Result<Payload>) {
        let Some(membership) = self.membership.upgrade() else { return };
        let outcome = match outcome {
            Ok(result) if result.size() > SMALL && self.is_congested() => Err(Error::unreachable(
                "the result was dropped, since 256MiB wait to be sent to its caller's node",
                true,
            )),
            outcome => outcome,
        };
        let lowered =
            outcome.and_then(|result| self.check_size(&result).and_then(|()| self.lower(result)));
        let (outcome, _handles) = match lowered {
            Ok((values, handles)) => (Ok(values), handles),
            Err(error) => (Err(self.fit(error)), Vec::new()),
        };
        self.send_anchors(&membership.local.gateway);
        self.write(&Frame::Reply(id, outcome));
    }

    /// A reply that the peer dropped for its size would leave its call waiting. And errors must not
    /// pile up where results may not. The error is encoded and dropped next, which frees what is cut.
    fn fit(&self, mut error: Error) -> Error {
        let most = if self.is_congested() { SMALL } else { self.peer.payload_limit as usize };
        let details = error.details();
        details.value.take_if(|value| value.len() > most);
        details.message.truncate(details.message.floor_char_boundary(most.min(1 << 20)));
        details.path.truncate((most / SMALL).clamp(2, 4096));
        error
    }
}
