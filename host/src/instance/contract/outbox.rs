//! The calls that a guest has made, until it has read their replies.
//!
//! A call that a guest makes does not start at once. It is queued here, and starts when the guest next
//! awaits, returns or is interrupted. So the callee's code never runs on the guest's stack. A host
//! object's does not even run on its thread.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use isolatch_core::unstable::events::Audience;
use isolatch_core::unstable::{
    Method, Payload, RawHandle, Reply, Request, log_unreceived, start_call,
};
use isolatch_core::{Handle, Result, bail, err};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::mailbox::Message;
use crate::config::{Limits, show_size};
use crate::instance::IsolateState;
use crate::instance::methods::MethodQueue;
use crate::instance::ticker::TICK;
use crate::limits;
use crate::threads::spawn;

/// A call that has yet to begin.
pub struct Outgoing {
    pub target: Handle,
    pub method: Method,
    pub request: Request,
}

#[derive(Default)]
pub struct Outbox {
    calls: Mutex<Calls>,
    any_queued: AtomicBool,
    /// Most isolates never make a call, and are spared the lock.
    ever_queued: AtomicBool,
    /// Made for its first call.
    pub methods: OnceLock<Arc<MethodQueue>>,
}

#[derive(Default)]
struct Calls {
    awaited: BTreeMap<u64, Awaited>,
    /// The latest id that was given out, and the latest that has begun.
    queued: u64,
    begun: u64,
    /// The sum of the weights.
    weight: u64,
}

struct Awaited {
    name: String,
    /// The bytes of its arguments, and then of its reply.
    weight: u64,
    stage: Stage,
}

enum Stage {
    Queued(Box<Outgoing>),
    Begun { _task: Option<AbortOnDropHandle<()>> },
    Answered,
}

impl Outbox {
    /// Gives the id that the call's reply will have.
    pub fn push(&self, call: Outgoing, limits: &Limits) -> Result<u64> {
        let weight = call.request.arguments.size() as u64;
        let mut calls = self.calls.lock();
        if calls.awaited.len() >= limits.handles {
            bail!(Limit, "the guest awaits more calls than `limits.handles` of {}", limits.handles);
        }
        check_weight(calls.weight + weight, limits)?;
        calls.queued += 1;
        calls.weight += weight;
        let (id, name) = (calls.queued, call.method.name.to_string());
        calls.awaited.insert(id, Awaited { name, weight, stage: Stage::Queued(Box::new(call)) });
        self.any_queued.store(true, Ordering::Relaxed);
        self.ever_queued.store(true, Ordering::SeqCst);
        Ok(id)
    }

    fn next_queued(&self) -> Option<(u64, Box<Outgoing>)> {
        let calls = &mut *self.calls.lock();
        let (&id, call) = calls.awaited.range_mut(calls.begun + 1..).next()?;
        calls.begun = id;
        match std::mem::replace(&mut call.stage, Stage::Begun { _task: None }) {
            Stage::Queued(call) => Some((id, call)),
            _ => None,
        }
    }

    /// Forgets a call that is cancelled, or whose reply the guest has read. Says whether that had come.
    pub fn remove(&self, id: u64) -> bool {
        let mut calls = self.calls.lock();
        let call = calls.awaited.remove(&id).inspect(|call| calls.weight -= call.weight);
        // Its arguments may hold the last handle to an object.
        drop(calls);
        matches!(call, Some(Awaited { stage: Stage::Answered, .. }))
    }

    /// The names of what the guest waits for, oldest first.
    pub fn waits_on(&self, most: usize) -> Vec<String> {
        self.calls.lock().awaited.values().take(most).map(|call| call.name.clone()).collect()
    }

    /// Whether a call to a method of this name has yet to begin.
    pub fn has_queued(&self, method: &str) -> bool {
        self.any_queued.load(Ordering::Relaxed) && {
            let calls = self.calls.lock();
            calls.awaited.range(calls.begun + 1..).any(|(_, call)| call.name == method)
        }
    }

    pub fn is_empty(&self) -> bool {
        !self.ever_queued.load(Ordering::SeqCst) || self.calls.lock().awaited.is_empty()
    }

    pub fn close(&self) {
        let _calls = std::mem::take(&mut *self.calls.lock());
    }
}

fn check_weight(weight: u64, limits: &Limits) -> Result<()> {
    if weight <= limits.memory.max(limits.payload) {
        return Ok(());
    }
    let limit = show_size(limits.memory);
    Err(err!(Limit, "the guest's unfinished calls carry more than `limits.memory` of {limit}"))
}

impl IsolateState {
    /// Begins the calls that the guest has queued, for about a tick, and says whether that was all of
    /// them. It must be called within the pool's runtime.
    pub fn begin_calls(self: &Arc<Self>) -> bool {
        if !self.outbox.any_queued.load(Ordering::Relaxed) {
            return true;
        }
        let since = Instant::now();
        while since.elapsed() < TICK {
            let Some((id, call)) = self.outbox.next_queued() else {
                self.outbox.any_queued.store(false, Ordering::Relaxed);
                return true;
            };
            let Outgoing { target, method, request } = *call;
            let audience = request.context.audience.clone();
            let start = || start_call(target.object().clone(), &method, request);
            let mut reply = match Audience::over(audience.as_ref(), start) {
                Reply::Ready(outcome) => {
                    self.deliver(id, outcome);
                    continue;
                }
                Reply::Later(reply) => reply,
            };
            // A call takes its place in line at its first poll, and tasks have no order.
            if let Poll::Ready(outcome) =
                reply.as_mut().poll(&mut Context::from_waker(Waker::noop()))
            {
                self.deliver(id, outcome);
                continue;
            }
            let isolate = self.clone();
            let task = spawn(&tokio::runtime::Handle::current(), async move {
                let outcome = reply.await;
                isolate.deliver(id, outcome);
            });
            let mut calls = self.outbox.calls.lock();
            if let Some(Awaited { stage: Stage::Begun { _task: slot }, .. }) =
                calls.awaited.get_mut(&id)
            {
                *slot = Some(task);
            }
        }
        false
    }

    fn deliver(&self, id: u64, outcome: Result<Payload>) {
        let limits = self.limits();
        let mut outcome =
            outcome.and_then(|reply| limits::check(&reply, "a reply", limits).map(|()| reply));
        let mut _refused = None;
        let calls = &mut *self.outbox.calls.lock();
        let Some(call) = calls.awaited.get_mut(&id) else { return };
        calls.weight -= call.weight;
        if let Err(error) =
            check_weight(calls.weight + limits::outcome_size(&mut outcome) as u64, limits)
        {
            _refused = Some(std::mem::replace(&mut outcome, Err(error)));
        }
        (call.weight, call.stage) = (limits::outcome_size(&mut outcome) as u64, Stage::Answered);
        calls.weight += call.weight;
        self.mailbox.send(Message::Reply(id, outcome));
    }

    /// Drops a message that the guest has ignored, unless it is a call.
    pub fn drop_message(&self) {
        if let Some(Message::Reply(id, _)) =
            self.mailbox.extract(|message| message.call().is_none())
        {
            self.outbox.remove(id);
        }
    }

    /// Cancels a call that the guest made, and drops its reply if that has come.
    pub fn cancel_call(&self, id: u64) {
        if self.outbox.remove(id)
            && let Some(Message::Reply(_, Err(error))) = self
                .mailbox
                .extract(|message| matches!(message, Message::Reply(to, _) if *to == id))
        {
            log_unreceived(&error);
        }
    }
}
