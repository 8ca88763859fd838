//! Carries a call's outcome from the task that runs it to its caller.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures::FutureExt;
use isolatch_core::unstable::{Payload, log_unreceived};
use isolatch_core::{ErrorKind, Result, err};
use tokio::sync::oneshot;

pub fn channel() -> (ReplySender, ReplyReceiver) {
    let (sender, receiver) = oneshot::channel();
    (ReplySender(sender), ReplyReceiver(receiver))
}

/// Gives a call's outcome. Dropping it cancels the call.
pub struct ReplyReceiver(oneshot::Receiver<Result<Payload>>);

impl Future for ReplyReceiver {
    type Output = Result<Payload>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<Payload>> {
        let stopped = |_| Err(err!(Cancelled, "the host has stopped"));
        self.0.poll_unpin(cx).map(|sent| sent.unwrap_or_else(stopped))
    }
}

impl Drop for ReplyReceiver {
    fn drop(&mut self) {
        self.0.close();
        if let Ok(Err(error)) = self.0.try_recv() {
            log_unreceived(&error);
        }
    }
}

pub struct ReplySender(oneshot::Sender<Result<Payload>>);

impl ReplySender {
    pub fn send(self, outcome: Result<Payload>) {
        if let Err(Err(error)) = self.0.send(outcome)
            && error.kind() != ErrorKind::Cancelled
        {
            log_unreceived(&error);
        }
    }

    /// Waits until the caller no longer does.
    pub async fn closed(&mut self) {
        self.0.closed().await;
    }
}
