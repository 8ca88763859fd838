//! Who runs next: a call takes a free slot, or waits in the queue for a slot or a loan.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use isolatch_core::unstable::Context;
use isolatch_core::{ErrorKind, Result, bail};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::timeout_at;

use super::Pool;
use super::lending::Lender;
use super::queue::{Admitted, Arrival, Lane, Pick, Queue, Waiter};
use super::shut_down::ShutDown;
use super::stats::{Stats, Totals};
use crate::config::Policy;
use crate::instance::{IsolateState, NestedPermit};
use crate::stats::Discard;

pub struct Admission {
    size: usize,
    state: Mutex<State>,
    emptied: Notify,
}

#[derive(Default)]
struct State {
    running: usize,
    /// It includes the calls that run on loans.
    nested: usize,
    queue: Queue,
    loans: BTreeMap<Arrival, Loan>,
    /// When a slot last went to a call in the queue.
    slot_passed: Option<Instant>,
    closed: bool,
    totals: Totals,
}

/// The use of another call's slot, while that call waits on a host object.
struct Loan {
    /// A place among the lender's `limits.nested_calls`.
    nested: NestedPermit,
    /// When it was made, if only a stall suggested that the lender waits for this call.
    guessed: Option<Instant>,
}

impl State {
    /// Passes a slot that has come free to the next in line.
    fn pass_slot(&mut self) -> Option<Waiter> {
        let next = self.queue.pop();
        match next {
            Some(_) => self.slot_passed = Some(Instant::now()),
            None => self.running -= 1,
        }
        next
    }
}

impl Admission {
    pub fn new(size: usize) -> Self {
        Self { size, state: Mutex::default(), emptied: Notify::new() }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    pub fn stats(&self) -> Stats {
        let state = self.state.lock();
        let queued = state.queue.len();
        Stats { running: state.running, nested: state.nested, queued, ..state.totals.stats() }
    }

    pub fn load(&self) -> usize {
        let state = self.state.lock();
        state.running + state.nested + state.queue.len()
    }

    pub fn has_queue(&self) -> bool {
        !self.state.lock().queue.is_empty()
    }

    /// Lets a queued call in on a loan, unless there are `most` already. Says whether it did.
    pub fn lend(&self, pick: Pick, nested: NestedPermit, most: usize) -> bool {
        let mut state = self.state.lock();
        if state.loans.len() >= most {
            return false;
        }
        let Some((arrival, turn)) = state.queue.take(pick) else { return false };
        let guessed = (pick != Pick::FromHostTask).then(Instant::now);
        state.loans.insert(arrival, Loan { nested, guessed });
        state.nested += 1;
        drop(state);
        // If its permit is being dropped, that ends the loan.
        let _ = turn.send(Admitted::Loan);
        true
    }

    /// Whether the queue has stood still for `stall`, and as long again for each call that runs on a guess.
    pub fn is_stalled(&self, stall: Duration) -> bool {
        let state = self.state.lock();
        let guesses = state.loans.values().filter_map(|loan| loan.guessed);
        let needed = stall * (1 + guesses.clone().count() as u32);
        guesses.chain(state.slot_passed).max().is_none_or(|moved| moved.elapsed() >= needed)
    }

    /// Counts a call that failed before it could ask for a slot.
    pub fn count_refusal(&self, kind: ErrorKind) {
        self.state.lock().totals.count(Some(kind));
    }

    pub fn close(&self) {
        self.state.lock().closed = true;
    }

    /// Waits, after [`close`](Self::close), until no call is left.
    pub async fn drained(&self) {
        loop {
            let emptied = pin!(self.emptied.notified());
            let busy = {
                let state = self.state.lock();
                state.running + state.nested > 0
            };
            if !busy {
                return;
            }
            emptied.await;
        }
    }
}

/// A call's claim on the pool: a place in the queue, and then a slot. Dropping it gives up either,
/// and counts the call.
pub struct Permit {
    pool: Pool,
    claim: Claim,
    /// Until the call says otherwise, it was cancelled.
    pub failure: Option<ErrorKind>,
    pub waited: Option<Duration>,
    pub ran: Option<Duration>,
    /// What became of its instance, if that was to be rewound.
    pub rewound: Option<Result<(), Discard>>,
}

enum Claim {
    Queued {
        lane: Lane,
        arrival: Arrival,
        turn: oneshot::Receiver<Admitted>,
    },
    Slot,
    Loan(Arrival),
    /// Its parent holds a slot, or it is a durable worker's, which others may be waiting for. If it
    /// waited for a slot of its own, they could deadlock.
    Nested {
        _nested: Option<NestedPermit>,
    },
}

impl Permit {
    /// Takes a slot, or else a place in the lane. A nested call needs neither.
    #[inline]
    pub fn request(
        pool: &Pool,
        lane: Lane,
        policy: &Policy,
        nested: Option<NestedPermit>,
        context: &Context,
    ) -> Result<Self> {
        if nested.is_some() {
            return Ok(Self::without_slot(pool, nested));
        }
        let admission = &pool.0.admission;
        let mut state = admission.state.lock();
        if state.closed {
            return Err(ShutDown.into());
        }
        if state.running < admission.size {
            state.running += 1;
            return Ok(Self::new(pool, Claim::Slot));
        }
        let is_from_host_task = !context.is_handed_in && pool.is_on_runtime();
        // Such a call may be about to get a loan, so a queue that is full must not refuse it.
        let extra = if is_from_host_task { policy.limits.nested_calls } else { 0 };
        let queued = state.queue.len_of(lane);
        if policy.pool.queue.is_some_and(|cap| queued >= cap + extra) {
            let size = admission.size;
            bail!(
                Overloaded,
                "all {size} slots (`pool.size`) are busy, and {queued} calls wait (`pool.queue`)"
            );
        }
        let (is_first, (sender, turn)) = (state.queue.is_empty(), oneshot::channel());
        let arrival = state.queue.push(lane, sender, is_from_host_task);
        drop(state);
        if is_first || is_from_host_task {
            pool.0.lenders.wake();
        }
        Ok(Self::new(pool, Claim::Queued { lane, arrival, turn }))
    }

