//! A call, from when it has an isolate until it has an outcome.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use isolatch_core::__private::{CONFIRM, Payload};
use isolatch_core::{Error, Result};

use super::admission::Ticket;
use super::stopwatch::Stopwatch;
use super::{Deployment, Job, Pool};
use crate::receipt::Caller;
use crate::sandbox::{Deadline, Isolate, Status, Wait, unanswered};

pub struct Running {
    // Dropped before the ticket, so that its memory is free when its slot is.
    isolate: Isolate,
    account: Account,
    id: u64,
    reusable: bool,
    deadline: Deadline,
}

/// What the pool notes of a call when it ends.
struct Account {
    ticket: Ticket,
    deployment: Arc<Deployment>,
    function: usize,
    bytes: usize,
    started: Instant,
    /// Only if somebody listens.
    stopwatch: Option<Box<Stopwatch>>,
    /// That of the guest which made the call.
    _wait: Option<Wait>,
}

pub enum Progress {
    Ended(Result<Payload>),
    /// The isolate is no longer the pool's to run.
    BecameWorker,
}

impl Running {
    pub fn begin(job: Job, ticket: Ticket) -> Result<Self> {
        let Job { deployment, request, mut budget, birth, audience, wait, .. } = job;
        let (function, bytes, started) = (request.function(), request.size(), Instant::now());
        let deadline = budget.start(started);
        let reusable = deployment.code().is_standard(&budget);
        let isolate = match birth {
            Some(birth) => deployment
                .worker(budget)
                .and_then(|isolate| birth(isolate.link()).map(|()| isolate)),
            None => deployment.isolate(budget),
        };
        let _wait =
            wait.zip(isolate.as_ref().ok()).map(|(wait, callee)| wait.reaches(callee.link()));
        let mut account =
            Account { ticket, deployment, function, bytes, started, stopwatch: None, _wait };
        match isolate {
            Ok(mut isolate) => {
                let id = isolate.call(request);
                account.stopwatch = audience.map(|(audience, made)| {
                    Stopwatch::start(isolate.link(), id, audience, started - made, started)
                });
                Ok(Self { id, isolate, account, reusable, deadline })
            }
            Err(error) => {
                account.ticket.record(Some(error.kind()), None);
                Err(account.locate(error))
            }
        }
    }

    pub fn pool(&self) -> &Pool {
        &self.account.deployment.pool
    }

    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Progress> {
        let status = match &mut self.account.stopwatch {
            Some(stopwatch) => stopwatch.running(|| self.isolate.poll(cx)),
            None => self.isolate.poll(cx),
        };
        let link = self.isolate.link();
        if link.is_worker() {
            return Poll::Ready(Progress::BecameWorker);
        }
        // An item that the guest took from a channel would go back in, if this ended with the isolate.
        if matches!(status, Status::Busy) && link.outbox.has_filed(CONFIRM) {
            return Poll::Pending;
        }
        Poll::Ready(Progress::Ended(match (link.mailbox.take_answer_to(self.id), status) {
            (Some(outcome), _) => outcome,
            (None, Status::Crashed(error)) => Err(error),
            (None, Status::Idle) if link.outbox.is_empty() => Err(unanswered()),
            (None, _) => return Poll::Pending,
        }))
    }

    /// Sees the call to its end, whatever the guest does.
    pub async fn supervise(mut self, mut caller: Caller) {
        let (pool, deadline) = (self.pool().clone(), self.deadline);
        let mut lender = None;
        let progress = poll_fn(|cx| {
            let poll = self.poll(cx);
            let link = self.isolate.link();
            if poll.is_pending() && lender.is_none() && !link.outbox.is_empty() {
                lender = self.account.ticket.lender(link);
            }
            poll
        });
        let progress = tokio::select! {
            biased;
            error = pool.cancellation(&mut caller) => Err(error),
            error = deadline.passed() => Err(error),
            progress = progress => Ok(progress),
        };
        drop(lender);
        let error = match progress {
            Ok(Progress::Ended(outcome)) => return caller.answer(self.finish(outcome)),
            Ok(Progress::BecameWorker) => return self.follow(caller).await,
            Err(error) => error,
        };
        let error = self.conclude(Err(error), Instant::now());
        let Account { deployment, function, .. } = &self.account;
        let (waits, grace) = (
            deployment.code().function(*function).waits(),
            deployment.code().policy().limits.grace,
        );
        if !(waits && self.isolate.cancel()) {
            drop(self);
            return caller.answer(error);
        }
        // The caller need not wait while the guest's `complete` gates run.
        caller.answer(error);
        let _ = tokio::time::timeout(grace, poll_fn(|cx| self.poll(cx))).await;
    }

    /// Hands over an isolate that has become a worker, and holds the slot until its function ends.
    async fn follow(self, mut caller: Caller) {
        let Self { isolate, mut account, id, deadline, .. } = self;
        let Deployment { pool, outside, .. } = &*account.deployment;
        let lender = account.ticket.lender(isolate.link());
        let function = outside.lodge(isolate, id, deadline);
        let outcome = tokio::select! {
            biased;
            error = pool.cancellation(&mut caller) => Err(error),
            outcome = function => outcome,
        };
        let outcome = account.close(outcome, Instant::now());
        drop((lender, account));
        caller.answer(outcome);
    }

    /// Frees the slot, and keeps the isolate if it is fit for another call.
    pub fn finish(mut self, outcome: Result<Payload>) -> Result<Payload> {
        let clean = self.reusable && self.isolate.settle(&self.account.deployment.pool.0.runtime);
        self.isolate.link().relays.end(self.id);
        let now = Instant::now();
        let outcome = self.conclude(self.deadline.enforce(now, outcome), now);
        if clean && now < self.deadline.at {
            self.account.deployment.shelf.offer(self.isolate, now);
        }
        outcome
    }

    fn conclude(&mut self, outcome: Result<Payload>, now: Instant) -> Result<Payload> {
        self.isolate.link().output.flush();
        self.account.close(outcome.map_err(|error| self.isolate.with_output(error)), now)
    }
}

impl Account {
    fn close(&mut self, outcome: Result<Payload>, now: Instant) -> Result<Payload> {
        if let Some(stopwatch) = self.stopwatch.take() {
            stopwatch.stop(now - self.started);
        }
        let bytes = self.bytes + outcome.as_ref().map_or(0, Payload::size);
        self.deployment.quickness[self.function].note(now - self.started, bytes);
        self.ticket.record(outcome.as_ref().err().map(Error::kind), Some(now - self.started));
        outcome.map_err(|error| self.locate(error))
    }

    fn locate(&self, error: Error) -> Error {
        let code = self.deployment.code();
        code.locate(error, code.function(self.function).name())
    }
}
