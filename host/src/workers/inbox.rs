//! The calls to one worker, from when they are made until they are answered.
//!
//! Lock order is this, and then the mailbox. No call is dropped or answered under either lock.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use isolatch_core::node::Exit;
use isolatch_core::unstable::events::Audience;
use parking_lot::Mutex;

use crate::instance::{Invocation, IsolateState, Message};
use crate::limits::Deadline;
use crate::pool::reply::{self, ReplyReceiver, ReplySender};

/// Far above the ids of an isolate's functions, which share its mailbox.
const FIRST_ID: u64 = 1 << 62;

#[derive(Default)]
pub struct Inbox(Mutex<Calls>);

#[derive(Default)]
struct Calls {
    /// Those that are in the mailbox, or have been taken from it.
    open: BTreeMap<u64, (Open, Deadline)>,
    deadlines: BTreeSet<(Instant, u64)>,
    /// Those that wait for room. Each is its caller's to drop, and its clock has not started.
    waiting: BTreeMap<u64, (Open, Duration, Box<Invocation>)>,
    /// Those that came between the isolate's end and this inbox's, with which they are dropped.
    refused: Vec<Message>,
    made: u64,
    ended: Option<Exit>,
}

pub struct Open {
    pub id: u64,
    pub caller: ReplySender,
    /// Whether it is the function that the worker began with.
    pub is_function: bool,
}

impl Calls {
    fn open(&mut self, call: Open, deadline: Deadline) {
        self.deadlines.insert((deadline.at, call.id));
        self.open.insert(call.id, (call, deadline));
    }

    fn admit(&mut self, isolate: &IsolateState) {
        while !self.waiting.is_empty()
            && isolate.mailbox.load().queued < isolate.limits().inbox
            && let Some((id, (call, timeout, mut invocation))) = self.waiting.pop_first()
        {
            self.open(call, *invocation.deadline.insert(Deadline::after(Instant::now(), timeout)));
            self.refused.extend(isolate.mailbox.send(Message::Invoke(id, invocation)));
        }
    }

    fn remove(&mut self, id: u64) -> Option<(Open, Deadline)> {
        let (call, deadline) = self.open.remove(&id)?;
        self.deadlines.remove(&(deadline.at, id));
        // A tree keeps its last node when it is emptied, and most workers are idle.
        if self.open.is_empty() && self.waiting.is_empty() {
            (self.open, self.deadlines, self.waiting) = Default::default();
        }
        Some((call, deadline))
    }
}

impl Inbox {
    /// The id for a call that need not come through here, because none is ahead of it.
    pub fn id_if_empty(&self) -> Option<u64> {
        let mut calls = self.0.lock();
        calls.made += 1;
        (calls.open.is_empty() && calls.waiting.is_empty()).then_some(FIRST_ID + calls.made)
    }

    /// Awaits a call that the isolate is already running.
    pub fn expect(&self, id: u64, deadline: Deadline, is_function: bool) -> ReplyReceiver {
        let (caller, reply) = reply::channel();
        self.0.lock().open(Open { id, caller, is_function }, deadline);
        reply
    }

    /// Puts back a call that was overdue, with a later deadline.
    pub fn reopen(&self, call: Open, deadline: Deadline) {
        self.0.lock().open(call, deadline);
    }

    pub fn send(
        &self,
        isolate: &IsolateState,
        invocation: Box<Invocation>,
        timeout: Duration,
        audience: Option<Audience>,
    ) -> Result<(u64, ReplyReceiver), Exit> {
        let mut calls = self.0.lock();
        if let Some(exit) = &calls.ended {
            return Err(exit.clone());
        }
        calls.made += 1;
        let (id, (caller, reply)) = (FIRST_ID + calls.made, reply::channel());
        if let Some(audience) = audience {
            isolate.relay_events(id, audience);
        }
        calls.waiting.insert(id, (Open { id, caller, is_function: false }, timeout, invocation));
        calls.admit(isolate);
        Ok((id, reply))
    }

    /// Lets in the calls that there is now room for.
    pub fn admit(&self, isolate: &IsolateState) {
        self.0.lock().admit(isolate);
    }

    pub fn take(&self, id: u64) -> Option<Open> {
        self.0.lock().remove(id).map(|(call, _)| call)
    }

    pub fn cancel(&self, isolate: &IsolateState, id: u64) {
        let mut calls = self.0.lock();
        let (_waiting, open) = (calls.waiting.remove(&id), calls.remove(id));
        drop(calls);
        isolate.relays.end(id);
        if open.is_some() {
            isolate.mailbox.withdraw(id);
        }
    }

    /// Takes a call whose time is up.
    pub fn overdue(&self, now: Instant) -> Option<(Open, Deadline)> {
        let mut calls = self.0.lock();
        let &(_, id) = calls.deadlines.first().filter(|(at, _)| *at <= now)?;
        calls.remove(id)
    }

    /// `None` if no call is open.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.0.lock().deadlines.first().map(|&(at, _)| at)
    }

    pub fn waiting(&self) -> usize {
        self.0.lock().waiting.len()
    }

    /// Refuses all further calls, and gives those that are left.
    pub fn close(&self, exit: Exit) -> Vec<Open> {
        let closed = Calls { ended: Some(exit), ..Calls::default() };
        let calls = std::mem::replace(&mut *self.0.lock(), closed);
        let Calls { open, waiting, .. } = calls;
        open.into_values()
            .map(|(call, _)| call)
            .chain(waiting.into_values().map(|(call, ..)| call))
            .collect()
    }
}
