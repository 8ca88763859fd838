//! The messages to one isolate, and its answers.
//!
//! A message can hold the last handle to an object, whose release is a message too. So none is ever
//! dropped under the lock.

use std::collections::{BTreeSet, VecDeque};
use std::future::poll_fn;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Waker};

use isolatch_core::Result;
use isolatch_core::unstable::{Method, Payload};
use parking_lot::{Mutex, MutexGuard};

use crate::limits::Deadline;
use crate::{wasi, wit};

pub enum Message {
    /// With the index of a function.
    Call(u64, usize, Arguments),
    Invoke(u64, Box<Invocation>),
    Cancel(u64),
    Reply(u64, Result<Payload>),
    Release(u64),
}

pub enum Entry {
    Call(u64, Message),
    /// The first message is of another kind, which the guest must take itself.
    Inbox,
}

/// Those of a call to a function, which have passed the checks that need no instance.
pub enum Arguments {
    Contract(Payload),
    /// For a component that does not speak the contract.
    Foreign(Box<wit::Arguments>),
    /// Asks such a component for a handle to its isolate.
    Isolate,
    Command(Box<wasi::Launch>),
    #[cfg(feature = "http")]
    Http(Box<wasi::Exchange>),
}

impl Arguments {
    pub fn size(&self) -> usize {
        match self {
            Self::Contract(arguments) => arguments.size(),
            Self::Foreign(arguments) => arguments.size(),
            _ => 0,
        }
    }

    /// Whether the call is the only one that its instance may serve.
    pub fn needs_own_instance(&self) -> bool {
        !matches!(self, Self::Contract(_) | Self::Foreign(_))
    }
}

/// A call to one of the guest's objects.
pub struct Invocation {
    pub object: u64,
    pub method: Method,
    pub arguments: Payload,
    /// Set when its clock starts.
    pub deadline: Option<Deadline>,
}

impl Message {
    /// Its id, if it asks for an answer.
    pub fn call(&self) -> Option<u64> {
        match self {
            Self::Call(id, ..) | Self::Invoke(id, _) => Some(*id),
            _ => None,
        }
    }

    /// The bytes that it carries.
    pub fn size(&self) -> usize {
        match self {
            Self::Call(.., arguments) => arguments.size(),
            Self::Invoke(_, invocation) => invocation.arguments.size(),
            Self::Reply(_, Ok(payload)) => payload.size(),
            _ => 0,
        }
    }
}

pub struct Mailbox {
    /// Whether the guest can be interrupted, and answers each cancelled call once that has stopped.
    confirms_stops: bool,
    messages: Mutex<Messages>,
    /// Whether a message waits or a call is being served. Each call asks several times.
    is_busy: AtomicBool,
}

/// Keeps [`Mailbox::is_busy`] true to the messages.
struct Locked<'a>(MutexGuard<'a, Messages>, &'a AtomicBool);

impl Deref for Locked<'_> {
    type Target = Messages;

    fn deref(&self) -> &Messages {
        &self.0
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut Messages {
        &mut self.0
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        self.1.store(!self.inbox.is_empty() || !self.serving.is_empty(), Ordering::Release);
    }
}

#[derive(Default)]
struct Messages {
    inbox: VecDeque<Message>,
    /// How many of those are calls, and how many are releases.
    queued: usize,
    releases: usize,
    /// Whoever waits for the inbox.
    reader: Option<Waker>,
    /// Calls that the guest has taken and not answered.
    serving: BTreeSet<u64>,
    /// Cancelled calls that such a guest has not answered.
    stopping: BTreeSet<u64>,
    answers: VecDeque<(u64, Result<Payload>)>,
    /// The guest's objects that have not been released.
    objects: BTreeSet<u64>,
    /// How often the guest has looked at its inbox, and how many waits on it are under way.
    looks: u64,
    listeners: usize,
    /// Whether the guest has said that it rests, and has taken no message since.
    resting: bool,
    closed: bool,
}

/// How full a mailbox is.
pub struct Load {
    pub queued: usize,
    pub serving: usize,
    pub objects: usize,
}

impl Messages {
    #[inline]
    fn push(&mut self, message: Message) {
        self.queued += usize::from(message.call().is_some());
        self.releases += usize::from(matches!(message, Message::Release(_)));
        self.inbox.push_back(message);
    }

    fn begin_serving(&mut self, id: u64) {
        self.looks += 1;
        self.resting = false;
        self.serving.insert(id);
    }

    #[inline]
    fn remove(&mut self, position: usize) -> Option<Message> {
        let message = self.inbox.remove(position)?;
        self.queued -= usize::from(message.call().is_some());
        self.releases -= usize::from(matches!(message, Message::Release(_)));
        Some(message)
    }
}

/// Gives the message back if the mailbox is closed.
fn send(mut state: Locked<'_>, message: Message) -> Option<Message> {
    if state.closed {
        return Some(message);
    }
    state.push(message);
    let reader = state.reader.take();
    drop(state);
    reader.into_iter().for_each(Waker::wake);
    None
}

impl Mailbox {
    pub fn new(confirms_stops: bool) -> Self {
        Self { confirms_stops, messages: Mutex::default(), is_busy: AtomicBool::new(false) }
    }

