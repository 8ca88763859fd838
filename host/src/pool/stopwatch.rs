//! Splits the time of a call that somebody listens to.

use std::sync::Arc;
use std::time::{Duration, Instant};

use isolatch_core::observe::Timing;
use isolatch_core::unstable::events::Audience;
use isolatch_core::unstable::new;

use crate::instance::IsolateState;

pub struct Stopwatch {
    audience: Audience,
    isolate: Arc<IsolateState>,
    name: Arc<str>,
    timing: Timing,
}

impl Stopwatch {
    /// For a call that got its isolate just now, having asked for it at `asked`.
    pub fn start(
        isolate: &Arc<IsolateState>,
        call: u64,
        audience: Audience,
        queueing: Duration,
        asked: Instant,
    ) -> Box<Self> {
        let mut timing = Timing::default();
        (timing.queueing, timing.instantiating) = (queueing, asked.elapsed());
        Box::new(Self {
            name: isolate.relay_events(call, audience.clone()),
            audience,
            isolate: isolate.clone(),
            timing,
        })
    }

    pub fn running<T>(&mut self, guest: impl FnOnce() -> T) -> T {
        let start = Instant::now();
        let result = guest();
        let end = Instant::now();
        let instantiated = self.isolate.instantiated.get().map_or(end, |&at| at.clamp(start, end));
        self.timing.instantiating += instantiated - start;
        self.timing.running += end - instantiated;
        result
    }

    /// `total` is the time since the call asked for its isolate.
    pub fn stop(self, total: Duration) {
        let Self { audience, name, mut timing, .. } = self;
        timing.waiting = total.saturating_sub(timing.instantiating + timing.running);
        audience.emit(new::timed(name.to_string(), timing));
    }
}
