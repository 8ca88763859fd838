//! The life of a call to a guest's function.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use futures::FutureExt;
use isolatch_core::unstable::{Method, Payload, Reply, Request};
use isolatch_core::{Error, ErrorKind, Result, err};
use scopeguard::{ScopeGuard, guard};

use super::admission::Permit;
use super::idle::LITTLE_MEMORY;
use super::kept::KeptInstance;
use super::record::Record;
use super::version::Version;
use super::{Pool, batch, reply};
use crate::instance::{Arguments, Budget, Callee, Caller, Chain, Isolate, IsolateState, Progress};
use crate::limits::Deadline;
use crate::stats::Discard;
use crate::threads::yield_once;

/// A call that ends within this cannot have written to more than a few megabytes.
const SHORT: Duration = Duration::from_millis(2);

/// Makes a new isolate a worker.
pub type RegisterWorker = Box<dyn FnOnce(&Arc<IsolateState>) -> Result<()> + Send>;

/// Which instance a call runs in.
enum InstanceChoice {
    Any,
    /// A new one, which stays.
    Worker(RegisterWorker),
    Kept(Arc<KeptInstance>),
}

impl KeptInstance {
    /// Calls a durable worker's method, which is the function of this index. `chain` ends with that worker.
    pub fn call(
        self: &Arc<Self>,
        function: usize,
        request: Request,
        chain: Chain,
    ) -> Result<Reply> {
        self.version.clone().run(function, request, InstanceChoice::Kept(self.clone()), Some(chain))
    }
}

impl Version {
    /// Calls a function. With `worker`, that runs in an isolate of its own, which stays.
    pub fn call(
        self: Arc<Self>,
        method: &Method,
        request: Request,
        worker: Option<RegisterWorker>,
    ) -> Result<Reply> {
        let function =
            self.code.functions.find(method).map_err(|why| self.refuse(why, &method.name))?;
        let choice = worker.map_or(InstanceChoice::Any, InstanceChoice::Worker);
        self.run(function, request, choice, None)
    }

    #[inline(always)]
    fn run(
        self: Arc<Self>,
        function: usize,
        Request { arguments, limits, batch, context }: Request,
        choice: InstanceChoice,
        chain: Option<Chain>,
    ) -> Result<Reply> {
        let (pool, code, caller) = (self.pool.clone(), &*self.code, Caller::of(&context));
        let refuse = |error| self.refuse(error, code.functions[function].name());

        // Check.
        let mut budget = code.budget();
        let nested = budget.inherit(caller, &pool.0.remote_nested).map_err(refuse)?;
        budget.tighten(limits);
        budget.chain = chain.or(budget.chain);
        let arguments = code.check(function, arguments).map_err(refuse)?;

        // Admit. Waking another thread would take longer than a quick call, which begins on this one.
        let is_plain = nested.is_none() && !matches!(choice, InstanceChoice::Worker(_));
        let is_quick = is_plain && code.policy.pool.in_place && self.speeds[function].suits(batch);
        let permit = match choice {
            InstanceChoice::Kept(_) => Permit::without_slot(&pool, nested),
            _ => {
                Permit::request(&pool, self.lane, &code.policy, nested, &context).map_err(refuse)?
            }
        };
        let in_place = is_quick && !permit.is_queued();
        let may_be_batched = in_place
            && matches!(choice, InstanceChoice::Any)
            && !self.speeds[function].is_trivial();
        let wait = caller.and_then(|caller| caller.wait_on(Callee::Isolate(Weak::new())));
        let record = Record::new(self, function, permit, in_place, wait, context.audience);

        if !in_place {
            return Ok(pool.drive(Running::once_admitted(record, arguments, budget, choice)));
        }

        // Take an instance, and run.
        let _runtime = pool.0.runtime.enter();
        let mut running = Running::start(record, arguments, budget, choice)?;
        let progress = running.first_slice();

        // Release. A guest that waits, or has run for two ticks, first moves to the host's threads.
        Ok(match running.finish(progress) {
            Reply::Later(rest) => pool.drive(rest),
            ended if may_be_batched => batch::probe(ended),
            ended => ended,
        })
    }