    fn lock(&self) -> Locked<'_> {
        Locked(self.messages.lock(), &self.is_busy)
    }

    /// Gives the message back if the isolate is gone.
    pub fn send(&self, message: Message) -> Option<Message> {
        send(self.lock(), message)
    }

    /// Sends a message without waking the reader. It is for the isolate's owner, who polls next.
    #[inline]
    pub fn push(&self, message: Message) {
        self.lock().push(message);
    }

    pub fn take(&self) -> Option<Message> {
        let mut state = self.lock();
        state.looks += 1;
        let message = state.remove(0)?;
        state.resting = false;
        state.serving.extend(message.call());
        Some(message)
    }

    /// What to enter the guest with, if there is any message.
    #[inline]
    pub fn entry(&self) -> Option<Entry> {
        let mut state = self.lock();
        let Some(id) = state.inbox.front()?.call() else { return Some(Entry::Inbox) };
        state.begin_serving(id);
        state.remove(0).map(|call| Entry::Call(id, call))
    }

    /// Notes that the guest is entered with a call that was never in its inbox.
    pub fn begin_serving(&self, id: u64) {
        self.lock().begin_serving(id);
    }

    /// Ready if there is a message.
    pub fn poll_inbox(&self, cx: &Context<'_>) -> Poll<()> {
        let mut state = self.lock();
        if !state.inbox.is_empty() {
            return Poll::Ready(());
        }
        if !state.reader.as_ref().is_some_and(|reader| reader.will_wake(cx.waker())) {
            state.reader = Some(cx.waker().clone());
        }
        Poll::Pending
    }

    /// The guest's own wait for a message.
    pub async fn listen(&self) {
        struct Listener<'a>(&'a Mailbox);

        impl Drop for Listener<'_> {
            fn drop(&mut self) {
                let mut state = self.0.lock();
                state.listeners -= 1;
                state.looks += 1;
            }
        }

        self.lock().listeners += 1;
        let _listener = Listener(self);
        poll_fn(|cx| self.poll_inbox(cx)).await;
    }

    /// A number that changes when the guest looks at its inbox, or `None` while it waits on it.
    pub fn looks(&self) -> Option<u64> {
        let state = self.lock();
        (state.listeners == 0).then_some(state.looks)
    }

    pub fn set_resting(&self, resting: bool) {
        self.lock().resting = resting;
    }

    /// Whether the guest stays inside `run` only for work that does not keep a worker alive.
    pub fn is_resting(&self) -> bool {
        let state = self.lock();
        state.resting && state.inbox.is_empty() && state.serving.is_empty()
    }

    /// Takes a call back, and says whether the guest had begun it and must be told.
    pub fn withdraw(&self, id: u64) -> bool {
        let mut state = self.lock();
        if state.serving.remove(&id) {
            state.stopping.extend(self.confirms_stops.then_some(id));
            send(state, Message::Cancel(id));
            return true;
        }
        drop(state);
        self.extract(|message| message.call() == Some(id));
        false
    }

    /// Whether the guest is being interrupted for this call.
    pub fn is_stopping(&self, id: u64) -> bool {
        self.lock().stopping.contains(&id)
    }

    pub fn is_stopping_any(&self) -> bool {
        !self.lock().stopping.is_empty()
    }

    pub fn extract(&self, which: impl Fn(&Message) -> bool) -> Option<Message> {
        let mut state = self.lock();
        let position = state.inbox.iter().position(which)?;
        state.remove(position)
    }

    /// Takes the guest's answer to a call. One that is not awaited is dropped.
    #[inline]
    pub fn answer(&self, id: u64, outcome: Result<Payload>) {
        let mut state = self.lock();
        if state.serving.remove(&id) {
            state.answers.push_back((id, outcome));
        } else {
            state.stopping.remove(&id);
        }
    }

    pub fn take_answer(&self) -> Option<(u64, Result<Payload>)> {
        self.lock().answers.pop_front()
    }

    #[inline]
    pub fn take_answer_to(&self, id: u64) -> Option<Result<Payload>> {
        let mut state = self.lock();
        let position = state.answers.iter().position(|(to, _)| *to == id)?;
        state.answers.remove(position).map(|(_, outcome)| outcome)
    }

    /// The calls that the guest has begun and not answered. They are still known once it is gone.
    pub fn serving(&self) -> BTreeSet<u64> {
        self.lock().serving.clone()
    }

    /// Notes an object that the guest has sent out. Gives how many it has out, and how many
    /// releases it has yet to read.
    pub fn offer(&self, object: u64) -> (usize, usize) {
        let mut state = self.lock();
        state.objects.insert(object);
        (state.objects.len(), state.releases)
    }

    /// Whether the guest is there, and has been told to drop this object.
    pub fn has_released(&self, object: u64) -> bool {
        let state = self.lock();
        !state.closed && !state.objects.contains(&object)
    }

    /// Tells the guest, once, that it can drop an object.
    pub fn release(&self, object: u64) {
        let mut state = self.lock();
        if state.objects.remove(&object) {
            send(state, Message::Release(object));
        }
    }

    pub fn release_all(&self) {
        let objects = self.lock().objects.clone();
        objects.into_iter().for_each(|object| self.release(object));
    }

    pub fn load(&self) -> Load {
        let state = self.lock();
        Load { queued: state.queued, serving: state.serving.len(), objects: state.objects.len() }
    }

    /// Whether there is no message, and no object through which one could come.
    pub fn is_unreachable(&self) -> bool {
        let state = self.lock();
        state.inbox.is_empty() && state.objects.is_empty()
    }

    pub fn is_settled(&self) -> bool {
        !self.is_busy.load(Ordering::Acquire)
    }

    pub fn close(&self) {
        let mut state = self.lock();
        let answered = state.answers.iter().map(|(id, _)| *id).collect::<Vec<_>>();
        let mut serving = std::mem::take(&mut state.serving);
        serving.extend(answered);
        let closed =
            Messages { serving, closed: true, listeners: state.listeners, ..Messages::default() };
        let _unread = std::mem::replace(&mut *state, closed);
        drop(state);
    }
}
