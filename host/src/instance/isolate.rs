//! An isolate: an instance that takes messages, and is driven by whoever polls it.
//!
//! Its store has one owner, and is entered only when no earlier entry is under way. Wasmtime does
//! not check that with its async ABI off, so it holds here by construction.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use isolatch_core::unstable::contract::CONFIRM;
use isolatch_core::unstable::{Payload, RawError};
use isolatch_core::{Error, Result, bail, err};

use super::budget::Budget;
use super::code::{Allocation, Code};
use super::contract::{Arguments, Entry, Message};
use super::rewinding::{Rewinding, StartState};
use super::store::{Instance, Turn, enter};
use super::ticker::TICK;
use super::{Environment, IsolateState};
use crate::stats::Discard;

/// The id of the call to the init function. Others count up from it.
const INIT: u64 = 0;

/// A guest that has answered may be interrupted on its way out. It gets this many more slices.
const SLICES_TO_SETTLE: usize = 3;

pub enum Status {
    /// The guest has more to do, and the poller is woken when it can.
    Busy,
    /// The guest has returned, and there is no message for it.
    Idle,
    /// The guest is beyond use.
    Crashed(Error),
}

/// How far a call to a function has got.
pub enum Progress {
    Ended(Result<Payload>),
    /// The isolate now needs a task of its own.
    BecameWorker,
}

/// It is boxed, since every call moves it several times.
pub struct Isolate {
    phase: Phase,
    code: Arc<Code>,
    shared: Arc<IsolateState>,
    /// The function that must end before any call begins, until it has.
    initialising: Option<u32>,
    /// The call that waits for the next poll, or for the init function.
    pending_call: Option<Message>,
    calls: u64,
}

enum Phase {
    Idle(Box<Instance>),
    Running(Turn),
    Crashed(Error),
    Gone,
}

impl Isolate {
    pub fn new(
        code: &Arc<Code>,
        budget: Budget,
        allocation: Allocation,
        environment: Arc<dyn Environment>,
    ) -> Result<Box<Self>> {
        if code.has_snapshot() && code.start_state().is_none() {
            bail!(Invalid, "with `pool.snapshot`, an init function cannot call its own guest");
        }
        let allocation = if code.has_snapshot() { Allocation::Rewindable } else { allocation };
        let mut isolate = Self::uninitialised(code, budget, allocation, environment)?;
        isolate.initialise(isolate.first_function()).map(|()| isolate)
    }

    /// One in which no init function runs, as a command needs.
    pub fn uninitialised(
        code: &Arc<Code>,
        budget: Budget,
        allocation: Allocation,
        environment: Arc<dyn Environment>,
    ) -> Result<Box<Self>> {
        let mut instance = Instance::new(code, budget, allocation, Some(environment))?;
        let (shared, code) = (instance.data().shared.clone(), code.clone());
        let (initialising, pending_call, calls) = Default::default();
        let phase = Phase::Idle(instance);
        Ok(Box::new(Self { phase, code, shared, initialising, pending_call, calls }))
    }

    fn first_function(&self) -> Option<usize> {
        let functions = &self.code.functions;
        // A script's init function runs only into its snapshot, and a program has none.
        let init = functions.init.filter(|_| self.code.script.is_none());
        if self.code.has_snapshot() { functions.restored } else { init }
    }

    fn initialise(&mut self, function: Option<usize>) -> Result<()> {
        let Some(function) = function else { return Ok(()) };
        self.send(Message::Call(INIT, function, self.code.check(function, Payload::default())?));
        self.initialising = Some(function as u32);
        Ok(())
    }

    /// Runs the init function, and has all later isolates start from the state that it leaves.
    pub async fn take_snapshot(code: Arc<Code>, environment: Arc<dyn Environment>) -> Result<()> {
        let Some(rewinding) =
            code.rewinding.as_ref().filter(|it| it.is_snapshot && it.start.get().is_none())
        else {
            return Ok(());
        };
        let mut isolate =
            Self::uninitialised(&code, code.budget(), Allocation::Rewindable, environment)?;
        isolate.initialise(code.functions.init)?;
        let snapshot = isolate.prepare().await?.into_snapshot(rewinding).await?;
        let snapshot = snapshot.map_err(|why| {
            let init = code.functions.init.map_or("", |init| code.functions[init].name());
            err!(
                Load,
                "`pool.snapshot` cannot keep the state of guest `{}` after `{init}`: {why}",
                code.policy.guest
            )
        })?;
        drop(rewinding.start.set(Ok(snapshot)));
        Ok(())
    }

    /// Takes the state of one that has settled. The inner error says why that cannot be kept.
    pub(super) async fn into_snapshot(
        mut self: Box<Self>,
        rewinding: &Rewinding,
    ) -> Result<Result<StartState, String>> {
        let is_idle = self.is_idle();
        Ok(match std::mem::replace(&mut self.phase, Phase::Gone) {
            Phase::Idle(instance) if is_idle => instance.into_snapshot(rewinding).await,
            Phase::Crashed(error) => return Err(self.with_output(error)),
            _ if self.shared.is_worker() => {
                Err("it leaves a handle to one of its objects open".into())
            }
            _ => Err("it leaves a task running, or a call or a socket open".into()),
        })
    }

