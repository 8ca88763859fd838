//! What happens when a worker's isolate is gone.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use isolatch_core::node::Exit;
use isolatch_core::unstable::{RawError, new};
use isolatch_core::{Error, ErrorKind, Worker};

use super::WorkerState;
use super::registry::Ended;
use crate::instance::Blame;

/// How much of a failure's path and value outlives the call that met it.
const KEPT_FRAMES: usize = 32;
const KEPT_VALUE: usize = 4096;

impl WorkerState {
    /// Clears up. `unlist` removes its anchors, and within that step runs what records its end.
    /// Callers hear last, so that they find it dead.
    pub fn finish(&self, unlist: impl FnOnce(&dyn Fn())) {
        self.rest.store(0, Ordering::SeqCst);
        let mut control = std::mem::take(&mut *self.control.lock());
        let cause = control.exit.take().unwrap_or(Exit::Killed);
        let exit = match cause.clone() {
            Exit::Failed(error) => Exit::Failed(abridged(error)),
            other => other,
        };
        self.isolate.meters.count_exit(&exit);
        let calls = self.inbox.close(exit.clone());
        self.pins.close();
        self.isolate.output.flush();
        let remains =
            new::remains(self.owner.guest.to_string(), exit.clone(), self.isolate.output.tail());
        let ended = Arc::new(Ended { owner: self.owner.clone(), remains });
        unlist(&|| self.registry.record_end(self.address, ended.clone()));
        drop(control);
        // Whoever waits for the worker's function hears of its failure.
        if let Exit::Failed(error) = &exit
            && error.kind() != ErrorKind::Cancelled
            && !calls.iter().any(|call| call.is_function)
        {
            self.registry
                .report(format!("a worker of guest `{}`", self.owner.guest), error.clone());
        }

        let (begun, blame) = (self.isolate.mailbox.serving(), *self.isolate.blame.lock());
        for call in calls {
            let begun_alone =
                blame == Blame::Unknown && begun.len() == 1 && begun.contains(&call.id);
            call.caller.send(Err(match &cause {
                Exit::Failed(error)
                    if call.is_function || blame == Blame::Call(call.id) || begun_alone =>
                {
                    error.clone()
                }
                _ => gone(self.address, &exit, begun.contains(&call.id)),
            }));
        }
        let _ = self.exit.set(exit);
    }
}

/// The error of a call to a worker that has ended.
pub fn gone(address: Worker, exit: &Exit, may_have_run: bool) -> Error {
    Error::unreachable(format!("worker {address} has ended: {exit}"), may_have_run)
}

fn abridged(mut error: Error) -> Error {
    let details = error.details();
    details.path.truncate(KEPT_FRAMES);
    details.path.shrink_to_fit();
    details.value.take_if(|value| value.len() > KEPT_VALUE);
    error
}
