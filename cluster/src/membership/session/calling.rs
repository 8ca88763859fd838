//! The calls that this member makes to the peer.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use isolatch::gateway::RemoteCaller;
use isolatch::unstable::events::{Audience, Relay};
use isolatch::unstable::{CallLimits, Method, Payload, Reply, Request, bail, log_unreceived};
use isolatch::{Error, Result};
use tokio::sync::oneshot;

use super::{MAX_CALLS, Session};
use crate::frame::{Call, Frame, Target};
use crate::trace::TraceContext;
use crate::transport::VERSION;

const EVENTS_PER_CALL: u64 = 1 << 20;

/// The peer's answer, or else why there is none. Only the outer error can be trusted to say that
/// the call never began, since the inner one may be a guest's.
pub type Answer = Result<Result<Payload>>;

pub struct Awaited {
    caller: oneshot::Sender<Answer>,
    pub relay: Option<Relay>,
    /// Where its frame ends in the pipe.
    pub offset: u64,
}

impl Awaited {
    pub fn end(self, answer: Answer) {
        drop(self.relay);
        if let Err(Ok(Err(error))) = self.caller.send(answer) {
            log_unreceived(&error);
        }
    }
}

impl Session {
    pub fn call(self: &Arc<Self>, target: Target, method: &Method, request: Request) -> Reply {
        match self.send_call(target, method, request) {
            Ok(answer) => Reply::later(async { answer.await? }),
            Err(error) => error.into(),
        }
    }

    pub fn send_call(
        self: &Arc<Self>,
        target: Target,
        method: &Method,
        Request { arguments, limits, context, .. }: Request,
    ) -> Result<impl Future<Output = Answer> + use<>> {
        let membership = self.membership.upgrade().filter(|_| !self.is_closed());
        let membership = membership.ok_or_else(|| self.lost(false))?;
        if !self.peer.is_understood() {
            let message = format!(
                "node `{}` speaks version {} of the protocol, and this one {VERSION}",
                self.peer.name, self.peer.version
            );
            return Err(Error::unreachable(message, false));
        }
        self.check_size(&arguments)?;
        self.check_backlog()?;
        if self.open_calls() >= MAX_CALLS {
            bail!(Overloaded, "{MAX_CALLS} calls to node `{}` are open", self.peer.name);
        }
        if matches!(target, Target::Code { .. }) && self.is_leaving() {
            return Err(self.declined());
        }
        let (arguments, _handles) = self.lower(arguments)?;
        let (guest, CallLimits { timeout, memory, fuel }) = (RemoteCaller::of(&context), limits);
        let interest = context.audience.as_ref().map(Audience::interest);
        let (expected, method) = (method.expected.clone(), method.name.to_string());
        let trace = TraceContext::current();
        let call = Call {
            target,
            method,
            arguments,
            expected,
            timeout,
            memory,
            fuel,
            guest,
            interest,
            trace,
        };
        let relay = context.audience.map(|audience| {
            Relay::new(audience, format!("node {}", self.peer.name).into(), true, EVENTS_PER_CALL)
        });
        self.send_anchors(&membership.local.gateway);

        let (id, (caller, reply)) =
            (self.calls.fetch_add(1, Ordering::Relaxed), oneshot::channel());
        let mut awaited = self.awaited.lock();
        let open = awaited.as_mut().ok_or_else(|| self.lost(false))?;
        open.insert(
            id,
            Awaited { caller, relay, offset: self.write(&Frame::Call(id, Box::new(call))) },
        );
        drop(awaited);
        self.meters.calls_sent.increment(1);
        let sent = Sent { session: self.clone(), id };
        Ok(async move { reply.await.unwrap_or_else(|_| Err(sent.session.lost(true))) })
    }

    pub fn open_calls(&self) -> usize {
        self.awaited.lock().as_ref().map_or(0, |open| open.len())
    }

    pub(super) fn take_awaited(&self, id: u64) -> Option<Awaited> {
        self.awaited.lock().as_mut()?.remove(&id)
    }

    pub(super) fn lost(&self, may_have_run: bool) -> Error {
        Error::unreachable(format!("node `{}` is gone", self.peer.name), may_have_run)
    }

    pub(super) fn declined(&self) -> Error {
        Error::unreachable(format!("node `{}` takes no more work", self.peer.name), false)
    }
}

/// Cancels a call whose caller has gone.
struct Sent {
    session: Arc<Session>,
    id: u64,
}

impl Drop for Sent {
    fn drop(&mut self) {
        if self.session.take_awaited(self.id).is_some() {
            self.session.write(&Frame::Cancel(self.id));
        }
    }
}
