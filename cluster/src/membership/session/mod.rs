//! The calls between this member and one other, in both directions.
//!
//! The pipe's lock is the innermost. No handle is dropped under any lock, since that writes a frame.

mod handles;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::task::{self, Poll, Waker};
use std::time::Instant;

use isolatch::gateway::RemoteCaller;
use isolatch::unstable::events::{Audience, Forwarder, Interest, Relay};
use isolatch::unstable::{
    CallLimits, Caller, Context, Method, Payload, RawError, RawHandle, Reply, Request, bail,
    log_unreceived, start_call,
};
use isolatch::{Bytes, Error, Handle, Result};
use parking_lot::Mutex;
use tokio::sync::{Notify, SetOnce, oneshot};
use tokio_util::task::AbortOnDropHandle;

use self::handles::Exports;
pub use self::handles::{MAX_EXPORTS, Proxy};
use super::Membership;
use crate::frame::{Call, Frame, Target};
use crate::pipe::{Load, Pipe};
use crate::transport::{Member, VERSION};

/// Calls that may be open in each direction.
const MAX_CALLS: usize = 65_536;
/// Past this much that the other side has not taken, calls and results are refused.
const MAX_BACKLOG: usize = 256 << 20;
/// An answer of this size is sent even then.
const SMALL: usize = 1024;
/// And past this much, events are dropped.
const MAX_BACKLOG_FOR_EVENTS: usize = 16 << 20;
const EVENTS_PER_CALL: u64 = 1 << 20;
/// What a frame may hold beside a payload. A handle takes more room there than the limit counts.
const FRAME_SLACK: u64 = 32 << 20;
const ANCHORS_PER_FRAME: usize = 1000;

pub struct Session {
    pub peer: Member,
    pub membership: Weak<Membership>,
    pub exports: Exports,
    /// Set once the peer's anchors have arrived, or never will.
    pub anchors_arrived: SetOnce<()>,
    pub is_leaving: AtomicBool,
    /// The peer's load, and when that was.
    pub load: Mutex<Option<(Load, Instant)>>,
    pipe: Mutex<Pipe>,
    has_output: Notify,
    /// Its own calls, which is `None` once the session is closed.
    awaited: Mutex<Option<HashMap<u64, Awaited>>>,
    calls: AtomicU64,
    serving: Mutex<HashMap<u64, AbortOnDropHandle<()>>>,
    /// Makes a caller here of one of the peer's guests.
    callers: Box<dyn Fn(RemoteCaller) -> Arc<dyn Caller> + Send + Sync>,
    /// The revision of this host's anchors that the peer has been sent.
    anchors_sent: Mutex<Option<u64>>,
}

struct Awaited {
    caller: oneshot::Sender<Result<Payload>>,
    relay: Option<Relay>,
    /// Where its frame ends in the pipe.
    offset: u64,
}

impl Session {
    pub fn new(peer: Member, membership: &Arc<Membership>) -> Arc<Self> {
        Arc::new(Self {
            peer,
            membership: Arc::downgrade(membership),
            exports: Exports::default(),
            anchors_arrived: SetOnce::new(),
            is_leaving: AtomicBool::new(false),
            load: Mutex::default(),
            pipe: Mutex::new(Pipe::new(membership.me.payload_limit + FRAME_SLACK)),
            has_output: Notify::new(),
            awaited: Mutex::new(Some(HashMap::new())),
            calls: AtomicU64::new(0),
            serving: Mutex::default(),
            callers: Box::new(membership.gateway.callers()),
            anchors_sent: Mutex::default(),
        })
    }

    pub fn write(&self, frame: &Frame) -> u64 {
        let frame = frame.encode();
        let offset = self.pipe.lock().write(&frame);
        self.has_output.notify_one();
        offset
    }

    pub fn backlog(&self) -> usize {
        self.pipe.lock().backlog()
    }

    pub fn open_calls(&self) -> usize {
        self.awaited.lock().as_ref().map_or(0, HashMap::len)
    }

    pub fn is_closed(&self) -> bool {
        self.awaited.lock().is_none()
    }

    pub fn lost(&self, may_have_run: bool) -> Error {
        Error::unreachable(format!("node `{}` is gone", self.peer.name), may_have_run)
    }

