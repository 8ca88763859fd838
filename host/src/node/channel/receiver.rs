//! The objects through which a channel's items are received.
//!
//! A receiver's own `receive` takes an item for good, so the item is lost if the reply is. A cursor
//! sends a copy, and keeps the item until its holder confirms it.

use std::sync::Arc;

use isolatch_core::unstable::contract::CONFIRM;
use isolatch_core::unstable::{Method, Object, Payload, RawHandle, Reader, Reply, Request};
use isolatch_core::{Handle, Result};
use parking_lot::Mutex;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::queue::{Empty, Queue};
use super::{Item, no_such_method};
use crate::instance::Caller;

/// The queue that a handle receives from, if it does.
pub fn queue_of(handle: &Handle) -> Option<&Queue> {
    let of_receiver = handle.downcast().map(|Receiver { queue, .. }| &**queue);
    of_receiver.or_else(|| handle.downcast().map(|Cursor { queue, .. }| &**queue))
}

/// Whether there is an item, and then the item.
fn reply(item: Option<Payload>) -> Result<Payload> {
    item.map_or_else(|| Payload::of(false), |item| item.after(true))
}

pub struct Receiver {
    queue: Arc<Queue>,
    /// Cancelled once the cursor that this was made with is dropped. News of that may come later
    /// than a call from whoever this was passed to, which must not overtake the cursor's item.
    predecessor: Option<CancellationToken>,
}

impl Receiver {
    pub fn first(queue: Arc<Queue>) -> Handle {
        Handle::from_object(Arc::new(Self { queue, predecessor: None }))
    }

    async fn wait_for_predecessor(&self) {
        if let Some(dropped) = &self.predecessor {
            dropped.cancelled().await;
        }
    }

    async fn receive(self: Arc<Self>, is_guest: bool) -> Result<Payload> {
        self.wait_for_predecessor().await;
        reply(self.queue.wait(is_guest, || self.queue.take()).await.map(|(item, _)| item))
    }

    /// Gives a cursor, and the receiver that goes on where that stops.
    async fn open(self: Arc<Self>) -> Result<Payload> {
        self.wait_for_predecessor().await;
        let (queue, dropped) = (self.queue.clone(), CancellationToken::new());
        let successor = Self { queue: queue.clone(), predecessor: Some(dropped.clone()) };
        let cursor = Cursor { queue, position: Mutex::default(), _alive: dropped.drop_guard() };
        Payload::of::<(Handle, Handle)>((
            Handle::from_object(Arc::new(cursor)),
            Handle::from_object(Arc::new(successor)),
        ))
    }
}

impl Object for Receiver {
    fn start(self: Arc<Self>, method: &Method, Request { context, .. }: Request) -> Reply {
        match &*method.name {
            "receive" => Reply::later(self.receive(Caller::guest(&context).is_some())),
            "open" => Reply::later(self.open()),
            _ => no_such_method(method, "`receive` and `open`"),
        }
    }
}

/// One holder's place in a channel. Its lock is taken before the queue's.
struct Cursor {
    queue: Arc<Queue>,
    position: Mutex<Position>,
    _alive: DropGuard,
}

#[derive(Default)]
struct Position {
    /// How many items its holder has confirmed.
    confirmed: u64,
    /// The one after those.
    lent: Option<Item>,
}

impl Cursor {
    /// Lets go of the lent item, if the count in the arguments includes it.
    fn confirm(&self, arguments: Payload) -> Result<()> {
        let count: u64 = Reader::new(arguments).argument("count", "u64")?;
        let mut position = self.position.lock();
        let is_news = count > position.confirmed;
        let Some(_item) = position.lent.take_if(|_| is_news) else { return Ok(()) };
        position.confirmed += 1;
        drop(position);
        self.queue.end_loan(None);
        Ok(())
    }

    fn copy_next(&self) -> Result<Payload, Empty> {
        let lent = &mut self.position.lock().lent;
        let (item, _) = match lent {
            Some(item) => item,
            None => lent.insert(self.queue.lend()?),
        };
        Ok(item.clone())
    }

    async fn receive(self: Arc<Self>, is_guest: bool) -> Result<Payload> {
        reply(self.queue.wait(is_guest, || self.copy_next()).await)
    }
}

impl Object for Cursor {
    fn start(
        self: Arc<Self>,
        method: &Method,
        Request { arguments, context, .. }: Request,
    ) -> Reply {
        match &*method.name {
            "receive" => match self.confirm(arguments) {
                Ok(()) => Reply::later(self.receive(Caller::guest(&context).is_some())),
                Err(error) => error.into(),
            },
            CONFIRM => Reply::Ready(self.confirm(arguments).and_then(Payload::of)),
            _ => no_such_method(method, "`receive` and `confirm`"),
        }
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        if let Some(item) = self.position.get_mut().lent.take() {
            self.queue.end_loan(Some(item));
        }
    }
}
