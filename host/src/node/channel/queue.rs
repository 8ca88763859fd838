//! A channel's items, from when they are sent until a receiver has confirmed them.
//!
//! An item can hold the last handle to anything, so none is dropped under the lock.

use std::cell::RefCell;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime;
use tokio::sync::{Notify, OwnedSemaphorePermit, mpsc};
use tokio_util::task::AbortOnDropHandle;

use super::Item;

/// How long a channel's end waits for an item that another receiver has been lent. If that one has
/// been dropped, the item is on its way back. If it is only idle, it must not hold up the others.
const RETURN_TIME: Duration = Duration::from_secs(1);

pub struct Queue {
    /// `None` only while this is dropped.
    items: Mutex<Option<Items>>,
    changed: Arc<Changed>,
    /// Guests wait here in turn, so that an item wakes one of their calls and not thousands. An
    /// embedder's call cannot, since it may never be polled again.
    turn: tokio::sync::Mutex<()>,
    runtime: runtime::Handle,
    _room: Arc<OwnedSemaphorePermit>,
}

struct Items {
    sent: mpsc::Receiver<Item>,
    /// Those that were lent and came back. They go out first.
    returned: Vec<Item>,
    /// How many are lent, and when the latest was.
    lent: usize,
    lent_at: Instant,
}

/// Wakes every call that waits.
#[derive(Default)]
struct Changed(Notify);

impl Wake for Changed {
    fn wake(self: Arc<Self>) {
        self.0.notify_waiters();
    }
}

/// Why there is no item.
pub enum Empty {
    /// One may be sent.
    Open,
    /// None can be sent, but one may come back until then.
    Lent(Instant),
    Ended,
}

impl Queue {
    pub fn new(
        sent: mpsc::Receiver<Item>,
        room: Arc<OwnedSemaphorePermit>,
        runtime: runtime::Handle,
    ) -> Self {
        let items = Items { sent, returned: Vec::new(), lent: 0, lent_at: Instant::now() };
        let (changed, turn) = Default::default();
        Self { items: Mutex::new(Some(items)), changed, turn, runtime, _room: room }
    }

    /// Takes the next item for good.
    pub fn take(&self) -> Result<Item, Empty> {
        self.with_items(|items| items.next(&self.changed))
    }

    /// Takes the next item until [`end_loan`](Self::end_loan).
    pub fn lend(&self) -> Result<Item, Empty> {
        self.with_items(|items| {
            let item = items.next(&self.changed)?;
            (items.lent, items.lent_at) = (items.lent + 1, Instant::now());
            Ok(item)
        })
    }

    /// Notes that a lent item was confirmed, or else puts it back.
    pub fn end_loan(&self, unconfirmed: Option<Item>) {
        let concerns_others = self.with_items(|items| {
            items.lent -= 1;
            items.returned.extend(unconfirmed);
            !items.returned.is_empty() || items.sent.is_closed()
        });
        if concerns_others {
            self.changed.0.notify_waiters();
        }
    }

    fn with_items<T>(&self, work: impl FnOnce(&mut Items) -> T) -> T {
        work(self.items.lock().as_mut().expect("the queue is not being dropped"))
    }

    /// Repeats `attempt` at each change, until it succeeds or the channel has ended.
    pub async fn wait<T>(
        &self,
        is_guest: bool,
        mut attempt: impl FnMut() -> Result<T, Empty>,
    ) -> Option<T> {
        let _turn = if is_guest { Some(self.turn.lock().await) } else { None };
        loop {
            let changed = self.changed.0.notified();
            match attempt() {
                Ok(found) => return Some(found),
                Err(Empty::Ended) => return None,
                Err(Empty::Open) => changed.await,
                Err(Empty::Lent(until)) => {
                    // The caller may have any runtime, or none.
                    let timer = async move { tokio::time::sleep_until(until.into()).await };
                    tokio::select! {
                        () = changed => {}
                        outcome = AbortOnDropHandle::new(self.runtime.spawn(timer)) => outcome.ok()?,
                    }
                }
            }
        }
    }
}

impl Items {
    fn next(&mut self, changed: &Arc<Changed>) -> Result<Item, Empty> {
        if let Some(item) = self.returned.pop() {
            return Ok(item);
        }
        let until = self.lent_at + RETURN_TIME;
        match self.sent.poll_recv(&mut Context::from_waker(&Waker::from(changed.clone()))) {
            Poll::Ready(Some(item)) => Ok(item),
            Poll::Ready(None) if self.lent > 0 && Instant::now() < until => Err(Empty::Lent(until)),
            Poll::Ready(None) => Err(Empty::Ended),
            Poll::Pending => Err(Empty::Open),
        }
    }
}

/// An item can be another channel's receiver, to any depth. So the outermost drops them all in turn.
impl Drop for Queue {
    fn drop(&mut self) {
        thread_local! {
            static TO_DROP: RefCell<Option<Vec<Items>>> = const { RefCell::new(None) };
        }

        let items = self.items.get_mut().take();
        let _ = TO_DROP.try_with(|to_drop| {
            let is_outermost = to_drop.borrow().is_none();
            to_drop.borrow_mut().get_or_insert_default().extend(items);
            if is_outermost {
                std::iter::from_fn(|| to_drop.borrow_mut().as_mut()?.pop()).for_each(drop);
                to_drop.take();
            }
        });
    }
}