    /// Whether only a failure of the system could keep it from being rewound.
    pub fn can_be_rewound(&mut self) -> bool {
        let is_idle = self.is_idle();
        let Phase::Idle(instance) = &mut self.phase else { return false };
        is_idle && instance.check_rewind().is_ok()
    }

    /// Makes an isolate whose call has ended as good as a new one. After an error, it must be dropped.
    pub fn rewind(&mut self, now: Instant) -> Result<(), Discard> {
        let is_idle = self.is_idle();
        let instance = match &mut self.phase {
            Phase::Idle(instance) if is_idle => instance,
            Phase::Crashed(_) => return Err(Discard::Trap),
            _ => return Err(Discard::Unfinished),
        };
        instance.rewind(&self.code, now)?;
        if !Arc::ptr_eq(&self.shared, &instance.data().shared) {
            std::mem::replace(&mut self.shared, instance.data().shared.clone()).close();
        }
        self.calls = 0;
        self.initialise(self.first_function()).map_err(|_| Discard::Trap)
    }

    /// The most bytes that it keeps from earlier calls, for later ones.
    pub fn kept_memory(&self) -> usize {
        match &self.phase {
            Phase::Idle(instance) => instance.kept_memory(),
            _ => 0,
        }
    }

    /// Gives those back to the system. It must have just been rewound.
    pub fn release_memory(&mut self) -> Result<(), Discard> {
        match &mut self.phase {
            Phase::Idle(instance) => instance.release_memory(),
            _ => Ok(()),
        }
    }

    /// Whether it has used no more memory than `budget` allows.
    pub fn fits(&self, budget: &Budget) -> bool {
        self.shared.memory.load(Ordering::Relaxed) <= budget.memory
    }

    pub fn shared(&self) -> &Arc<IsolateState> {
        &self.shared
    }

    /// Sets what an idle isolate's next call may spend.
    #[inline(always)]
    pub fn allow(&mut self, budget: Budget) -> Result<()> {
        match &mut self.phase {
            Phase::Idle(instance) => instance.allow(budget),
            _ => Ok(()),
        }
    }

    /// Instantiates the guest and runs its init function, ahead of any call.
    pub async fn prepare(mut self: Box<Self>) -> Result<Box<Self>> {
        let Phase::Idle(instance) = &mut self.phase else { return Ok(self) };
        let deadline = instance.data().budget.start(Instant::now());
        let has_init = self.initialising.is_some();
        let ready = poll_fn(|cx| match self.poll(cx) {
            Status::Crashed(error) => Poll::Ready(Err(error)),
            Status::Idle if self.initialising.is_none() => Poll::Ready(Ok(())),
            // What is left is a task that the init function started, or the life of a worker.
            _ if has_init && self.initialising.is_none() || self.shared.is_worker() => {
                Poll::Ready(Ok(()))
            }
            _ => Poll::Pending,
        });
        let outcome = tokio::select! {
            biased;
            error = deadline.passed() => Err(error),
            outcome = ready => outcome,
        };
        match outcome {
            Ok(()) => {
                self.settle();
                Ok(self)
            }
            Err(error) => Err(self.with_output(error)),
        }
    }

    /// Gives a call to the function of this index to an isolate that is idle, or has yet to initialise.
    #[inline]
    pub fn call(&mut self, function: usize, arguments: Arguments) {
        self.calls += 1;
        if self.initialising.is_none() {
            self.shared.output.begin(&self.code.functions[function].name);
        }
        self.pending_call = Some(Message::Call(self.calls, function, arguments));
    }

    fn send(&self, call: Message) {
        if let Message::Call(_, function, _) = call {
            self.shared.output.begin(&self.code.functions[function].name);
        }
        match self.phase {
            Phase::Idle(_) => self.shared.mailbox.push(call),
            _ => drop(self.shared.mailbox.send(call)),
        }
    }

    /// Asks the guest to stop its latest function, and says whether it may have cleaning up to do.
    pub fn cancel(&mut self) -> bool {
        self.pending_call = None;
        self.shared.mailbox.withdraw(if self.initialising.is_some() { INIT } else { self.calls })
    }

