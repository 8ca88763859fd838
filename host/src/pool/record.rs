//! What the pool counts and reports of one call.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use isolatch_core::observe::{EventKind, Timing};
use isolatch_core::unstable::events::Audience;
use isolatch_core::unstable::{Payload, new};
use isolatch_core::{Error, Result};

use super::admission::Permit;
use super::shut_down::ShutDown;
use super::version::Version;
use crate::instance::{Isolate, Progress, Wait};
use crate::stats::{Discard, Level, Meters};

/// A call's claim on the pool, and what is counted and reported when it ends.
pub struct Record {
    /// Its place in the gauge of queued calls, or of running ones.
    level: Level,
    pub permit: Permit,
    pub version: Arc<Version>,
    pub function: usize,
    pub bytes: usize,
    pub started: Option<Instant>,
    /// Only if somebody listens.
    stopwatch: Option<Box<Stopwatch>>,
    /// That of the guest which made the call.
    wait: Option<Wait>,
}

/// Splits the time of a call.
struct Stopwatch {
    audience: Audience,
    /// `None` for a call that starts at once.
    made: Option<Instant>,
    isolate: String,
    timing: Timing,
    /// When the call started, until its first slice. That is timed from there.
    started: Option<Instant>,
}

impl Record {
    /// It is built in a box, since a call moves it several times.
    #[inline]
    pub fn new(
        version: Arc<Version>,
        function: usize,
        permit: Permit,
        in_place: bool,
        wait: Option<Wait>,
        audience: Option<Audience>,
    ) -> Box<Self> {
        audience.iter().filter(|_| permit.is_queued()).for_each(|it| it.emit(EventKind::Queued));
        let stopwatch = audience.map(|audience| {
            let (made, (isolate, timing)) = ((!in_place).then(Instant::now), Default::default());
            Box::new(Stopwatch { audience, made, isolate, timing, started: None })
        });
        let Meters { queued, running, .. } = &*version.code.meters;
        let level = Level::of(if permit.is_queued() { queued } else { running }, 1);
        Box::write(
            Box::new_uninit(),
            Self { level, permit, version, function, bytes: 0, started: None, stopwatch, wait },
        )
    }

    pub async fn admitted(&mut self) -> Result<()> {
        let was_queued = self.permit.is_queued();
        let admitted = tokio::select! {
            biased;
            _ = self.version.pool.stopped() => Err(ShutDown.into()),
            admitted = self.permit.admitted(self.version.code.policy.pool.queue_timeout) => admitted,
        };
        admitted.map_err(|error| self.fail(error))?;
        if was_queued {
            self.level = Level::of(&self.version.code.meters.running, 1);
        }
        Ok(())
    }

    #[inline]
    pub fn start(&mut self, isolate: &Isolate, started: Instant) {
        self.started = Some(started);
        self.wait.iter().for_each(|wait| wait.reaches(isolate.shared()));
        if let Some(Stopwatch { audience, made, isolate: name, timing, started: first }) =
            self.stopwatch.as_deref_mut()
        {
            (timing.queueing, *first) = (started - made.unwrap_or(started), Some(started));
            *name = isolate.shared().relay_events(isolate.calls(), audience.clone());
        }
    }

    /// Runs the guest for a slice, and times that.
    #[inline]
    pub fn poll(&mut self, isolate: &mut Isolate, cx: &mut Context<'_>) -> Poll<Progress> {
        let Some(stopwatch) = &mut self.stopwatch else { return isolate.poll_function(cx) };
        let start = stopwatch.started.take().unwrap_or_else(Instant::now);
        let (poll, end) = (isolate.poll_function(cx), Instant::now());
        let instantiated =
            isolate.shared().instantiated.get().map_or(end, |&at| at.clamp(start, end));
        stopwatch.timing.instantiating += instantiated - start;
        stopwatch.timing.running += end - instantiated;
        poll
    }

    /// For a call that has not started.
    pub fn fail(&mut self, error: Error) -> Error {
        self.permit.failure = Some(error.kind());
        self.locate(error)
    }

    #[inline(always)]
    pub fn end(&mut self, outcome: Result<Payload>, now: Instant) -> Result<Payload> {
        let ran = now - self.started.unwrap_or(now);
        if let Some(Stopwatch { audience, isolate, mut timing, .. }) =
            self.stopwatch.take().map(|it| *it)
        {
            timing.waiting = ran.saturating_sub(timing.instantiating + timing.running);
            audience.emit(new::timed(isolate, timing));
        }
        let bytes = self.bytes + outcome.as_ref().map_or(0, Payload::size);
        self.version.speeds[self.function].note(ran, bytes);
        (self.permit.failure, self.permit.ran) =
            (outcome.as_ref().err().map(Error::kind), Some(ran));
        outcome.map_err(|error| self.locate(error))
    }

    /// Notes what became of an instance that was to be rewound.
    pub fn note_rewind(&mut self, rewound: Result<(), Discard>) {
        self.permit.rewound = Some(self.version.discards.note(rewound));
    }

    fn locate(&self, error: Error) -> Error {
        let code = &self.version.code;
        code.locate(error, code.functions[self.function].name())
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let (meters, Permit { failure, waited, ran, rewound, .. }) =
            (&self.version.code.meters, &self.permit);
        meters.functions.count(*failure);
        rewound.iter().for_each(|&rewound| meters.count_rewind(rewound));
        waited.iter().for_each(|&waited| meters.queueing_time.record(waited));
        ran.iter().for_each(|&ran| meters.running_time.record(ran));
    }
}
