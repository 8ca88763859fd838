//! What the pool counts and reports of one call.

use std::sync::Arc;
use std::time::Instant;

use isolatch_core::observe::EventKind;
use isolatch_core::unstable::Payload;
use isolatch_core::unstable::events::Audience;
use isolatch_core::{Error, Result};

use super::admission::Permit;
use super::stopwatch::Stopwatch;
use super::version::Version;
use crate::instance::{Isolate, Wait};

/// A call's claim on the pool, and what is counted and reported when it ends.
pub struct Record {
    pub permit: Permit,
    pub version: Arc<Version>,
    pub function: usize,
    pub bytes: usize,
    pub started: Option<Instant>,
    /// Who listens, and when the call was made. At its start, that becomes the stopwatch.
    audience: Option<(Audience, Instant)>,
    pub stopwatch: Option<Box<Stopwatch>>,
    /// That of the guest which made the call.
    wait: Option<Wait>,
}

impl Record {
    pub fn new(
        version: Arc<Version>,
        function: usize,
        permit: Permit,
        wait: Option<Wait>,
        audience: Option<Audience>,
    ) -> Self {
        audience.iter().filter(|_| permit.is_queued()).for_each(|it| it.emit(EventKind::Queued));
        let audience = audience.map(|audience| (audience, Instant::now()));
        Self { permit, version, function, bytes: 0, started: None, audience, stopwatch: None, wait }
    }

    pub async fn admitted(&mut self) -> Result<()> {
        let admitted = tokio::select! {
            biased;
            error = self.version.pool.stopped() => Err(error),
            admitted = self.permit.admitted(self.version.code.policy.pool.queue_timeout) => admitted,
        };
        admitted.map_err(|error| self.fail(error))
    }

    pub fn start(&mut self, isolate: &Isolate, started: Instant) {
        self.started = Some(started);
        self.wait.iter().for_each(|wait| wait.reaches(isolate.shared()));
        self.stopwatch = self.audience.take().map(|(audience, made)| {
            Stopwatch::start(isolate.shared(), isolate.calls(), audience, started - made, started)
        });
    }

    /// For a call that has not started.
    pub fn fail(&mut self, error: Error) -> Error {
        self.permit.record(Some(error.kind()), None);
        self.locate(error)
    }

    pub fn end(&mut self, outcome: Result<Payload>, now: Instant) -> Result<Payload> {
        let ran = now - self.started.unwrap_or(now);
        self.stopwatch.take().into_iter().for_each(|stopwatch| stopwatch.stop(ran));
        let bytes = self.bytes + outcome.as_ref().map_or(0, Payload::size);
        self.version.speeds[self.function].note(ran, bytes);
        self.permit.record(outcome.as_ref().err().map(Error::kind), Some(ran));
        outcome.map_err(|error| self.locate(error))
    }

    fn locate(&self, error: Error) -> Error {
        let code = &self.version.code;
        code.locate(error, code.functions[self.function].name())
    }
}
