//! When a worker sleeps, and what it takes then.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use isolatch_guests::BANK;

use super::{Account, Place, Site};
use crate::support::{heap, in_its_own_process, until};

#[tokio::test]
async fn the_worker_that_has_been_idle_longest_makes_room() {
    let site = Site::with(Place::Directory, BANK, |config| config.durable.awake = 2).await;
    let mut calls = Vec::new();
    for key in ["a", "b", "a", "c", "a", "b"] {
        calls.push(site.account(key).calls_while_awake().await.unwrap());
    }
    assert_eq!(calls, [1, 1, 2, 1, 3, 1]);
}

#[tokio::test]
async fn workers_sleep_when_their_memory_is_too_much() {
    let site =
        Site::with(Place::Directory, BANK, |config| config.durable.awake_memory = 8 << 20).await;
    let first = site.account("first");
    assert_eq!(
        tokio::try_join!(first.calls_while_awake(), first.calls_while_awake()).unwrap(),
        (1, 2)
    );
    for key in 0..4 {
        site.account(&key.to_string()).note(900_000).await.unwrap();
    }
    assert_eq!(first.calls_while_awake().await.unwrap(), 1);
}

#[tokio::test]
async fn an_idle_worker_sleeps_after_its_timeout_though_it_has_a_handle() {
    let site = Site::with(Place::Directory, BANK, |it| {
        it.durable.idle_timeout = Duration::from_millis(50)
    })
    .await;
    let account = site.account("ada");
    tokio::try_join!(account.add(1), account.calls_while_awake()).unwrap();
    until(|| site.host.pool().stats().idle == 1).await;
    assert_eq!(
        tokio::try_join!(account.calls_while_awake(), account.balance()).unwrap(),
        (1, (1, 1))
    );
}

#[test]
fn sleeping_workers_take_none_of_the_heap() {
    if !in_its_own_process("true") {
        return;
    }
    super::run(async {
        let site = Site::with(Place::Directory, BANK, |config| config.durable.awake = 0).await;
        let heap_after = async |keys: std::ops::Range<u32>| {
            let adds = futures::stream::iter(keys).map(|key| site.account(&key.to_string()).add(1));
            adds.buffered(4).try_for_each(async |_| Ok(())).await.unwrap();
            heap::live()
        };
        let (before, after) = (heap_after(0..500).await, heap_after(500..4500).await);
        assert!(after.saturating_sub(before) < 4000 * 16, "{before} became {after}");
    });
}