    /// Counts a call that was not admitted.
    fn refuse(&self, error: Error, function: &str) -> Error {
        self.pool.0.admission.count_refusal(error.kind());
        self.code.meters.functions.count(Some(error.kind()));
        self.code.locate(error, function)
    }
}

impl Pool {
    /// Runs a call on the host's threads, until it ends or its reply is dropped.
    fn drive(&self, call: impl Future<Output = Result<Payload>> + Send + 'static) -> Reply {
        let (mut sender, receiver) = reply::channel();
        self.detach(async move {
            tokio::select! {
                biased;
                () = sender.closed() => {}
                outcome = call => sender.send(outcome),
            }
        });
        Reply::later(receiver)
    }
}

fn dropped() -> Error {
    err!(Cancelled, "the call was dropped")
}

/// A call that has an instance.
struct Running {
    // Dropped before the permit, so that its memory is free when its slot is.
    isolate: Box<Isolate>,
    record: Box<Record>,
    after: After,
    deadline: Deadline,
}

/// What becomes of the instance of a call that ends cleanly.
enum After {
    Rewind,
    Reuse,
    Keep(Arc<KeptInstance>),
    Drop,
}

impl Running {
    #[inline]
    fn start(
        mut record: Box<Record>,
        arguments: Arguments,
        mut budget: Budget,
        choice: InstanceChoice,
    ) -> Result<Self> {
        let (version, started) = (&record.version, Instant::now());
        let deadline = budget.start(started);
        let is_reusable = version.code.is_standard(&budget) && !arguments.needs_own_instance();
        let rewinds = version.code.rewinds() && !version.code.skips_init(&arguments);
        let after = match &choice {
            InstanceChoice::Any if rewinds => After::Rewind,
            InstanceChoice::Any if is_reusable => After::Reuse,
            InstanceChoice::Kept(kept) => After::Keep(kept.clone()),
            _ => After::Drop,
        };
        let isolate = match choice {
            InstanceChoice::Kept(ref kept) if let Some(mut isolate) = kept.take() => {
                isolate.allow(budget).map(|()| isolate)
            }
            InstanceChoice::Any | InstanceChoice::Kept(_) => {
                version.take_instance(&arguments, budget)
            }
            InstanceChoice::Worker(register) => {
                budget.reset_nesting();
                version.new_worker(budget).and_then(|it| register(it.shared()).map(|()| it))
            }
        };
        let mut isolate = isolate.map_err(|error| record.fail(error))?;
        record.bytes = arguments.size();
        isolate.call(record.function, arguments);
        record.start(&isolate, started);
        Ok(Self { isolate, record, after, deadline })
    }

    /// The same steps as for a call in place, on one of the host's threads.
    async fn once_admitted(
        mut record: Box<Record>,
        arguments: Arguments,
        budget: Budget,
        choice: InstanceChoice,
    ) -> Result<Payload> {
        record.admitted().await?;
        let mut running = Self::start(record, arguments, budget, choice)?;
        let progress = running.first_slice();
        match running.finish(progress) {
            Reply::Ready(outcome) => outcome,
            Reply::Later(rest) => yield_once().then(|()| rest).await,
        }
    }

    /// Most calls end in it, and so need no timer and no waker.
    #[inline(always)]
    fn first_slice(&mut self) -> Poll<Progress> {
        if self.record.started.is_none_or(|started| started >= self.deadline.at) {
            return Poll::Pending;
        }
        self.record.poll(&mut self.isolate, &mut Context::from_waker(Waker::noop()))
    }

    /// Does the rest, after the first slice. If the reply is dropped meanwhile, the call is cancelled.
    #[inline(always)]
    fn finish(self, progress: Poll<Progress>) -> Reply {
        if let Poll::Ready(progress) = progress {
            return self.conclude(progress);
        }
        let mut running = guard(self, |running| drop(running.cancel(dropped())));
        Reply::later(async move {
            let progress = running.further_slices().await;
            let running = ScopeGuard::into_inner(running);
            match progress {
                Ok(progress) => running.conclude(progress).outcome().await,
                Err(error) => running.cancel(error),
            }
        })
    }

