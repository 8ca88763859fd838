//! A call, from when it is made until it has an isolate.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use isolatch_core::__private::{Audience, Reply};
use isolatch_core::observe::EventKind;
use isolatch_core::{Error, ErrorKind, Result};
use std::time::Instant;

use super::admission::Ticket;
use super::running::{Progress, Running};
use super::{Deployment, Pool};
use crate::receipt::{Caller, Receipt};
use crate::sandbox::{Birth, Budget, Request, Share, Wait};

pub struct Job {
    pub(super) deployment: Arc<Deployment>,
    pub(super) request: Request,
    pub(super) budget: Budget,
    /// Only a nested call has one.
    pub(super) share: Option<Share>,
    /// Only a call that a guest makes has one.
    pub(super) wait: Option<Wait>,
    pub(super) followers: usize,
    pub(super) birth: Option<Birth>,
    /// Who listens, and when the call was made.
    pub(super) audience: Option<(Audience, Instant)>,
}

impl Job {
    /// Runs the function in an isolate of its own, which `birth` makes a worker.
    pub fn spawn(mut self, birth: Birth) -> Reply {
        self.budget.found_a_family();
        Self { birth: Some(birth), ..self }.start()
    }

    /// Joins the queue, and runs on the pool's threads.
    ///
    /// But with `pool.in_place`, a function that has been quick begins on this thread, since waking
    /// another would take longer than the call. It moves if it then waits, or runs for two ticks.
    pub fn start(mut self) -> Reply {
        let here = self.share.is_none()
            && self.birth.is_none()
            && self.deployment.code().policy().pool.in_place
            && self.deployment.quickness[self.request.function()].suits(self.followers);
        let mut running = match self.ticket().map(|it| it.metered(self.deployment.code().meters()))
        {
            Ok(ticket) if !here || ticket.is_queued() => return self.hand_over(ticket),
            Ok(ticket) => match Running::begin(self, ticket) {
                Ok(running) => running,
                Err(error) => return error.into(),
            },
            Err(error) => return error.into(),
        };
        let poll = {
            let _runtime = running.pool().0.runtime.enter();
            running.poll(&mut Context::from_waker(Waker::noop()))
        };
        if let Poll::Ready(Progress::Ended(outcome)) = poll {
            return Reply::Ready(running.finish(outcome));
        }
        let (caller, receipt) = Receipt::new();
        running.pool().clone().detach(running.supervise(caller));
        Reply::later(receipt)
    }

    fn ticket(&mut self) -> Result<Ticket> {
        let Deployment { pool, lane, .. } = &*self.deployment;
        if let Some(share) = self.share.take() {
            return Ok(Ticket::nested(pool, share));
        }
        Ticket::take(pool, *lane, self.deployment.code().policy()).map_err(|error| {
            pool.0.admission.count_refusal(error.kind());
            self.deployment.code().meters().functions.count(Some(error.kind()));
            self.locate(error)
        })
    }

    fn hand_over(self, ticket: Ticket) -> Reply {
        if let Some((audience, _)) = self.audience.as_ref().filter(|_| ticket.is_queued()) {
            audience.emit(EventKind::Queued);
        }
        let (caller, receipt) = Receipt::new();
        self.deployment.pool.clone().detach(self.run(ticket, caller));
        Reply::later(receipt)
    }

    async fn run(self, mut ticket: Ticket, mut caller: Caller) {
        let patience = self.deployment.code().policy().pool.queue_timeout;
        let admitted = tokio::select! {
            biased;
            error = self.deployment.pool.cancellation(&mut caller) => Err(error),
            admitted = ticket.admitted(patience) => admitted,
        };
        if let Err(error) = admitted {
            ticket.record(Some(error.kind()), None);
            drop(ticket);
            return caller.answer(Err(self.locate(error)));
        }
        match Running::begin(self, ticket) {
            // Boxed, so that a queued call stays small.
            Ok(running) => Box::pin(running.supervise(caller)).await,
            Err(error) => caller.answer(Err(error)),
        }
    }

    fn locate(&self, error: Error) -> Error {
        let code = self.deployment.code();
        code.locate(error, code.function(self.request.function()).name())
    }
}

impl Pool {
    /// Waits until a call is no longer wanted, and says why.
    pub(super) async fn cancellation(&self, caller: &mut Caller) -> Error {
        let why = tokio::select! {
            biased;
            () = caller.gone() => "the call was dropped",
            () = self.0.stopped.cancelled() => "the host shut down before the call ended",
        };
        Error::new(ErrorKind::Cancelled, why)
    }
}

/// No call is quick in a debug build, so these tests say that one has been.
#[cfg(test)]
mod tests {
    use std::time::Duration;

    use isolatch_core::__private::{Method, Payload, Request, Tighter};
    use isolatch_core::Args;

    use super::*;
    use crate::{Config, Host};

    /// The outcomes of those calls that ended on this thread.
    async fn ended_in_place(in_place: bool, timeout: Duration) -> Vec<Result<Payload>> {
        let mut config = Config::default();
        (config.pool.in_place, config.pool.reuse, config.cache.enabled) = (in_place, 1000, false);
        let guest = Host::new(config).unwrap().load(isolatch_guests::MATH).await.unwrap();
        let (deployment, mut outcomes) = (guest.loaded().deployment(), Vec::new());
        for _ in 0..50 {
            guest.call::<i64>("add", (1, 2)).await.unwrap();
            deployment.quickness.iter().for_each(|it| it.note(Duration::ZERO, 0));
            let limits = Tighter { timeout: Some(timeout), ..Tighter::default() };
            let request =
                Request { arguments: (1, 2).__encode().unwrap(), limits, ..Request::default() };
            let add = Method { name: "add".into(), expected: None };
            match deployment.clone().job(&add, request).unwrap().start() {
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

    #[tokio::test]
    async fn a_function_that_ends_late_in_place_is_a_timeout() {
        let outcomes = ended_in_place(true, Duration::from_nanos(1)).await;
        assert!(!outcomes.is_empty());
        assert!(outcomes.into_iter().all(|it| it.is_err_and(|it| it.kind() == ErrorKind::Timeout)));
    }
}
