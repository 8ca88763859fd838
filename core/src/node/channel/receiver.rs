//! The receiving end of a channel.
//!
//! A reply can be dropped anywhere on its way, so an item must not leave the host with it. A
//! receiver opens a cursor, in which the host keeps each item until the receiver confirms that it
//! has yielded it. Dropping the cursor puts an item that is not confirmed back in the queue.

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::{Mutex, PoisonError};
use std::task::{Context, Poll, Waker, ready};

use futures::{FutureExt, Stream};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::handle::{Payload, RawHandle, Reader, Reply, Request, call};
use crate::{Call, ErrorKind, Handle, Result, runtime};

/// The method by which a cursor is told how many items have been yielded.
pub const CONFIRM: &str = "confirm";

/// The end of a [channel](crate::Node::channel) that is a `Stream`.
///
/// It ends when every sender is closed, dropped or dead, and the queue is empty. An item that is
/// not a `T` is an error, after which it goes on.
///
/// # Cancel safety
///
/// Dropping the future of `next` loses nothing. The item that it waited for is the next that this
/// receiver yields, or that whoever it is passed to does.
#[must_use = "dropping it ends the channel"]
pub struct Receiver<T> {
    /// Locked only to serialise, which must close the cursor through a shared reference.
    state: Mutex<State>,
    item: PhantomData<fn() -> T>,
}

#[derive(Default)]
struct State {
    /// `None` once it has ended. While there is a cursor, calls to this wait until that is dropped.
    queue: Option<Handle>,
    access: Access,
    /// Whoever waits for an item.
    waker: Option<Waker>,
    /// Whether the last thing that it yielded was a `cancelled` error.
    was_cancelled: bool,
}

/// How items are taken from the queue.
#[derive(Default)]
enum Access {
    #[default]
    Unopened,
    Opening(Call<(Handle, Handle)>),
    Cursor {
        receiving: Option<Call<Option<Payload>>>,
        cursor: Handle,
        yielded: u64,
    },
    /// For a queue on a node of release 0.1, or a guest that has no room for another handle.
    Direct(Option<Call<Option<Payload>>>),
}

impl State {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Payload>>> {
        let is_cancelled = |outcome: &Result<_>| {
            outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Cancelled)
        };
        let resumes = self.waker.take().is_some();
        let mut poll = self.poll_item(cx);
        // The call was begun by a circuit that has ended, which need not be what polls now.
        if resumes && matches!(&poll, Poll::Ready(outcome) if is_cancelled(outcome)) {
            poll = self.poll_item(cx);
        }
        let Poll::Ready(outcome) = poll else {
            self.waker = Some(cx.waker().clone());
            return Poll::Pending;
        };
        let was_cancelled = std::mem::replace(&mut self.was_cancelled, is_cancelled(&outcome));
        Poll::Ready(match outcome {
            Ok(Some(item)) => Some(Ok(item)),
            // The stream ends for a circuit that has ended, and goes on for anybody else.
            Err(error) if self.was_cancelled => (!was_cancelled).then_some(Err(error)),
            last => {
                *self = Self::default();
                last.transpose()
            }
        })
    }

    fn poll_item(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Payload>>> {
        loop {
            let Some(queue) = &mut self.queue else { return Poll::Ready(Ok(None)) };
            match &mut self.access {
                Access::Unopened => self.access = Access::Opening(queue.call("open", ())),
                Access::Opening(opening) => match ready!(opening.poll_unpin(cx)) {
                    Ok((cursor, successor)) => {
                        *queue = successor;
                        self.access = Access::Cursor { receiving: None, cursor, yielded: 0 };
                    }
                    Err(error)
                        if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Limit) =>
                    {
                        self.access = Access::Direct(None);
                    }
                    Err(error) => {
                        self.access = Access::Unopened;
                        return Poll::Ready(Err(error));
                    }
                },
                Access::Cursor { receiving, cursor, yielded } => {
                    let start = || receive(cursor, Payload::of(*yielded));
                    let outcome = ready!(receiving.get_or_insert_with(start).poll_unpin(cx));
                    *receiving = None;
                    if let Ok(Some(_)) = outcome {
                        *yielded += 1;
                        confirm(cursor, *yielded);
                    }
                    return Poll::Ready(outcome);
                }
                Access::Direct(receiving) => {
                    let start = || receive(queue, Ok(Payload::default()));
                    let outcome = ready!(receiving.get_or_insert_with(start).poll_unpin(cx));
                    *receiving = None;
                    return Poll::Ready(outcome);
                }
            }
        }
    }

    /// Gives the handle to pass on, whose holder gets any item that is on its way here.
    fn hand_on(&mut self) -> Option<Handle> {
        if let Access::Cursor { .. } = self.access {
            self.access = Access::Unopened;
            self.waker.take().into_iter().for_each(Waker::wake);
        }
        self.queue.clone()
    }
}

/// The reply is whether there is an item, and then the item.
fn receive(from: &Handle, arguments: Result<Payload>) -> Call<Option<Payload>> {
    call(from, "receive", arguments, |payload| {
        let mut reader = Reader::new(payload);
        Ok(reader.result::<bool>()?.then(|| reader.rest()))
    })
}

/// Nothing waits for this call. If it fails, the next `receive` says the same.
fn confirm(cursor: &Handle, yielded: u64) {
    let Ok(arguments) = Payload::of(yielded) else { return };
    let reply = cursor.start(&CONFIRM.into(), Request { arguments, ..Request::default() });
    // A host's call has begun by now. A guest's is only queued, and dropping it would withdraw it.
    if cfg!(target_family = "wasm")
        && let Reply::Later(reply) = reply
    {
        runtime::spawn(Box::pin(reply.map(drop)));
    }
}

impl<T: DeserializeOwned> Stream for Receiver<T> {
    type Item = Result<T>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<T>>> {
        let state = self.get_mut().state.get_mut().unwrap_or_else(PoisonError::into_inner);
        state.poll_next(cx).map(|item| item.map(|item| item?.into_result()))
    }
}

impl<T> Serialize for Receiver<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let queue = self.state.lock().unwrap_or_else(PoisonError::into_inner).hand_on();
        crate::handle::payload::transit::optional(&queue, serializer)
    }
}

impl<'de, T> Deserialize<'de> for Receiver<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let state = State { queue: Deserialize::deserialize(deserializer)?, ..State::default() };
        Ok(Self { state: Mutex::new(state), item: PhantomData })
    }
}

impl<T> fmt::Debug for Receiver<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receiver").finish_non_exhaustive()
    }
}