    /// The error says why the function's end was not waited for.
    async fn further_slices(&mut self) -> Result<Progress> {
        let Self { isolate, record, deadline, .. } = self;
        let mut interruption = pin!(interrupted(record.version.pool.clone(), *deadline));
        let mut lender = None;
        poll_fn(|cx| {
            if let Poll::Ready(error) = interruption.as_mut().poll(cx) {
                return Poll::Ready(Err(error));
            }
            let poll = record.poll(isolate, cx);
            if poll.is_pending() && lender.is_none() && isolate.shared().has_calls_open() {
                lender = record.permit.lender(isolate.shared());
            }
            poll.map(Ok)
        })
        .await
    }

    #[inline(always)]
    fn conclude(self, progress: Progress) -> Reply {
        match progress {
            Progress::Ended(outcome) => Reply::Ready(self.release(outcome)),
            Progress::BecameWorker => self.continue_as_worker(),
        }
    }

    /// Frees the slot, and keeps the instance if it is fit for another call.
    #[inline]
    fn release(mut self, outcome: Result<Payload>) -> Result<Payload> {
        let is_clean = !matches!(self.after, After::Drop) && self.isolate.settle();
        self.isolate.shared().relays.end(self.isolate.calls());
        let now = Instant::now();
        let outcome = self.end(self.deadline.enforce(now, outcome), now);
        let is_in_time = now < self.deadline.at;
        match self.after {
            After::Rewind if is_in_time => self.rewind(now),
            After::Rewind => self.discard(Discard::Timeout),
            _ if !is_clean || !is_in_time => {}
            After::Keep(kept) => *kept.isolate.lock() = Some(self.isolate),
            _ => self.record.version.idle.put(self.isolate, now),
        }
        outcome
    }

    fn rewind(mut self, ended: Instant) {
        if self.is_better_rewound_later() && self.isolate.can_be_rewound() {
            return self.rewind_later(ended);
        }
        let (Record { version, function, .. }, isolate) = (&*self.record, &mut self.isolate);
        let rewound = isolate.rewind(ended);
        // Looking through the pages of an earlier call holds up the thread, however quick this one was.
        if isolate.kept_memory() >= LITTLE_MEMORY {
            version.speeds[*function].note_slowness(ended.elapsed());
        }
        let rewound = rewound.and_then(|()| version.idle.put_rewound(self.isolate, ended));
        self.record.note_rewind(rewound);
    }

    /// An interpreter writes to so many pages that rewinding would be much of a short call's time.
    /// A longer call may hold much memory, which should be free by the time that its slot is.
    fn is_better_rewound_later(&self) -> bool {
        let Record { version, function, permit, .. } = &*self.record;
        version.code.script.is_some()
            && !version.speeds[*function].is_quick()
            && permit.ran.is_some_and(|ran| ran < SHORT)
    }

    /// Rewinds the instance once the reply is on its way. Until then, no call can take it.
    fn rewind_later(self, ended: Instant) {
        let Self { mut isolate, mut record, .. } = self;
        let version = record.version.clone();
        record.version.pool.detach(async move {
            let _ = isolate.rewind(ended).and_then(|()| version.idle.put_rewound(isolate, ended));
        });
        record.note_rewind(Ok(()));
    }

    /// Ends the call with an error. A guest that can clean up keeps its slot for `limits.grace`,
    /// for which its caller need not wait.
    fn cancel(mut self, error: Error) -> Result<Payload> {
        self.discard(if error.kind() == ErrorKind::Timeout {
            Discard::Timeout
        } else {
            Discard::Cancelled
        });
        let outcome = self.end(Err(error), Instant::now());
        let Version { code, pool, .. } = &*self.record.version;
        if code.functions[self.record.function].waits && self.isolate.cancel() {
            let grace = code.policy.limits.grace;
            pool.clone().detach(async move {
                let mut this = self;
                let _ =
                    tokio::time::timeout(grace, poll_fn(|cx| this.isolate.poll_function(cx))).await;
            });
        }
        outcome
    }

