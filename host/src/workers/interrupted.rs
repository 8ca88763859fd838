//! The calls to a script's worker that are past their time, and that it has yet to stop.
//!
//! Their callers hear only once it has, so that the error can say whether the worker lives on.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use isolatch_core::{Error, ErrorKind};

use super::WorkerState;
use super::inbox::Open;
use crate::instance::Blame;
use crate::limits::Deadline;

/// `limits.grace` counts the worker's own running, so that a busy machine costs it nothing. One that
/// waits instead of running has this much longer.
const WAITING: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Interrupted(Vec<Call>);

struct Call {
    id: u64,
    error: Error,
    /// The worker's time on a core, and the moment, at which it is given up.
    cpu_limit: Duration,
    limit: Instant,
}

impl Interrupted {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Keeps a call open for longer.
    pub fn add(&mut self, worker: &WorkerState, call: Open, error: Error, now: Instant) {
        let grace = worker.isolate.limits().grace;
        let deadline = Deadline::after(now, grace + WAITING);
        self.0.push(Call {
            id: call.id,
            error,
            cpu_limit: cpu(worker) + grace,
            limit: deadline.at,
        });
        worker.inbox.reopen(call, deadline);
    }

    /// Answers those that have stopped. An error is why the worker must end.
    pub fn settle(&mut self, worker: &WorkerState, now: Instant) -> Result<(), Error> {
        let stopped = self.0.extract_if(.., |call| !worker.isolate.mailbox.is_stopping(call.id));
        for Call { id, error, .. } in stopped {
            if let Some(call) = worker.inbox.take(id) {
                call.caller.send(Err(error));
            }
        }
        let stuck = self.0.iter().find(|call| call.cpu_limit <= cpu(worker) || call.limit <= now);
        let Some(Call { id, error, .. }) = stuck else { return Ok(()) };
        *worker.isolate.blame.lock() = Blame::Call(*id);
        let (why, grace) = (error.message(), worker.isolate.limits().grace);
        let message = format!(
            "{why}, and could not be interrupted within `limits.grace` of {grace:?}, so its session \
             or worker has ended"
        );
        Err(Error::new(ErrorKind::Timeout, message))
    }
}

fn cpu(worker: &WorkerState) -> Duration {
    Duration::from_nanos(worker.cpu_nanoseconds.load(Ordering::Relaxed))
}
