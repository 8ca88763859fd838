//! Host objects that call a guest from another task or thread, while their caller holds the only slot.

use std::sync::Arc;

use futures::executor::block_on;
use futures::future::{join_all, try_join_all};
use futures::{FutureExt, StreamExt};
use isolatch::{Call, Config, Error, ErrorKind, Guest, Handle, Host, Result};
use isolatch_scenarios::actors::Counter;
use tokio::runtime;
use tokio::sync::SetOnce;

use super::{Barrier, counter, echo, guest_with, soon, worker};
use crate::support::{SOON, at_rest, fails, started, until};

async fn pool_of_one(change: impl FnOnce(&mut Config)) -> (Host, Guest) {
    guest_with(|config| {
        config.pool.size = Some(1);
        change(config);
    })
    .await
}

/// Where an object awaits its call.
#[derive(Clone)]
enum Elsewhere {
    Task,
    Thread,
    Runtime(runtime::Handle),
}

impl Elsewhere {
    fn all() -> [Self; 3] {
        [Self::Task, Self::Thread, Self::Runtime(runtime::Handle::current())]
    }

    async fn run(self, call: Call<u64>) -> Result<u64> {
        match self {
            Self::Task => tokio::spawn(call).await.map_err(Error::other)?,
            Self::Thread => std::thread::spawn(|| block_on(call)).join().unwrap(),
            Self::Runtime(runtime) => runtime.spawn(call).await.map_err(Error::other)?,
        }
    }

    fn doubler(&self, guest: &Guest) -> Handle<dyn Counter> {
        let (place, guest) = (self.clone(), guest.clone());
        counter(move |n| place.clone().run(guest.call("double", (n,))))
    }

    /// Adding `n` calls the guest, which adds `n - 1`, and so on.
    fn descender(&self, guest: &Guest) -> Handle<dyn Counter> {
        let (place, guest) = (self.clone(), guest.clone());
        counter(move |n| {
            let below = n.checked_sub(1).map(|n| guest.call("add", (place.descender(&guest), n)));
            let below = below.map(|call| place.clone().run(call));
            async move { Ok(if let Some(below) = below { below.await? + 1 } else { 0 }) }
        })
    }
}

#[tokio::test]
async fn a_call_back_runs_on_its_callers_slot_by_any_route() {
    let (host, guest) = pool_of_one(|_| {}).await;
    let actor = worker(&guest).await;
    for object in Elsewhere::all().map(|place| place.doubler(&guest)) {
        assert_eq!(guest.call::<u64>("add", (&object, 1)).await.unwrap(), 2);
        assert_eq!(guest.call::<u64>("add_nested", (&object, 2)).await.unwrap(), 4);
        assert_eq!(guest.call::<u64>("add_through", (&actor, &object, 3)).await.unwrap(), 6);
        assert_eq!(guest.spawn::<u64>("add", (&object, 4)).await.unwrap().1, 8);
    }
    assert!(at_rest(&host).await.failed.is_empty());
}

#[tokio::test]
async fn calls_back_get_past_a_queue_of_calls_that_will_call_back_too() {
    let (_, guest) = pool_of_one(|_| {}).await;
    for object in Elsewhere::all().map(|place| place.doubler(&guest)) {
        let calls = (0..20).map(|n| guest.call::<u64>("add", (&object, n)));
        assert!(try_join_all(calls).await.unwrap().into_iter().eq((0..40).step_by(2)));
    }
}

#[tokio::test]
async fn a_chain_of_calls_back_counts_against_nested_calls() {
    for place in Elsewhere::all() {
        let (host, guest) = pool_of_one(|config| config.limits.nested_calls = 3).await;
        let descend = |depth: u64| guest.call::<u64>("add", (place.descender(&guest), depth));
        assert_eq!(descend(3).await.unwrap(), 3);

        let _too_deep = started(descend(4));
        let counts = || (host.pool().stats().nested, host.pool().stats().queued);
        until(|| counts() == (3, 1)).await;
        let bystander = guest.call::<u64>("double", (1,));
        tokio::time::timeout(3 * SOON, bystander).await.unwrap_err();
        assert_eq!(counts().0, 3);
    }
}

