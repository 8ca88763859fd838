//! The task that owns a worker's isolate: it runs it, times its calls, and decides when it ends.

use std::future::poll_fn;
use std::ops::ControlFlow::{self, Break, Continue};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use futures::FutureExt;
use isolatch_core::node::{Activity, Exit};
use isolatch_core::unstable::Payload;
use isolatch_core::{Error, ErrorKind, Result, err};
use rustix::time::{ClockId, clock_gettime};
use tokio::time::Sleep;

use super::WorkerState;
use super::interrupted::Interrupted;
use crate::instance::{Blame, Invocation, Isolate, IsolateState, Message, Status, unanswered};
use crate::limits::Deadline;
use crate::pool::reply::ReplyReceiver;

pub struct Driver {
    isolate: Box<Isolate>,
    worker: Arc<WorkerState>,
    /// The id of its function's call, until that has returned.
    function: Option<u64>,
    /// Set once its function has been cut short: when the grace period ends, and why.
    cancelled: Option<(Instant, Error)>,
    interrupted: Interrupted,
    /// The guest's last look at its inbox, and when that was first noticed.
    last_look: Option<(u64, Instant)>,
    timer: Option<Pin<Box<Sleep>>>,
    rests: u64,
    /// Its task's.
    waker: Waker,
}

/// A call to a worker.
pub enum Begun {
    Answered(Result<Payload>),
    Open(u64, ReplyReceiver),
}

impl Driver {
    /// Gives the worker's task, and the outcome of the function that its isolate is in. Dropping the
    /// isolate, when the task ends or is dropped, is what finishes the worker.
    pub fn start(
        isolate: Box<Isolate>,
        worker: Arc<WorkerState>,
        deadline: Deadline,
    ) -> (impl Future<Output = ()>, ReplyReceiver) {
        let (function, waker) = (isolate.calls(), Waker::noop().clone());
        let reply = worker.inbox.expect(function, deadline, true);
        let (cancelled, interrupted, last_look, timer, rests) = Default::default();
        let driver = Self {
            isolate,
            worker: worker.clone(),
            function: Some(function),
            cancelled,
            interrupted,
            last_look,
            timer,
            rests,
            waker,
        };
        *worker.driver.lock() = Some(Box::new(driver));
        let worker = scopeguard::guard(worker, |worker| {
            let _driver = worker.driver.lock().take();
        });
        let task = poll_fn(move |cx| {
            let mut driver = worker.driver.lock();
            let Some(Break(exit)) = driver.as_mut().map(|driver| driver.step(cx)) else {
                return Poll::Pending;
            };
            worker.control.lock().exit = Some(exit);
            let _ended = driver.take();
            drop(driver);
            Poll::Ready(())
        });
        (task, reply)
    }

    /// Runs a call on the caller's thread, if the worker is at rest, since waking its task would
    /// take longer than a quick call. One that waits, or runs for two ticks, is left to the task.
    #[inline]
    pub(super) fn call_in_place(
        &mut self,
        mut invocation: Box<Invocation>,
        timeout: Duration,
    ) -> Result<Begun, Box<Invocation>> {
        let Self { isolate, worker, waker, rests, .. } = self;
        let WorkerState { isolate: shared, inbox, rest, .. } = &**worker;
        let is_free = self.cancelled.is_none() && rest.load(Ordering::Relaxed) > 0;
        let Some(id) = is_free.then(|| inbox.id_if_empty()).flatten() else {
            return Err(invocation);
        };
        rest.store(0, Ordering::SeqCst);
        let start = Instant::now();
        let deadline = *invocation.deadline.insert(Deadline::after(start, timeout));
        let status = {
            let _runtime = worker.registry.runtime.enter();
            isolate.poll_with(Message::Invoke(id, invocation), &mut Context::from_waker(waker))
        };
        let took = start.elapsed();
        worker.cpu_nanoseconds.fetch_add(took.as_nanos() as u64, Ordering::Relaxed);
        worker.speed.note(took, 0);
        let begun = match shared.mailbox.take_answer_to(id) {
            Some(outcome) => {
                worker.answered.fetch_add(1, Ordering::Relaxed);
                Begun::Answered(deadline.enforce(start + took, outcome))
            }
            None => Begun::Open(id, inbox.expect(id, deadline, false)),
        };
        if matches!((&begun, status), (Begun::Answered(_), Status::Idle))
            && shared.outbox.is_empty()
        {
            Self::rest(worker, rests);
        } else {
            waker.wake_by_ref();
        }
        Ok(begun)
    }

    fn step(&mut self, cx: &mut Context<'_>) -> ControlFlow<Exit> {
        self.worker.waker.register(cx.waker());
        self.waker.clone_from(cx.waker());
        self.worker.rest.store(0, Ordering::SeqCst);
        let signals = self.worker.control.lock().signals;
        if signals.kill {
            return Break(Exit::Killed);
        }
        if signals.abandon {
            self.cancel_function(err!(Cancelled, "the call that made it was dropped"))?;
        }

        let idle = self.run_guest(cx)?;
        let now = Instant::now();
        let stuck_at = self.check_yielding(idle, now)?;
        let WorkerState { inbox, isolate, pins, .. } = &*self.worker;
        inbox.admit(isolate);

        let next_call = inbox.next_deadline();
        let at_rest = if idle { isolate.outbox.is_empty() } else { isolate.mailbox.is_resting() };
        match &self.cancelled {
            Some((until, error)) if at_rest || *until <= now => {
                return Break(Exit::Failed(error.clone()));
            }
            Some(_) => {}
            None if signals.retire.is_some_and(|at| at <= now || next_call.is_none()) => {
                return Break(Exit::Killed);
            }
            None if at_rest && isolate.mailbox.is_unreachable() => match self.function {
                Some(_) => return Break(Exit::Failed(unanswered())),
                None if pins.is_empty() => return Break(Exit::Finished),
                None => {}
            },
            None => {}
        }
        if at_rest && next_call.is_none() {
            Self::rest(&self.worker, &mut self.rests);
        }
        let cancelled = self.cancelled.as_ref().map(|(until, _)| *until);
        self.wake_at(
            [next_call, stuck_at, cancelled, signals.retire].into_iter().flatten().min(),
            cx,
        );
        Continue(())
    }