    /// Gives the isolate a task of its own, and holds the slot until its function ends.
    fn continue_as_worker(mut self) -> Reply {
        self.discard(Discard::Worker);
        let Self { isolate, record, deadline, .. } = self;
        let record = guard(record, |mut record| drop(record.end(Err(dropped()), Instant::now())));
        let lender = record.permit.lender(isolate.shared());
        let function = record.version.environment.run_worker(isolate, deadline);
        Reply::later(async move {
            let outcome = tokio::select! {
                biased;
                error = record.version.pool.stopped() => Err(error),
                outcome = function => outcome,
            };
            drop(lender);
            ScopeGuard::into_inner(record).end(outcome, Instant::now())
        })
    }

    fn discard(&mut self, reason: Discard) {
        if matches!(self.after, After::Rewind) {
            self.record.note_rewind(Err(reason));
        }
    }

    #[inline(always)]
    fn end(&mut self, outcome: Result<Payload>, now: Instant) -> Result<Payload> {
        self.isolate.shared().output.flush();
        self.record.end(outcome.map_err(|error| self.isolate.with_output(error)), now)
    }
}

/// Waits for a reason to stop a call.
async fn interrupted(pool: Pool, deadline: Deadline) -> Error {
    tokio::select! {
        biased;
        error = pool.stopped() => error,
        error = deadline.passed() => error,
    }
}

/// No call is quick in a debug build, so these tests say that one has been.
#[cfg(test)]
mod tests {
    use futures::StreamExt;
    use isolatch_core::unstable::CallLimits;

    use super::*;
    use crate::{Config, Host};

    /// The outcomes of those calls that ended on this thread.
    async fn ended_in_place(in_place: bool, timeout: Duration) -> Vec<Result<Payload>> {
        let mut config = Config::default();
        (config.pool.in_place, config.pool.reuse, config.cache.enabled) = (in_place, 1000, false);
        let guest = Host::new(config).unwrap().load(isolatch_guests::MATH).await.unwrap();
        let (version, mut outcomes) = (guest.loaded().version(), Vec::new());
        for _ in 0..50 {
            guest.call::<i64>("add", (1, 2)).await.unwrap();
            version.speeds.iter().for_each(|it| it.note(Duration::ZERO, 0));
            let limits = CallLimits { timeout: Some(timeout), ..CallLimits::default() };
            let request = Request {
                arguments: Payload::of_arguments((1, 2)).unwrap(),
                limits,
                ..Request::default()
            };
            match version.clone().call(&"add".into(), request, None).unwrap() {
                Reply::Ready(outcome) => outcomes.push(outcome),
                Reply::Later(reply) => drop(reply.await),
            }
        }
        outcomes
    }

    #[tokio::test]
    async fn a_quick_function_runs_in_place_unless_that_is_turned_off() {
        assert!(ended_in_place(true, Duration::MAX).await.iter().any(Result::is_ok));
        assert!(ended_in_place(false, Duration::MAX).await.is_empty());
    }

    /// Makes 200 calls of middling speed, and gives how many others were in the pool as each began.
    async fn open_calls(are_joined: bool) -> Vec<usize> {
        let mut config = Config::default();
        (config.pool.reuse, config.pool.size, config.cache.enabled) = (1000, Some(1), false);
        let host = Host::new(config).unwrap();
        let guest = host.load(isolatch_guests::MATH).await.unwrap();
        let call = async |n: i64| {
            guest
                .loaded()
                .version()
                .speeds
                .iter()
                .for_each(|it| it.note(Duration::from_micros(20), 0));
            let open = host.pool().load();
            assert_eq!(guest.call::<i64>("add", (n, 1)).await.unwrap(), n + 1);
            open
        };
        call(0).await;
        if are_joined {
            return futures::future::join_all((0..200).map(&call)).await;
        }
        futures::stream::iter(0..200).then(&call).collect().await
    }

    #[tokio::test]
    async fn quick_calls_in_joined_async_blocks_run_side_by_side() {
        assert!(open_calls(true).await.into_iter().max() > Some(1));
        assert_eq!(open_calls(false).await, [0; 200]);
    }

    #[tokio::test]
    async fn a_function_that_ends_late_in_place_is_a_timeout() {
        let outcomes = ended_in_place(true, Duration::from_nanos(1)).await;
        assert!(!outcomes.is_empty());
        assert!(outcomes.into_iter().all(|it| it.is_err_and(|it| it.kind() == ErrorKind::Timeout)));
    }
}
