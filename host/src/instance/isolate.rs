//! An isolate: an instance that takes messages, and is driven by whoever polls it.
//!
//! Its store has one owner, and is entered only when no earlier entry is under way. Wasmtime does
//! not check that with its async ABI off, so it holds here by construction.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use isolatch_core::unstable::contract::CONFIRM;
use isolatch_core::unstable::{Payload, RawError};
use isolatch_core::{Error, Result, err};

use super::budget::Budget;
use super::code::{Allocation, Code};
use super::contract::{Arguments, Message};
use super::store::{Instance, Turn, enter};
use super::ticker::TICK;
use super::{Environment, IsolateState};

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

pub struct Isolate {
    phase: Phase,
    code: Arc<Code>,
    shared: Arc<IsolateState>,
    initialising: bool,
    /// The call that waits for the init function. Boxed, since an isolate is moved in every call.
    pending_call: Option<Box<(usize, Arguments)>>,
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
    ) -> Result<Self> {
        let mut instance = Instance::new(code, budget, allocation, Some(environment))?;
        let shared = instance.data().shared.clone();
        let initialising = code.functions.init.is_some();
        let isolate = Self {
            phase: Phase::Idle(instance),
            code: code.clone(),
            shared,
            initialising,
            pending_call: None,
            calls: 0,
        };
        if let Some(function) = code.functions.init {
            isolate.send(INIT, (function, Arguments::Contract(Payload::default())));
        }
        Ok(isolate)
    }

    pub fn shared(&self) -> &Arc<IsolateState> {
        &self.shared
    }

    /// Sets what an idle isolate's next call may spend.
    pub fn allow(&mut self, budget: Budget) -> Result<()> {
        match &mut self.phase {
            Phase::Idle(instance) => instance.allow(budget),
            _ => Ok(()),
        }
    }

    /// Instantiates the guest and runs its init function, ahead of any call.
    pub async fn prepare(mut self) -> Result<Self> {
        let Phase::Idle(instance) = &mut self.phase else { return Ok(self) };
        let deadline = instance.data().budget.start(Instant::now());
        let has_init = self.initialising;
        let ready = poll_fn(|cx| match self.poll(cx) {
            Status::Crashed(error) => Poll::Ready(Err(error)),
            Status::Idle if !self.initialising => Poll::Ready(Ok(())),
            // What is left is a task that the init function started, or the life of a worker.
            _ if has_init && !self.initialising || self.shared.is_worker() => Poll::Ready(Ok(())),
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

    /// Sends a call to the function of this index.
    pub fn call(&mut self, call: (usize, Arguments)) {
        self.calls += 1;
        if self.initialising {
            self.pending_call = Some(Box::new(call));
        } else {
            self.send(self.calls, call);
        }
    }

    fn send(&self, id: u64, (function, arguments): (usize, Arguments)) {
        self.shared.output.begin(&self.code.functions[function].name);
        let call = Message::Call(id, function, arguments);
        match self.phase {
            Phase::Idle(_) => self.shared.mailbox.push(call),
            _ => drop(self.shared.mailbox.send(call)),
        }
    }

    /// Asks the guest to stop its latest function, and says whether it may have cleaning up to do.
    pub fn cancel(&mut self) -> bool {
        self.pending_call = None;
        self.shared.mailbox.withdraw(if self.initialising { INIT } else { self.calls })
    }

    /// Runs the guest for about a slice. It must be called within the pool's runtime.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Status {
        let mut since = None;
        loop {
            self.step(cx);
            self.shared.waits.set_returned(matches!(self.phase, Phase::Idle(_)));
            if self.initialising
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
            if self.shared.mailbox.poll_inbox(cx).is_pending() {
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
    pub fn poll_function(&mut self, cx: &mut Context<'_>) -> Poll<Progress> {
        let status = self.poll(cx);
        let IsolateState { mailbox, outbox, .. } = &*self.shared;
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

    /// Like [`poll`](Self::poll), with a message for which nobody needs waking.
    pub fn poll_with(&mut self, message: Message, cx: &mut Context<'_>) -> Status {
        self.shared.mailbox.push(message);
        self.poll(cx)
    }

    fn step(&mut self, cx: &mut Context<'_>) {
        let mut turn = match std::mem::replace(&mut self.phase, Phase::Gone) {
            Phase::Idle(instance) => match self.shared.mailbox.entry() {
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

    fn initialised(&mut self, outcome: Result<Payload>) {
        if let Err(error) = outcome {
            return self.phase = Phase::Crashed(self.during_init(error));
        }
        self.initialising = false;
        if let Some(call) = self.pending_call.take() {
            self.send(self.calls, *call);
        }
    }

    fn during_init(&self, error: Error) -> Error {
        match self.code.functions.init.filter(|_| self.initialising) {
            Some(init) => self.code.locate(error, self.code.functions[init].name()),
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
