//! Tells a batch of quick calls from a sequence, when each call is made only as the last one ends.
//!
//! `join_all` over async blocks makes its calls so. If each runs in place, each has ended before the
//! next block is polled, which looks like a loop. So now and then a call's outcome is held back for
//! one poll. A loop just waits for it. A batch goes on to its next block, whose call is held back too.
//! The number that are held is then how many calls the task is known to make side by side.

use std::cell::RefCell;
use std::sync::{Arc, Weak};

use isolatch_core::unstable::Reply;
use tokio::task::{self, Id};

use crate::threads::yield_once;

/// A loop yields once in this many calls.
const INTERVAL: u32 = 16;

thread_local! {
    static HELD: RefCell<Held> = const { RefCell::new(Held { task: None, outcomes: Weak::new(), calls: 0 }) };
}

/// The outcomes that this thread's latest caller has yet to come back for.
struct Held {
    /// Other tasks' calls are no part of its batch.
    task: Option<Id>,
    /// Each holds one reference.
    outcomes: Weak<()>,
    /// Those that have ended in place since one was last held back.
    calls: u32,
}

impl Held {
    fn of_this_task(&self) -> Option<Arc<()>> {
        self.outcomes.upgrade().filter(|_| self.task == task::try_id())
    }
}

/// How many of the current task's outcomes are being held back.
pub fn held() -> usize {
    let outcomes = HELD.try_with(|held| held.borrow().of_this_task());
    outcomes.ok().flatten().map_or(0, |outcomes| Arc::strong_count(&outcomes) - 1)
}

/// Passes on the reply of a call that began in place, or holds its outcome back.
pub fn probe(reply: Reply) -> Reply {
    let Reply::Ready(outcome) = reply else { return reply };
    let hold = HELD.try_with(|held| {
        let held = &mut *held.borrow_mut();
        held.calls += 1;
        let outcomes =
            held.of_this_task().or_else(|| (held.calls >= INTERVAL).then(Arc::default))?;
        *held = Held { task: task::try_id(), outcomes: Arc::downgrade(&outcomes), calls: 0 };
        Some(outcomes)
    });
    let Ok(Some(held)) = hold else { return Reply::Ready(outcome) };
    Reply::later(async move {
        yield_once().await;
        drop(held);
        outcome
    })
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;
    use isolatch_core::unstable::Payload;

    use super::*;

    /// Gives how many outcomes were held back as it began.
    async fn call() -> usize {
        let before = held();
        probe(Reply::Ready(Ok(Payload::default()))).outcome().await.unwrap();
        before
    }

    #[tokio::test]
    async fn only_calls_that_one_task_makes_side_by_side_are_a_batch() {
        let in_a_loop = || async {
            for _ in 0..100 {
                assert_eq!(call().await, 0);
            }
        };
        join_all([(); 10].map(|()| tokio::spawn(in_a_loop())))
            .await
            .into_iter()
            .for_each(Result::unwrap);
        assert!(join_all((0..100).map(|_| call())).await[99] >= 99 - INTERVAL as usize);
        in_a_loop().await;
    }
}
