//! Channels: how one is made, the memory that it may take, and its sending end.
//!
//! [`queue`] holds the items, and [`receiver`] has the objects that take them out.

mod queue;
mod receiver;

use std::sync::{Arc, Weak};

use isolatch_core::unstable::{Attachment, Method, Object, Payload, RawHandle, Reply, Request};
use isolatch_core::{Error, Handle, Result, bail, err};
use tokio::runtime;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use self::queue::Queue;
use self::receiver::{Receiver, queue_of};
use crate::config::{Limits, show_size};

/// Memory is counted in these, rounded up.
const UNIT: u64 = 1024;
/// What an empty channel takes.
const CHANNEL: u32 = 4;
/// What a handle can keep in memory, such as what is left of a dead worker.
const HANDLE: u64 = 8;
const MAX_CAPACITY: usize = 1 << 20;

type Item = (Payload, OwnedSemaphorePermit);

/// The memory that all of one guest's channels may take together.
#[derive(Clone)]
pub struct Allowance {
    units: Arc<Semaphore>,
    limit: u64,
}

impl Allowance {
    pub fn new(limits: &Limits) -> Self {
        Self {
            units: Arc::new(Semaphore::new((limits.memory / UNIT) as usize)),
            limit: limits.memory,
        }
    }

    fn exceeded(&self) -> Error {
        err!(
            Limit,
            "a guest's channels cannot hold more than `limits.memory` of {}",
            show_size(self.limit)
        )
    }
}

/// Gives the sender and the receiver.
pub fn open(
    capacity: usize,
    allowance: Allowance,
    runtime: &runtime::Handle,
) -> Result<(Handle, Handle)> {
    if !(1..=MAX_CAPACITY).contains(&capacity) {
        bail!(Invalid, "a channel's capacity is from 1 to {MAX_CAPACITY}");
    }
    let room = Arc::new(
        allowance
            .units
            .clone()
            .try_acquire_many_owned(CHANNEL)
            .map_err(|_| allowance.exceeded())?,
    );
    let (sender, receiver) = mpsc::channel(capacity);
    let receiver = Arc::new(Queue::new(receiver, room.clone(), runtime.clone()));
    let sender =
        Sender { queue: sender, receiver: Arc::downgrade(&receiver), allowance, _room: room };
    Ok((Handle::from_object(Arc::new(sender)), Receiver::first(receiver)))
}

struct Sender {
    queue: mpsc::Sender<Item>,
    receiver: Weak<Queue>,
    allowance: Allowance,
    _room: Arc<OwnedSemaphorePermit>,
}

impl Sender {
    async fn send(self: Arc<Self>, item: Payload) -> Result<Payload> {
        let gone = || Error::unreachable("the channel's receiver is gone", false);
        let mut units = (item.size() as u64).div_ceil(UNIT).max(1);
        for attachment in &item.attachments {
            let Attachment::Handle(handle) = attachment else { continue };
            if queue_of(handle).is_some_and(|queue| std::ptr::eq(queue, self.receiver.as_ptr())) {
                bail!(Invalid, "a channel cannot carry its own receiver");
            }
            units += HANDLE;
        }
        let units = u32::try_from(units)
            .ok()
            .filter(|&units| u64::from(units + CHANNEL) <= self.allowance.limit / UNIT);
        let units = units.ok_or_else(|| self.allowance.exceeded())?;
        let place = self.queue.reserve().await.map_err(|_| gone())?;
        tokio::select! {
            biased;
            () = self.queue.closed() => return Err(gone()),
            room = self.allowance.units.clone().acquire_many_owned(units) => place.send((item, room.map_err(|_| gone())?)),
        }
        Payload::of(())
    }
}

impl Object for Sender {
    fn start(self: Arc<Self>, method: &Method, request: Request) -> Reply {
        match &*method.name {
            "send" => Reply::later(self.send(request.arguments)),
            _ => no_such_method(method, "`send`"),
        }
    }
}

fn no_such_method(method: &Method, known: &str) -> Reply {
    err!(NotFound, "there is no method `{:.80}`; this end of a channel has {known}", method.name)
        .into()
}
