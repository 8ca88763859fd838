//! The task that owns a worker's isolate: it runs it, times its calls, and decides when it ends.

use std::future::poll_fn;
use std::ops::ControlFlow::{self, Break, Continue};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use futures::FutureExt;
use isolatch_core::__private::Payload;
use isolatch_core::node::{Activity, Exit};
use isolatch_core::{Error, ErrorKind, Result};
use rustix::time::{ClockId, clock_gettime};
use tokio::time::Sleep;

use super::resident::Resident;
use crate::receipt::Receipt;
use crate::sandbox::{Blame, Deadline, Invocation, Isolate, Message, Status, unanswered};

pub struct Driver {
    isolate: Isolate,
    resident: Arc<Resident>,
    /// The id of its function's call, until that has returned.
    function: Option<u64>,
    /// Set once its function has been cut short: when the grace period ends, and why.
    dying: Option<(Instant, Error)>,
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
    Open(u64, Receipt),
}

impl Driver {
    pub fn new(isolate: Isolate, resident: Arc<Resident>, function: u64) -> Self {
        Self {
            isolate,
            resident,
            function: Some(function),
            dying: None,
            last_look: None,
            timer: None,
            rests: 0,
            waker: Waker::noop().clone(),
        }
    }

    /// Dropping the isolate, when the task ends or is dropped, is what buries the worker.
    pub fn run(self) -> impl Future<Output = ()> {
        struct Seated(Arc<Resident>);

        impl Drop for Seated {
            fn drop(&mut self) {
                let _driver = self.0.seat.lock().take();
            }
        }

        let seated = Seated(self.resident.clone());
        *seated.0.seat.lock() = Some(Box::new(self));
        poll_fn(move |cx| {
            let Seated(resident) = &seated;
            let mut seat = resident.seat.lock();
            let Some(Break(exit)) = seat.as_mut().map(|driver| driver.step(cx)) else {
                return Poll::Pending;
            };
            resident.life.lock().verdict = Some(exit);
            let _driver = seat.take();
            drop(seat);
            Poll::Ready(())
        })
    }

    /// Runs a call on the caller's thread, if the worker is at rest, since waking its task would
    /// take longer than a quick call. One that waits, or runs for two ticks, is left to the task.
    pub fn call_here(
        &mut self,
        invocation: Box<Invocation>,
        timeout: Duration,
    ) -> Result<Begun, Box<Invocation>> {
        let Self { isolate, resident, waker, rests, .. } = self;
        let Resident { link, inbox, rest, .. } = &**resident;
        let is_free = self.dying.is_none() && rest.load(Ordering::Relaxed) > 0;
        let Some(id) = is_free.then(|| inbox.id_if_empty()).flatten() else {
            return Err(invocation);
        };
        rest.store(0, Ordering::SeqCst);
        let start = Instant::now();
        let status = {
            let _runtime = resident.workers.runtime.enter();
            isolate.poll_with(Message::Invoke(id, invocation), &mut Context::from_waker(waker))
        };
        let (took, deadline) = (start.elapsed(), Deadline::after(start, timeout));
        resident.cpu_nanoseconds.fetch_add(took.as_nanos() as u64, Ordering::Relaxed);
        resident.quickness.note(took, 0);
        let begun = match link.mailbox.take_answer_to(id) {
            Some(outcome) => {
                resident.answered.fetch_add(1, Ordering::Relaxed);
                Begun::Answered(deadline.enforce(start + took, outcome))
            }
            None => Begun::Open(id, inbox.expect(id, deadline, false)),
        };
        if matches!((&begun, status), (Begun::Answered(_), Status::Idle)) && link.outbox.is_empty()
        {
            Self::rest(resident, rests);
        } else {
            waker.wake_by_ref();
        }
        Ok(begun)
    }

    fn step(&mut self, cx: &mut Context<'_>) -> ControlFlow<Exit> {
        self.resident.driver.register(cx.waker());
        self.waker.clone_from(cx.waker());
        self.resident.rest.store(0, Ordering::SeqCst);
        let orders = self.resident.life.lock().orders;
        if orders.kill {
            return Break(Exit::Killed);
        }
        if orders.abandon {
            self.cut_short(Error::new(ErrorKind::Cancelled, "the call that made it was dropped"))?;
        }

        let idle = self.run_guest(cx)?;
        let now = Instant::now();
        let deaf_at = self.check_hearing(idle, now)?;
        let Resident { inbox, link, services, .. } = &*self.resident;
        inbox.admit(link);

        let next_call = inbox.next_deadline();
        let at_rest = if idle { link.outbox.is_empty() } else { link.mailbox.is_resting() };
        match &self.dying {
            Some((until, error)) if at_rest || *until <= now => {
                return Break(Exit::Failed(error.clone()));
            }
            Some(_) => {}
            None if orders.retire.is_some_and(|at| at <= now || next_call.is_none()) => {
                return Break(Exit::Killed);
            }
            None if at_rest && link.mailbox.is_deserted() => match self.function {
                Some(_) => return Break(Exit::Failed(unanswered())),
                None if services.is_empty() => return Break(Exit::Finished),
                None => {}
            },
            None => {}
        }
        if at_rest && next_call.is_none() {
            Self::rest(&self.resident, &mut self.rests);
        }
        let dying = self.dying.as_ref().map(|(until, _)| *until);
        self.wake_at([next_call, deaf_at, dying, orders.retire].into_iter().flatten().min(), cx);
        Continue(())
    }