    pub fn without_slot(pool: &Pool, _nested: Option<NestedPermit>) -> Self {
        pool.0.admission.state.lock().nested += 1;
        Self::new(pool, Claim::Nested { _nested })
    }

    fn new(pool: &Pool, claim: Claim) -> Self {
        let waited = matches!(claim, Claim::Slot).then_some(Duration::ZERO);
        let failure = Some(ErrorKind::Cancelled);
        Self { pool: pool.clone(), claim, failure, waited, ran: None, rewound: None }
    }

    pub fn is_queued(&self) -> bool {
        matches!(self.claim, Claim::Queued { .. })
    }

    /// Offers its slot to other calls, for whenever the guest in `isolate` waits on a host object.
    /// A nested call has none to offer: its parent's offer covers it.
    pub fn lender(&self, isolate: &Arc<IsolateState>) -> Option<Lender> {
        let permits = match &self.claim {
            Claim::Slot => None,
            Claim::Loan(arrival) => {
                let state = self.pool.0.admission.state.lock();
                Some(state.loans.get(arrival)?.nested.semaphore().clone())
            }
            Claim::Queued { .. } | Claim::Nested { .. } => return None,
        };
        Some(Lender::register(&self.pool, isolate, permits))
    }

    /// Waits for the slot, for at most `timeout` since it joined the queue.
    pub async fn admitted(&mut self, timeout: Option<Duration>) -> Result<()> {
        let Claim::Queued { arrival, ref mut turn, .. } = self.claim else { return Ok(()) };
        let admitted = match timeout {
            Some(timeout) => timeout_at((arrival.at + timeout).into(), turn).await.ok(),
            None => Some(turn.await),
        };
        let waited = *self.waited.insert(arrival.at.elapsed());
        if let Some(timeout) = timeout.filter(|&timeout| waited >= timeout) {
            bail!(Overloaded, "no slot came free within `pool.queue_timeout` of {timeout:?}");
        }
        self.claim = match admitted {
            Some(Ok(Admitted::Loan)) => Claim::Loan(arrival),
            _ => Claim::Slot,
        };
        Ok(())
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let admission = &self.pool.0.admission;
        let mut state = admission.state.lock();
        state.totals.count(self.failure);
        self.waited.into_iter().for_each(|waited| state.totals.queueing.record(waited));
        self.ran.into_iter().for_each(|ran| state.totals.running.record(ran));
        self.rewound.into_iter().for_each(|rewound| state.totals.count_rewind(rewound));
        let next = match self.claim {
            Claim::Queued { lane, arrival, .. } if state.queue.remove(lane, arrival).is_some() => {
                None
            }
            // One that is no longer in its lane has been given a loan or a slot.
            Claim::Queued { arrival, .. } | Claim::Loan(arrival)
                if state.loans.remove(&arrival).is_some() =>
            {
                state.nested -= 1;
                self.pool.0.lenders.wake();
                None
            }
            Claim::Queued { .. } | Claim::Slot => state.pass_slot(),
            Claim::Loan(_) | Claim::Nested { .. } => {
                state.nested -= 1;
                None
            }
        };
        let closed = state.closed;
        drop(state);
        if let Some(next) = next {
            // If its permit is being dropped, that passes the slot on.
            let _ = next.send(Admitted::OwnSlot);
        }
        if closed {
            admission.emptied.notify_waiters();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn admitted(permit: &mut Permit) -> bool {
        permit.admitted(None).now_or_never().is_some()
    }

    fn pool_of_one() -> Pool {
        Pool::new(1, tokio::runtime::Handle::current())
    }

    fn take(pool: &Pool, lane: Lane) -> Permit {
        Permit::request(
            pool,
            lane,
            &crate::Config::default().policy(None),
            None,
            &Context::default(),
        )
        .unwrap()
    }

    #[tokio::test]
    async fn a_slot_that_is_never_taken_up_goes_to_the_next_in_line() {
        let (pool, lane) = (pool_of_one(), Lane::new());
        let [first, second, mut third] = [(); 3].map(|()| take(&pool, lane));
        drop(first);
        assert!(!admitted(&mut third));
        drop(second);
        assert!(admitted(&mut third));
        drop(third);
        assert_eq!((pool.stats().running, pool.stats().queued), (0, 0));
    }

    #[tokio::test]
    async fn a_loan_that_is_never_taken_up_gives_back_its_permit_and_no_slot() {
        let (pool, lane) = (pool_of_one(), Lane::new());
        let [_running, borrower, mut third] = [(); 3].map(|()| take(&pool, lane));
        let permits = Arc::new(tokio::sync::Semaphore::new(1));
        assert!(pool.0.admission.lend(
            Pick::Oldest,
            permits.clone().try_acquire_owned().unwrap(),
            1
        ));
        assert_eq!(pool.stats().nested, 1);
        drop(borrower);
        assert!(!admitted(&mut third));
        assert_eq!((pool.stats().nested, permits.available_permits()), (0, 1));
    }

    #[tokio::test]
    async fn lanes_take_turns() {
        let (pool, busy, quiet) = (pool_of_one(), Lane::new(), Lane::new());
        let [running, second, mut third, mut latecomer] =
            [busy, busy, busy, quiet].map(|lane| take(&pool, lane));
        drop((running, second));
        assert!(admitted(&mut latecomer));
        assert!(!admitted(&mut third));
    }
}
