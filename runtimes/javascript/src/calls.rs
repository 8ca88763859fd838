//! The calls that this isolate serves and makes, its timers, and what a cancellation does to those.
//!
//! No JavaScript may run while the state is borrowed, since QuickJS's interrupt handler uses it too.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering};

use rquickjs::Function;

use crate::contract::wasi::clocks::monotonic_clock;
use crate::contract::wasi::io::poll;
use crate::engine::Value;
use crate::types::{self, Message, Outcome};
use crate::{errors, host};

/// The host sets this, about once a millisecond, while a call that it has cancelled is unanswered.
pub static INTERRUPT: AtomicBool = AtomicBool::new(false);

thread_local! {
    static STATE: RefCell<State> = RefCell::default();
}

#[derive(Default)]
pub struct State {
    pub serving: BTreeMap<u64, Call>,
    /// The call whose function, timer or reply began what runs now.
    pub current: u64,
    /// Whether all that runs now is to be stopped.
    pub is_stopping: bool,
    /// Messages that have been received, and wait for their turn.
    pub messages: VecDeque<Message>,
    pub awaited: BTreeMap<u64, Awaited>,
    /// By when they are due, and their numbers.
    pub timers: BTreeMap<(u64, u32), Timer>,
    /// When the timer of each number is due.
    due: BTreeMap<u32, u64>,
    /// The script's objects to which there are handles.
    pub objects: BTreeMap<u64, Value>,
    pub objects_made: u64,
    /// Each rejected promise that has no handler, with its reason.
    pub rejections: Vec<(Value, Value)>,
    pub is_program: bool,
    pub exit_status: Option<u8>,
}

#[derive(Default)]
pub struct Call {
    /// What its function has returned, which may be a promise.
    pub result: Option<Value>,
    /// Whether it is a script's top level, which is over only once nothing is left to do.
    pub is_top_level: bool,
    /// Where its printed output goes, if not to the guest's.
    pub output: Option<types::Handle>,
}

/// A call that the script has made.
pub struct Awaited {
    pub owner: u64,
    pub resolve: Function<'static>,
    pub reject: Function<'static>,
}

pub struct Timer {
    pub owner: u64,
    pub callback: Function<'static>,
}

pub fn with<T>(change: impl FnOnce(&mut State) -> T) -> T {
    STATE.with_borrow_mut(change)
}

impl State {
    pub fn has_work(&self) -> bool {
        !self.messages.is_empty() || !self.awaited.is_empty() || !self.timers.is_empty()
    }

    pub fn set_timer(&mut self, number: u32, delay: u64, callback: Function<'static>) {
        self.clear_timer(number);
        let due = monotonic_clock::now().saturating_add(delay);
        self.due.insert(number, due);
        self.timers.insert((due, number), Timer { owner: self.current, callback });
    }

    pub fn clear_timer(&mut self, number: u32) -> Option<Timer> {
        self.timers.remove(&(self.due.remove(&number)?, number))
    }

    /// Waits until there have been messages, or the time has come.
    pub fn wait(&mut self, until: Option<u64>) {
        match until.map(|until| until.saturating_sub(monotonic_clock::now())) {
            None => host::inbox().block(),
            Some(0) => {}
            Some(delay) => {
                _ = poll::poll(&[&host::inbox(), &monotonic_clock::subscribe_duration(delay)])
            }
        }
        self.receive();
    }

    pub fn receive(&mut self) {
        for message in host::receive() {
            match message {
                Message::Cancel(id) if id == self.current && self.serving.contains_key(&id) => {
                    self.is_stopping = true;
                }
                Message::Cancel(id) => self.drop_call(id),
                other => self.messages.push_back(other),
            }
        }
    }

    /// Ends all that a cancelled call waits for, and tells the host that it has stopped.
    pub fn drop_call(&mut self, id: u64) {
        self.serving.remove(&id);
        self.messages.retain(|message| match message {
            Message::Call(call) => call.id != id,
            Message::Invoke(call) => call.id != id,
            _ => true,
        });
        for ((_, number), _) in self.timers.extract_if(.., |_, timer| timer.owner == id) {
            self.due.remove(&number);
        }
        self.awaited
            .extract_if(.., |_, it| it.owner == id)
            .for_each(|(call, _)| host::cancel(call));
        host::reply(id, Err(errors::plain("cancelled", "the call was cancelled")));
    }

    pub fn start(
        &self,
        target: &types::Handle,
        method: &str,
        arguments: types::Payload,
    ) -> Result<u64, types::Error> {
        let limits = types::Limits { timeout_nanoseconds: None, memory: None, fuel: None };
        let place = types::Place { call: self.current, scope: 0 };
        host::start(target, &signature(method), arguments, limits, Some(place))
    }

    /// Waits for a call that the runtime has made, with no JavaScript running meanwhile. Gives `None`
    /// if the current call is cancelled first.
    pub fn finish(&mut self, id: u64) -> Option<Outcome> {
        while !self.is_stopping {
            let is_reply = |it: &Message| matches!(it, Message::Reply((to, _)) if *to == id);
            match self.messages.iter().position(is_reply).and_then(|at| self.messages.remove(at)) {
                Some(Message::Reply((_, outcome))) => return Some(outcome),
                _ => self.wait(None),
            }
        }
        host::cancel(id);
        None
    }
}

pub fn signature(name: &str) -> types::Signature {
    types::Signature { name: name.to_owned(), text: String::new(), identity: None }
}

/// QuickJS asks this every few thousand steps. If so, it throws what no `catch` can take.
pub fn must_stop() -> bool {
    // SAFETY: it is a valid `bool`. The host changes it unseen, but only while no guest code runs.
    let is_interrupted = unsafe { INTERRUPT.as_ptr().read_volatile() };
    with(|state| {
        if is_interrupted {
            INTERRUPT.store(false, Ordering::Relaxed);
            state.receive();
        }
        state.is_stopping
    })
}

pub fn note_rejection(promise: Value, reason: Value, is_handled: bool) {
    with(|State { rejections: all, .. }| {
        if is_handled {
            all.iter().rposition(|(other, _)| *other == promise).map(|at| all.remove(at));
        } else {
            all.push((promise, reason));
        }
    });
}