    /// The next packet to send.
    pub async fn packet(
        &self,
        load: impl Fn() -> Load,
        timer: &mut std::pin::Pin<&mut tokio::time::Sleep>,
    ) -> Bytes {
        loop {
            let next = self.pipe.lock().packet(Instant::now(), &load);
            match next {
                Ok(packet) => return packet,
                Err(None) => self.has_output.notified().await,
                Err(Some(at)) => {
                    if timer.is_elapsed() || timer.deadline() != at.into() {
                        timer.as_mut().reset(at.into());
                    }
                    tokio::select! {
                        biased;
                        () = self.has_output.notified() => {}
                        () = timer.as_mut() => {}
                    }
                }
            }
        }
    }

    /// Sends what the peer has not heard of this host's anchors, and gives their revision. This
    /// goes ahead of each call and reply, so that nobody hears of a worker and cannot list it.
    pub fn send_anchors(&self, membership: &Membership) -> u64 {
        let mut sent = self.anchors_sent.lock();
        if let Some(revision) = sent.filter(|_| self.is_congested()) {
            return revision;
        }
        let (mut changes, mut afresh, revision) = membership.gateway.anchors_since(*sent);
        while afresh || !changes.is_empty() {
            let rest = changes.split_off(changes.len().min(ANCHORS_PER_FRAME));
            self.write(&Frame::Anchors { afresh, more: !rest.is_empty(), changes });
            (afresh, changes) = (false, rest);
        }
        *sent.insert(revision)
    }

    fn check_size(&self, payload: &Payload) -> Result<()> {
        let (name, limit) = (&self.peer.name, self.peer.payload_limit);
        if payload.size() as u64 > limit {
            bail!(
                Limit,
                "a payload for node `{name}` cannot be larger than its `limits.payload` of {limit} bytes"
            );
        }
        Ok(())
    }

    pub fn is_congested(&self) -> bool {
        self.backlog() > MAX_BACKLOG
    }

    /// For a call that has not begun, in either direction.
    fn check_backlog(&self) -> Result<()> {
        if self.is_congested() {
            bail!(Overloaded, "node `{}` has yet to take 256MiB that it was sent", self.peer.name);
        }
        Ok(())
    }

    pub fn call(self: &Arc<Self>, target: Target, method: &Method, request: Request) -> Reply {
        self.try_call(target, method, request).unwrap_or_else(Reply::from)
    }

    fn try_call(
        self: &Arc<Self>,
        target: Target,
        method: &Method,
        Request { arguments, limits, context, .. }: Request,
    ) -> Result<Reply> {
        let membership = self
            .membership
            .upgrade()
            .filter(|_| !self.is_closed())
            .ok_or_else(|| self.lost(false))?;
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
        let (arguments, _handles) = self.lower(arguments)?;
        let (guest, CallLimits { timeout, memory, fuel }) = (RemoteCaller::of(&context), limits);
        let interest = context.audience.as_ref().map(Audience::interest);
        let (expected, method) = (method.expected.clone(), method.name.to_string());
        let call =
            Call { target, method, arguments, expected, timeout, memory, fuel, guest, interest };
        let relay = context.audience.map(|audience| {
            Relay::new(audience, format!("node {}", self.peer.name).into(), true, EVENTS_PER_CALL)
        });
        self.send_anchors(&membership);

        let (id, (caller, reply)) =
            (self.calls.fetch_add(1, Ordering::Relaxed), oneshot::channel());
        let mut awaited = self.awaited.lock();
        let open = awaited.as_mut().ok_or_else(|| self.lost(false))?;
        open.insert(
            id,
            Awaited { caller, relay, offset: self.write(&Frame::Call(id, Box::new(call))) },
        );
        drop(awaited);
        let sent = Sent { session: self.clone(), id };
        Ok(Reply::later(
            async move { reply.await.unwrap_or_else(|_| Err(sent.session.lost(true))) },
        ))
    }

    fn take_awaited(&self, id: u64) -> Option<Awaited> {
        self.awaited.lock().as_mut()?.remove(&id)
    }

    pub fn receive(self: &Arc<Self>, membership: &Arc<Membership>, packet: &[u8]) {
        let now = Instant::now();
        let received = self.pipe.lock().receive(packet, now);
        match received {
            Ok(load) => *self.load.lock() = Some((load, now)),
            Err(why) => {
                return tracing::warn!(node = self.peer.name, "a packet was rejected: {why}");
            }
        }
        while let Some(frame) = { self.pipe.lock().read() } {
            match Frame::decode(&frame) {
                Ok(frame) => self.handle_frame(membership, frame),
                Err(why) => tracing::warn!(
                    node = self.peer.name,
                    "a frame was rejected: {}",
                    why.escape_debug()
                ),
            }
        }
        if self.pipe.lock().is_due_sooner() {
            self.has_output.notify_one();
        }
    }

