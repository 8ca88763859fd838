//! An isolate: an instance that takes messages, and is driven by whoever polls it.
//!
//! Its store has one owner, and is entered only when no earlier entry is under way. Wasmtime does
//! not check that with its async ABI off, so it holds here by construction.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use isolatch_core::__private::{BoxFuture, Payload};
use isolatch_core::{Error, ErrorKind, Result};
use tokio::runtime::Handle;

use super::instance::{Instance, enter};
use super::mailbox::Message;
use super::program::Stay;
use super::ticker::TICK;
use super::{Budget, Code, Link, Outside, Request};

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

pub struct Isolate {
    phase: Phase,
    code: Arc<Code>,
    link: Arc<Link>,
    initialising: bool,
    /// The call that waits for the init function. Boxed, since an isolate is moved in every call.
    held: Option<Box<Request>>,
    calls: u64,
}

enum Phase {
    Idle(Box<Instance>),
    Running(BoxFuture<Result<Box<Instance>>>),
    Crashed(Error),
    Gone,
}

impl Isolate {
    pub fn new(
        code: &Arc<Code>,
        budget: Budget,
        stay: Stay,
        outside: Arc<dyn Outside>,
    ) -> Result<Self> {
        let mut instance = Instance::new(&code.program, &budget, stay, Some(outside))?;
        instance.allow(budget)?;
        let link = instance.state().link.clone();
        let initialising = code.init.is_some();
        let isolate = Self {
            phase: Phase::Idle(instance),
            code: code.clone(),
            link,
            initialising,
            held: None,
            calls: 0,
        };
        if let Some(function) = code.init {
            isolate.send(INIT, Request::Contract { function, arguments: Payload::default() });
        }
        Ok(isolate)
    }

    pub fn link(&self) -> &Arc<Link> {
        &self.link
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
        let deadline = instance.state().budget.start(Instant::now());
        let has_init = self.initialising;
        let ready = poll_fn(|cx| match self.poll(cx) {
            Status::Crashed(error) => Poll::Ready(Err(error)),
            Status::Idle if !self.initialising => Poll::Ready(Ok(())),
            // What is left is a task that the init function started, or the life of a worker.
            _ if has_init && !self.initialising || self.link.is_worker() => Poll::Ready(Ok(())),
            _ => Poll::Pending,
        });
        let outcome = tokio::select! {
            biased;
            error = deadline.passed() => Err(error),
            outcome = ready => outcome,
        };
        match outcome {
            Ok(()) => {
                self.settle(&Handle::current());
                Ok(self)
            }
            Err(error) => Err(self.with_output(error)),
        }
    }

    /// Sends a call to a function, and gives the id that its answer will have.
    pub fn call(&mut self, request: Request) -> u64 {
        self.calls += 1;
        if self.initialising {
            self.held = Some(Box::new(request));
        } else {
            self.send(self.calls, request);
        }
        self.calls
    }

    fn send(&self, id: u64, request: Request) {
        self.link.output.begin(&self.code.function(request.function()).name);
        match self.phase {
            Phase::Idle(_) => self.link.mailbox.slip_in(Message::Call(id, request)),
            _ => drop(self.link.mailbox.send(Message::Call(id, request))),
        }
    }

    /// Asks the guest to stop its latest function, and says whether it may have cleaning up to do.
    pub fn cancel(&mut self) -> bool {
        self.held = None;
        self.link.mailbox.withdraw(if self.initialising { INIT } else { self.calls })
    }

    /// Runs the guest for about a slice. It must be called within the pool's runtime.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Status {
        let mut since = None;
        loop {
            self.step(cx);
            self.link.waits.set_returned(matches!(self.phase, Phase::Idle(_)));
            if self.initialising
                && let Some(outcome) = self.link.mailbox.take_answer_to(INIT)
            {
                self.initialised(outcome);
            }
            if let Phase::Crashed(error) = &self.phase {
                return Status::Crashed(error.clone());
            }
            if !self.link.begin_calls() {
                cx.waker().wake_by_ref();
                return Status::Busy;
            }
            if !matches!(self.phase, Phase::Idle(_)) {
                return Status::Busy;
            }
            if self.link.mailbox.poll_inbox(cx).is_pending() {
                return Status::Idle;
            }
            // Each turn starts its slice afresh, so a chain of short ones would never yield.
            if since.get_or_insert_with(Instant::now).elapsed() > TICK {
                cx.waker().wake_by_ref();
                return Status::Busy;
            }
        }
    }

    /// The same, with a message for which nobody needs waking.
    pub fn poll_with(&mut self, message: Message, cx: &mut Context<'_>) -> Status {
        self.link.mailbox.slip_in(message);
        self.poll(cx)
    }

    fn step(&mut self, cx: &mut Context<'_>) {
        let mut turn = match std::mem::replace(&mut self.phase, Phase::Gone) {
            Phase::Idle(instance) => match self.link.mailbox.entry() {
                None if instance.has_started() => return self.phase = Phase::Idle(instance),
                entry => Box::pin(instance.turn(entry)),
            },
            Phase::Running(turn) => turn,
            over => return self.phase = over,
        };
        self.phase = match enter(&self.code.program, turn.as_mut(), cx) {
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
        if let Some(request) = self.held.take() {
            self.send(self.calls, *request);
        }
    }

    fn during_init(&self, error: Error) -> Error {
        match self.code.init.filter(|_| self.initialising) {
            Some(init) => self.code.locate(error, self.code.function(init).name()),
            None => error,
        }
    }

    /// Lets a guest that has answered return, and says whether it left nothing running.
    pub fn settle(&mut self, runtime: &Handle) -> bool {
        for _ in 0..SLICES_TO_SETTLE {
            if matches!(self.phase, Phase::Running(_)) {
                let _runtime = runtime.enter();
                self.poll(&mut Context::from_waker(Waker::noop()));
            }
        }
        self.is_idle()
    }

    /// Whether the guest has returned, with nothing owed either way, and is nobody's worker.
    pub fn is_idle(&self) -> bool {
        matches!(self.phase, Phase::Idle(_)) && self.link.is_settled() && !self.link.is_worker()
    }

    /// How many functions it has been asked to run.
    pub fn calls(&self) -> u64 {
        self.calls
    }

    /// Attaches the end of what the guest printed, unless a guest further in has left its own.
    pub fn with_output(&self, mut error: Error) -> Error {
        if error.output().is_empty() {
            error.__details().output = self.link.output.tail();
        }
        error
    }
}

/// For a guest that has returned, and has nothing left that could make it answer.
pub fn unanswered() -> Error {
    Error::new(ErrorKind::Trap, "the guest returned without an answer")
}

impl Drop for Isolate {
    fn drop(&mut self) {
        // Whoever hears of its end finds its memory free.
        self.phase = Phase::Gone;
        self.link.close();
    }
}
