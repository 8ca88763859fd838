//! The two ends of a channel. The queue is in the host, so it outlives whoever made it.

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::{FutureExt, Sink, Stream};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::value::{Payload, Reader};
use crate::{Call, Error, Handle, Result};

/// The end of a [channel](super::Node::channel) that is a `Sink`. It can be cloned.
///
/// Sending waits while the channel is full, and fails as `unreachable` once the receiver is gone.
#[derive(Serialize, Deserialize)]
#[serde(transparent, bound = "")]
pub struct Sender<T> {
    /// `None` once it is closed.
    #[serde(serialize_with = "crate::value::transit::optional")]
    queue: Option<Handle>,
    #[serde(skip)]
    sending: Option<Call<()>>,
    #[serde(skip)]
    item: PhantomData<fn(T)>,
}

/// The end of a [channel](super::Node::channel) that is a `Stream`.
///
/// It ends when every sender is closed, dropped or dead, and the queue is empty. An item that is
/// not a `T` is an error, after which it goes on.
#[derive(Serialize, Deserialize)]
#[serde(transparent, bound = "")]
#[must_use = "dropping it ends the channel"]
pub struct Receiver<T> {
    /// `None` once it has ended.
    #[serde(serialize_with = "crate::value::transit::optional")]
    queue: Option<Handle>,
    #[serde(skip)]
    receiving: Option<Call<Option<Payload>>>,
    #[serde(skip)]
    item: PhantomData<fn() -> T>,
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

impl<T: DeserializeOwned> Stream for Receiver<T> {
    type Item = Result<T>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<T>>> {
        let this = self.get_mut();
        let Some(queue) = &this.queue else { return Poll::Ready(None) };
        // The reply is whether there is an item, and then the item.
        let receiving = this.receiving.get_or_insert_with(|| {
            queue.call_raw("receive", Ok(Payload::default()), |payload| {
                let mut reader = Reader::new(payload);
                Ok(reader.result::<bool>()?.then(|| reader.rest()))
            })
        });
        let outcome = ready!(receiving.poll_unpin(cx));
        this.receiving = None;
        if !matches!(outcome, Ok(Some(_))) {
            this.queue = None;
        }
        Poll::Ready(outcome.transpose().map(|item| item?.into_result()))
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

impl<T> fmt::Debug for Receiver<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receiver").finish_non_exhaustive()
    }
}
