//! One version of a guest's code, in service in a pool.

use std::sync::Arc;
use std::time::Instant;

use isolatch_core::__private::{Audience, Method, Request};
use isolatch_core::{Error, ErrorKind, Result};
use tokio_util::task::AbortOnDropHandle;

use super::queue::Lane;
use super::shelf::Shelf;
use super::{Job, Pool, spawn};
use crate::quickness::Quickness;
use crate::sandbox::{Budget, Code, Isolate, Outside, Stay, Wait};

pub struct Deployment {
    pub(super) pool: Pool,
    pub(super) lane: Lane,
    pub(super) shelf: Arc<Shelf>,
    pub(super) outside: Arc<dyn Outside>,
    code: Arc<Code>,
    /// That of each function.
    pub(super) quickness: Vec<Quickness>,
    _keeper: AbortOnDropHandle<()>,
}

impl Deployment {
    pub fn new(pool: &Pool, code: Code, outside: Arc<dyn Outside>) -> Arc<Self> {
        Self::in_lane(pool, Lane::new(), code, outside)
    }

    /// Puts new code into service beside this, once an instance of it has been seen to start.
    pub async fn successor(&self, code: Code) -> Result<Arc<Self>> {
        let next = Self::in_lane(&self.pool, self.lane, code, self.outside.clone());
        let trial = spawn(&self.pool.0.runtime, next.isolate(next.code.budget())?.prepare());
        let trial = self.pool.0.stopped.run_until_cancelled(trial).await;
        let trial =
            trial.ok_or_else(|| Error::new(ErrorKind::Cancelled, "the host has shut down"))?;
        let isolate = trial.map_err(|why| Error::new(ErrorKind::Load, why.to_string()))??;
        if isolate.is_idle() {
            next.shelf.offer(isolate, Instant::now());
        }
        Ok(next)
    }

    fn in_lane(pool: &Pool, lane: Lane, code: Code, outside: Arc<dyn Outside>) -> Arc<Self> {
        let code = Arc::new(code);
        let shelf =
            Arc::new(Shelf::new(code.policy().pool.clone(), pool.size(), pool.0.idle.clone()));
        Arc::new(Self {
            _keeper: spawn(
                &pool.0.runtime,
                keep(shelf.clone(), code.clone(), outside.clone(), pool.clone()),
            ),
            quickness: (0..code.function_count()).map(|_| Quickness::default()).collect(),
            pool: pool.clone(),
            lane,
            shelf,
            outside,
            code,
        })
    }

    /// Starts to make instances ready. An init function may call its own guest, so that must be there.
    pub fn open(&self) {
        self.shelf.attention.notify_one();
    }

    pub fn code(&self) -> &Code {
        &self.code
    }

    /// A call, checked but not started.
    pub fn job(
        self: Arc<Self>,
        function: &Method,
        Request { arguments, limits, followers, .. }: Request,
    ) -> Result<Job> {
        let mut budget = self.code.budget();
        let checked = self.code.find(function).and_then(|function| {
            let share = budget.inherit(&self.pool.0.abroad)?;
            Ok((self.code.request(function, arguments)?, share))
        });
        budget.tighten(limits);
        match checked {
            Ok((request, share)) => Ok(Job {
                deployment: self,
                request,
                budget,
                share,
                wait: Wait::on_isolate(),
                followers,
                birth: None,
                audience: Audience::current().map(|audience| (audience, Instant::now())),
            }),
            Err(error) => {
                self.pool.0.admission.count_refusal(error.kind());
                self.code.meters().functions.count(Some(error.kind()));
                Err(self.code.locate(error, &function.name))
            }
        }
    }

    /// An idle instance if one will do, and otherwise a new one.
    pub(super) fn isolate(&self, budget: Budget) -> Result<Isolate> {
        match self.code.is_standard(&budget).then(|| self.shelf.take()).flatten() {
            Some(mut isolate) => isolate.allow(budget).map(|()| isolate),
            None => Isolate::new(&self.code, budget, Stay::Short, self.outside.clone()),
        }
    }

    pub(super) fn worker(&self, budget: Budget) -> Result<Isolate> {
        Isolate::new(&self.code, budget, Stay::Long, self.outside.clone())
    }
}

/// Keeps the shelf stocked, and clears it of instances that have been idle too long.
async fn keep(shelf: Arc<Shelf>, code: Arc<Code>, outside: Arc<dyn Outside>, pool: Pool) {
    let make =
        async || Isolate::new(&code, code.budget(), Stay::Short, outside.clone())?.prepare().await;
    let work = async {
        shelf.attention.notified().await;
        loop {
            while shelf.is_short() {
                // A failure waits for the next call, which meets it too and reports it.
                match make().await {
                    Ok(isolate) if isolate.is_idle() => shelf.offer(isolate, Instant::now()),
                    Ok(_) => break,
                    Err(error) => {
                        tracing::warn!(guest = code.name(), %error, "cannot make an instance ready");
                        break;
                    }
                }
                tokio::task::yield_now().await;
            }
            let attention = shelf.attention.notified();
            match shelf.expire() {
                Some(due) => drop(tokio::time::timeout_at(due.into(), attention).await),
                None => attention.await,
            }
        }
    };
    pool.0.stopped.run_until_cancelled(work).await;
}