    /// Gives the guest a slice, and ends the calls that are overdue or answered. Says whether it has returned.
    fn run_guest(&mut self, cx: &mut Context<'_>) -> ControlFlow<Exit, bool> {
        let link = self.resident.link.clone();
        let (asked, before) = (link.probe.is_asked(), cpu_nanoseconds());
        let status = self.isolate.poll(cx);
        let took = cpu_nanoseconds().saturating_sub(before);
        self.resident.cpu_nanoseconds.fetch_add(took, Ordering::Relaxed);
        self.resident.quickness.note(Duration::from_nanos(took), 0);
        // First, so that an answer which came too late finds nobody waiting.
        self.expire(Instant::now())?;
        while let Some((id, outcome)) = link.mailbox.take_answer() {
            self.pass_on(id, outcome)?;
        }
        let idle = match status {
            Status::Crashed(_) if *link.blame.lock() == Blame::Nobody => {
                return Break(Exit::Exited);
            }
            Status::Crashed(error) => return Break(Exit::Failed(self.isolate.with_output(error))),
            Status::Idle => true,
            Status::Busy => false,
        };
        // If the guest has not answered, it is nowhere that has a backtrace to give.
        if asked {
            link.probe.answer(if idle { Activity::Idle } else { Activity::Blocked }, &[]);
        }
        Continue(idle)
    }

    fn pass_on(&mut self, id: u64, outcome: Result<Payload>) -> ControlFlow<Exit> {
        let resident = &self.resident;
        resident.link.relays.end(id);
        if self.function.take_if(|function| *function == id).is_some() {
            if let Err(error) = outcome {
                return Break(Exit::Failed(self.isolate.with_output(error)));
            }
            let paths = std::mem::take(&mut resident.life.lock().anchors);
            if let Err(error) =
                paths.iter().try_for_each(|path| resident.workers.anchors.add(resident, path))
            {
                return Break(Exit::Failed(error));
            }
        } else {
            resident.answered.fetch_add(1, Ordering::Relaxed);
        }
        if let Some(call) = resident.inbox.take(id) {
            call.caller.answer(outcome);
        }
        Continue(())
    }

    /// Ends a worker that has ignored its inbox for a whole timeout. Otherwise says when it will have.
    fn check_hearing(&mut self, idle: bool, now: Instant) -> ControlFlow<Exit, Option<Instant>> {
        let link = &self.resident.link;
        let looks = link.mailbox.looks().filter(|_| !idle);
        self.last_look = looks
            .map(|looks| self.last_look.filter(|&(last, _)| last == looks).unwrap_or((looks, now)));
        let timeout = link.limits().timeout;
        match self.last_look.map(|(_, since)| since + timeout) {
            Some(deaf_at) if deaf_at <= now => {
                let message =
                    format!("it ran without yielding for `limits.timeout` of {timeout:?}");
                Break(Exit::Failed(
                    self.isolate.with_output(Error::new(ErrorKind::Timeout, message)),
                ))
            }
            deaf_at => Continue(deaf_at),
        }
    }

    fn expire(&mut self, now: Instant) -> ControlFlow<Exit> {
        while let Some((call, deadline)) = self.resident.inbox.overdue(now) {
            if call.is_function {
                let error = self.isolate.with_output(deadline.error());
                call.caller.answer(Err(error.clone()));
                self.cut_short(error)?;
            } else {
                self.resident.link.mailbox.withdraw(call.id);
                self.resident.link.relays.end(call.id);
                call.caller.answer(Err(deadline.error()));
            }
        }
        Continue(())
    }

    /// Cancels the function, which gets `limits.grace` to clean up.
    fn cut_short(&mut self, why: Error) -> ControlFlow<Exit> {
        if self.dying.is_some() {
            return Continue(());
        }
        if !self.isolate.cancel() {
            return Break(Exit::Failed(why));
        }
        self.dying = Some((Instant::now() + self.resident.link.limits().grace, why));
        Continue(())
    }

    fn rest(resident: &Resident, rests: &mut u64) {
        *rests += 1;
        resident.rest.store(*rests, Ordering::SeqCst);
        if !resident.link.held.lock().is_empty() {
            resident.workers.suspicion.notify_one();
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