    fn handle_frame(self: &Arc<Self>, membership: &Arc<Membership>, frame: Frame) {
        match frame {
            Frame::Call(id, call) => self.serve(membership, id, *call),
            Frame::Cancel(id) => {
                let _task = self.serving.lock().remove(&id);
            }
            Frame::Events(id, batch) => {
                if let Some(relay) =
                    self.awaited.lock().as_mut().and_then(|open| open.get_mut(&id)?.relay.as_mut())
                {
                    relay.accept(&batch);
                }
            }
            Frame::Reply(id, outcome) => {
                let outcome = outcome.and_then(|values| self.lift(membership, values));
                if let Some(Awaited { caller, relay, .. }) = self.take_awaited(id) {
                    drop(relay);
                    if let Err(Err(error)) = caller.send(outcome) {
                        log_unreceived(&error);
                    }
                }
            }
            Frame::Release(object) => self.exports.release(object),
            Frame::Give { object, to, transfer } => membership.give(self, object, to, transfer),
            Frame::Claim { transfer, from } => membership.claim(self, transfer, from),
            Frame::Anchors { afresh, changes, more } => {
                membership.gateway.mirror(self.peer.address, afresh, changes);
                if !more {
                    let _ = self.anchors_arrived.set(());
                }
            }
            Frame::Goodbye => self.is_leaving.store(true, Ordering::Relaxed),
        }
    }

    fn serve(self: &Arc<Self>, membership: &Arc<Membership>, id: u64, call: Call) {
        let Call { target, method, arguments, expected, timeout, memory, fuel, guest, interest } =
            call;
        let started = self.lift(membership, arguments).and_then(|arguments| {
            self.check_backlog()?;
            if self.serving.lock().len() >= MAX_CALLS {
                bail!(Overloaded, "{MAX_CALLS} calls from one node are open");
            }
            let (object, method) =
                (self.resolve(membership, target)?, Method { name: method.into(), expected });
            let limits = CallLimits { timeout, memory, fuel };
            let context = Context { caller: guest.map(&self.callers), ..Context::default() };
            let request = Request { arguments, limits, batch: 0, context };
            let audience =
                interest.map(|interest| Audience::and(None, self.forwarder(id, interest)));
            Ok(Audience::over(audience.as_ref(), || {
                start_call(object.object().clone(), &method, request)
            }))
        });
        let mut reply = match started.unwrap_or_else(Reply::from) {
            Reply::Ready(outcome) => return self.answer(id, outcome),
            Reply::Later(reply) => reply,
        };
        // A host object's method begins at its first poll, and tasks have no order.
        if let Poll::Ready(outcome) =
            reply.as_mut().poll(&mut task::Context::from_waker(Waker::noop()))
        {
            return self.answer(id, outcome);
        }
        let (session, mut serving) = (self.clone(), self.serving.lock());
        let task = tokio::spawn(async move {
            let outcome = reply.await;
            let task = session.serving.lock().remove(&id);
            if let Some(task) = task {
                task.detach();
                session.answer(id, outcome);
            }
        });
        serving.insert(id, AbortOnDropHandle::new(task));
    }

    fn resolve(self: &Arc<Self>, membership: &Arc<Membership>, target: Target) -> Result<Handle> {
        match target {
            Target::Node => Ok(Handle::from_object(membership.gateway.0.node().object().clone())),
            Target::Member => Ok(membership.service.clone()),
            Target::Object(number) => self.exports.get(number),
            Target::Pinned(owner, token) => Ok(membership.gateway.permanent(owner, token)),
            Target::Code { name, hash } => Ok(membership.code.guest(self, name, hash)),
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
        self.send_anchors(&membership);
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

    /// Fails its calls, cancels the peer's, and releases all that the peer held.
    pub fn close(&self) {
        let awaited = self.awaited.lock().take();
        let _serving = std::mem::take(&mut *self.serving.lock());
        self.exports.close();
        for Awaited { caller, relay, offset } in awaited.into_iter().flat_map(HashMap::into_values)
        {
            drop(relay);
            let error = self.lost(self.pipe.lock().has_sent(offset));
            let _ = caller.send(Err(error));
        }
        *self.pipe.lock() = Pipe::new(0);
        let _ = self.anchors_arrived.set(());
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