    /// Runs the guest for about a slice. It must be called within the pool's runtime.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Status {
        let mut since = None;
        loop {
            self.step(cx);
            self.shared.waits.set_returned(matches!(self.phase, Phase::Idle(_)));
            if self.initialising.is_some()
                && let Some(outcome) = self.shared.mailbox.take_answer_to(INIT)
            {
                self.initialised(outcome);
            }
            if let Phase::Crashed(error) = &self.phase {
                return Status::Crashed(error.clone());
            }
            if !self.shared.begin_calls() {
                cx.waker().wake_by_ref();
                return Status::Busy;
            }
            if !matches!(self.phase, Phase::Idle(_)) {
                return Status::Busy;
            }
            // Only a worker, or a guest that awaits a reply, can be sent anything.
            if self.is_idle() || self.shared.mailbox.poll_inbox(cx).is_pending() {
                return Status::Idle;
            }
            // Each turn starts its slice afresh, so a chain of short ones would never yield.
            if since.get_or_insert_with(Instant::now).elapsed() > TICK {
                cx.waker().wake_by_ref();
                return Status::Busy;
            }
        }
    }

    /// The same, until its latest function has an outcome.
    #[inline(always)]
    pub fn poll_function(&mut self, cx: &mut Context<'_>) -> Poll<Progress> {
        let status = self.poll(cx);
        let IsolateState { mailbox, outbox, .. } = &*self.shared;
        if self.shared.has_moved() {
            return Poll::Pending;
        }
        if self.shared.is_worker() {
            return Poll::Ready(Progress::BecameWorker);
        }
        // An item that the guest took from a channel would go back in, if this ended with the isolate.
        if matches!(status, Status::Busy) && outbox.has_queued(CONFIRM) {
            return Poll::Pending;
        }
        Poll::Ready(Progress::Ended(match (mailbox.take_answer_to(self.calls), status) {
            (Some(outcome), _) => outcome,
            (None, Status::Crashed(error)) => Err(error),
            (None, Status::Idle) if outbox.is_empty() => Err(unanswered()),
            (None, _) => return Poll::Pending,
        }))
    }

    /// Like [`poll`](Self::poll), with a call for which nobody needs waking.
    #[inline]
    pub fn poll_with(&mut self, call: Message, cx: &mut Context<'_>) -> Status {
        if matches!(self.phase, Phase::Idle(_)) && self.shared.mailbox.is_settled() {
            self.pending_call = Some(call);
        } else {
            self.shared.mailbox.push(call);
        }
        self.poll(cx)
    }

    #[inline(always)]
    fn step(&mut self, cx: &mut Context<'_>) {
        let mut turn = match std::mem::replace(&mut self.phase, Phase::Gone) {
            Phase::Idle(instance) => match self.entry() {
                None if instance.has_started() => return self.phase = Phase::Idle(instance),
                entry => instance.turn(entry, &self.code),
            },
            Phase::Running(turn) => turn,
            over => return self.phase = over,
        };
        self.phase = match enter(&self.code, turn.as_mut(), cx) {
            Poll::Pending => Phase::Running(turn),
            Poll::Ready(Ok(instance)) => Phase::Idle(instance),
            Poll::Ready(Err(error)) => Phase::Crashed(self.during_init(error)),
        };
    }

    /// A call that finds the guest idle does not go through its inbox.
    #[inline]
    fn entry(&mut self) -> Option<Entry> {
        let pending = self.pending_call.as_ref().filter(|_| self.initialising.is_none());
        let Some(id) = pending.and_then(Message::call) else { return self.shared.mailbox.entry() };
        self.shared.mailbox.begin_serving(id);
        self.pending_call.take().map(|call| Entry::Call(id, call))
    }

    fn initialised(&mut self, outcome: Result<Payload>) {
        if let Err(error) = outcome {
            return self.phase = Phase::Crashed(self.during_init(error));
        }
        self.initialising = None;
        if let Some(call) = self.pending_call.take() {
            self.send(call);
        }
    }

    fn during_init(&self, error: Error) -> Error {
        match self.initialising {
            Some(init) => self.code.locate(error, self.code.functions[init as usize].name()),
            None => error,
        }
    }

    /// Lets a guest that has answered return, and says whether it left nothing running.
    pub fn settle(&mut self) -> bool {
        for _ in 0..SLICES_TO_SETTLE {
            if matches!(self.phase, Phase::Running(_)) {
                self.poll(&mut Context::from_waker(Waker::noop()));
            }
        }
        self.is_idle()
    }

    /// Whether the guest has returned, with no call open either way, and is nobody's worker.
    pub fn is_idle(&self) -> bool {
        matches!(self.phase, Phase::Idle(_)) && self.shared.is_settled() && !self.shared.is_worker()
    }

    /// How many functions it has been asked to run, which is also the id of the latest call.
    pub fn calls(&self) -> u64 {
        self.calls
    }

    /// Attaches the end of what the guest printed, unless a guest further in has left its own.
    pub fn with_output(&self, mut error: Error) -> Error {
        if error.output().is_empty() {
            error.details().output = self.shared.output.tail();
        }
        error
    }
}

/// For a guest that has returned, and has nothing left that could make it answer.
pub fn unanswered() -> Error {
    err!(Trap, "the guest returned without an answer")
}

impl Drop for Isolate {
    fn drop(&mut self) {
        // Whoever hears of its end finds its memory free.
        self.phase = Phase::Gone;
        self.shared.close();
    }
}