    /// Gives the guest a slice, and ends the calls that are overdue or answered. Says whether it has returned.
    fn run_guest(&mut self, cx: &mut Context<'_>) -> ControlFlow<Exit, bool> {
        let isolate = self.worker.isolate.clone();
        let (asked, before) = (isolate.probe.is_asked(), cpu_nanoseconds());
        let status = self.isolate.poll(cx);
        let took = cpu_nanoseconds().saturating_sub(before);
        self.worker.cpu_nanoseconds.fetch_add(took, Ordering::Relaxed);
        self.worker.speed.note(Duration::from_nanos(took), 0);
        // First, so that an answer which came too late finds nobody waiting.
        self.expire(Instant::now())?;
        while let Some((id, outcome)) = isolate.mailbox.take_answer() {
            self.answer(id, outcome)?;
        }
        let idle = match status {
            Status::Crashed(_) if *isolate.blame.lock() == Blame::Nobody => {
                return Break(Exit::Exited);
            }
            Status::Crashed(error) => return Break(Exit::Failed(self.isolate.with_output(error))),
            Status::Idle => true,
            Status::Busy => false,
        };
        // If the guest has not answered, it is nowhere that has a backtrace to give.
        if asked {
            isolate.probe.answer(if idle { Activity::Idle } else { Activity::Blocked }, &[]);
        }
        Continue(idle)
    }

    fn answer(&mut self, id: u64, outcome: Result<Payload>) -> ControlFlow<Exit> {
        let worker = &self.worker;
        worker.isolate.relays.end(id);
        if self.function.take_if(|function| *function == id).is_some() {
            if let Err(error) = outcome {
                return Break(Exit::Failed(self.isolate.with_output(error)));
            }
            let on_ready = worker.control.lock().on_ready.take();
            if let Some(Err(error)) = on_ready.map(|on_ready| on_ready(worker)) {
                return Break(Exit::Failed(error));
            }
        } else {
            worker.answered.fetch_add(1, Ordering::Relaxed);
        }
        if let Some(call) = worker.inbox.take(id) {
            call.caller.send(outcome);
        }
        Continue(())
    }

    /// Ends a worker that has ignored its inbox for a whole timeout. Otherwise says when it will have.
    fn check_yielding(&mut self, idle: bool, now: Instant) -> ControlFlow<Exit, Option<Instant>> {
        let isolate = &self.worker.isolate;
        let looks = isolate.mailbox.looks().filter(|_| !idle && self.interrupted.is_empty());
        self.last_look = looks
            .map(|looks| self.last_look.filter(|&(last, _)| last == looks).unwrap_or((looks, now)));
        let timeout = isolate.limits().timeout;
        match self.last_look.map(|(_, since)| since + timeout) {
            Some(stuck_at) if stuck_at <= now => {
                let message =
                    format!("it ran without yielding for `limits.timeout` of {timeout:?}");
                Break(Exit::Failed(
                    self.isolate.with_output(Error::new(ErrorKind::Timeout, message)),
                ))
            }
            stuck_at => Continue(stuck_at),
        }
    }

    fn expire(&mut self, now: Instant) -> ControlFlow<Exit> {
        if let Err(error) = self.interrupted.settle(&self.worker, now) {
            return Break(Exit::Failed(self.isolate.with_output(error)));
        }
        while let Some((call, deadline)) = self.worker.inbox.overdue(now) {
            if call.is_function {
                let error = self.isolate.with_output(deadline.error());
                call.caller.send(Err(error.clone()));
                self.cancel_function(error)?;
            } else {
                let IsolateState { mailbox, relays, .. } = &*self.worker.isolate;
                mailbox.withdraw(call.id);
                relays.end(call.id);
                if mailbox.is_stopping(call.id) {
                    self.interrupted.add(&self.worker, call, deadline.error(), now);
                } else {
                    call.caller.send(Err(deadline.error()));
                }
            }
        }
        Continue(())
    }

    /// Cancels the function, which gets `limits.grace` to clean up.
    fn cancel_function(&mut self, why: Error) -> ControlFlow<Exit> {
        if self.cancelled.is_some() {
            return Continue(());
        }
        if !self.isolate.cancel() {
            return Break(Exit::Failed(why));
        }
        self.cancelled = Some((Instant::now() + self.worker.isolate.limits().grace, why));
        Continue(())
    }

    fn rest(worker: &WorkerState, rests: &mut u64) {
        *rests += 1;
        worker.rest.store(*rests, Ordering::SeqCst);
        if !worker.isolate.handles.lock().is_empty() {
            worker.registry.may_have_garbage.notify_one();
        }
    }

    /// A timer that is set too early is left alone, which spares most calls a new one.
    fn wake_at(&mut self, at: Option<Instant>, cx: &mut Context<'_>) {
        let Some(at) = at.map(Into::into) else { return };
        let timer = self.timer.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(at)));
        if timer.is_elapsed() || timer.deadline() > at {
            timer.as_mut().reset(at);
        }
        if timer.poll_unpin(cx).is_ready() {
            cx.waker().wake_by_ref();
        }
    }
}

fn cpu_nanoseconds() -> u64 {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    time.tv_sec.cast_unsigned() * 1_000_000_000 + time.tv_nsec as u64
}
