//! The sending end of a channel.

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::{FutureExt, Sink};
use serde::{Deserialize, Serialize};

use crate::{Call, Error, Handle, Result};

/// The end of a [channel](crate::Node::channel) that is a `Sink`. It can be cloned.
///
/// Sending waits while the channel is full, and fails as `unreachable` once the receiver is gone.
#[derive(Serialize, Deserialize)]
#[serde(transparent, bound = "")]
pub struct Sender<T> {
    /// `None` once it is closed.
    #[serde(serialize_with = "crate::handle::payload::transit::optional")]
    queue: Option<Handle>,
    #[serde(skip)]
    sending: Option<Call<()>>,
    #[serde(skip)]
    item: PhantomData<fn(T)>,
}

impl<T: Serialize> Sink<T> for Sender<T> {
    type Error = Error;

    fn poll_ready(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        self.poll_flush(cx)
    }

    fn start_send(mut self: Pin<&mut Self>, item: T) -> Result<()> {
        let queue =
            self.queue.as_ref().ok_or_else(|| Error::unreachable("the sender is closed", false))?;
        self.sending = Some(queue.call("send", (item,)));
        Ok(())
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let Some(sending) = &mut self.sending else { return Poll::Ready(Ok(())) };
        let outcome = ready!(sending.poll_unpin(cx));
        self.sending = None;
        Poll::Ready(outcome)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let outcome = ready!(self.as_mut().poll_flush(cx));
        self.queue = None;
        Poll::Ready(outcome)
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self { queue: self.queue.clone(), sending: None, item: PhantomData }
    }
}

impl<T> fmt::Debug for Sender<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender").finish_non_exhaustive()
    }
}