#[tokio::test]
async fn more_calls_back_than_nested_calls_take_turns() {
    let (_, guest) = pool_of_one(|config| config.limits.nested_calls = 2).await;
    let call = guest.call::<Vec<u64>>("add_all", (vec![Elsewhere::Task.doubler(&guest)], 10));
    assert!(call.await.unwrap().into_iter().eq((0..20).step_by(2)));
}

#[tokio::test]
async fn a_full_queue_does_not_refuse_a_call_back_from_a_task() {
    let (_, guest) = pool_of_one(|config| config.pool.queue = Some(0)).await;
    assert_eq!(guest.call::<u64>("add", (Elsewhere::Task.doubler(&guest), 1)).await.unwrap(), 2);
}

#[tokio::test]
async fn a_map_is_a_call_back_only_in_a_task_of_a_method() {
    let (_, guest) = pool_of_one(|config| config.pool.queue = Some(0)).await;
    let double = {
        let guest = guest.clone();
        move |n: u64| guest.map::<u64>("double", [(n,)]).into_future().map(|it| it.0.unwrap())
    };
    let object = counter({
        let double = double.clone();
        move |n| tokio::spawn(double(n)).map(Result::unwrap)
    });
    assert_eq!(guest.call::<u64>("add", (object, 1)).await.unwrap(), 2);

    let barrier = Barrier::new();
    let _waiting = started(guest.call::<u64>("add", (barrier.counter(), 1)));
    barrier.holds(1).await;
    fails(double(1).await, ErrorKind::Overloaded, &["`pool.queue`"]);
}

#[tokio::test]
async fn an_object_can_wait_for_a_call_that_was_queued_before_it_was_called() {
    let (_, guest) = pool_of_one(|_| {}).await;
    let first = started(guest.call::<()>("add_and_spin", (echo(), 0)));
    let earlier = Arc::new(SetOnce::new());
    let object = counter({
        let earlier = earlier.clone();
        move |_| {
            let earlier = earlier.clone();
            async move { Ok(*earlier.wait().await) }
        }
    });
    let waiter = started(guest.call::<u64>("add", (object, 0)));
    let awaited = started(guest.call::<u64>("double", (4,)));
    drop(first);
    earlier.set(soon(awaited).await.unwrap()).unwrap();
    assert_eq!(waiter.await.unwrap(), 8);
}

#[tokio::test]
async fn a_guest_that_is_at_work_lends_its_slot_to_nobody() {
    let ((host, guest), barrier) =
        (pool_of_one(|config| config.pool.queue_timeout = Some(3 * SOON)).await, Barrier::new());
    let _busy = started(guest.call::<()>("add_and_spin", (barrier.counter(), 1)));
    barrier.holds(1).await;
    fails(
        guest.call::<u64>("double", (1,)).await,
        ErrorKind::Overloaded,
        &["`pool.queue_timeout`"],
    );
    assert_eq!(host.pool().stats().nested, 0);
}

#[tokio::test]
async fn a_batch_of_calls_that_wait_on_a_host_object_keeps_to_the_pools_size() {
    let (host, guest) = pool_of_one(|_| {}).await;
    let first = started(guest.call::<()>("add_and_spin", (echo(), 0)));
    let pool = host.pool().clone();
    let object = counter(move |_| {
        let pool = pool.clone();
        async move {
            tokio::time::sleep(SOON / 3).await;
            Ok((pool.stats().running + pool.stats().nested) as u64)
        }
    });
    let calls = [(); 10].map(|()| started(guest.call::<u64>("add", (&object, 0))));
    drop(first);
    assert!(join_all(calls).await.into_iter().all(|at_once| at_once.unwrap() == 1));
}
