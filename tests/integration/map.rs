//! `Guest::map`.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures::channel::mpsc;
use futures::future::ready;
use futures::{FutureExt, SinkExt, StreamExt, TryStreamExt, stream};
use isolatch::node::GuestHandle;
use isolatch::observe::EventKind;
use isolatch::{ErrorKind, Observe};
use tokio::task::unconstrained;

use crate::support::{FOREVER, SOON, at_rest, fails, subject, subject_with, until};

#[tokio::test]
async fn an_iterator_gives_its_results_in_order() {
    let guest = subject().await;
    let sums = guest.map::<i64>("add", (0..1000).map(|n| (n, 1))).try_collect::<Vec<_>>();
    assert_eq!(sums.await.unwrap(), (1..=1000).collect::<Vec<_>>());
    let naps = guest.map::<String>("nap", [("slow", 200), ("quick", 0), ("middling", 20)]);
    assert_eq!(naps.try_collect::<Vec<_>>().await.unwrap(), ["slow", "quick", "middling"]);
    assert_eq!(guest.map::<u32>("count", [(); 0]).count().await, 0);
}

#[tokio::test]
async fn a_stream_gets_each_result_before_it_gives_the_next_input() {
    let guest = GuestHandle::from(subject().await);
    let (mut inputs, stream) = mpsc::channel(0);
    let mut sums = guest.map::<i64>("add", stream);
    // It can be sent to another task.
    let sums = tokio::spawn(async move {
        for n in 0..20 {
            assert!(sums.next().now_or_never().is_none());
            inputs.feed((n, n)).await.unwrap();
            assert_eq!(sums.next().await.unwrap().unwrap(), 2 * n);
        }
        drop(inputs);
        sums.count().await
    });
    assert_eq!(sums.await.unwrap(), 0);
}

#[tokio::test]
async fn an_error_takes_its_inputs_place_and_the_rest_go_on() {
    let guest = subject().await;
    let texts = ["1", "two", "3"];
    let mut numbers = guest.map::<u8>("parse", texts.iter().map(|text| (text,)));
    assert_eq!(numbers.next().await.unwrap().unwrap(), 1);
    fails(numbers.next().await.unwrap(), ErrorKind::App, &["invalid digit", "function `parse`"]);
    assert_eq!(numbers.next().await.unwrap().unwrap(), 3);
    assert!(numbers.next().await.is_none() && numbers.next().await.is_none());

    let first = async |mut map: isolatch::node::Map<'_, u8>| map.next().await.unwrap();
    fails(first(guest.map("absent", [()])).await, ErrorKind::NotFound, &["`absent`"]);
    fails(first(guest.map("echo_text", [("a",)])).await, ErrorKind::Mismatch, &["not a `u8`"]);
    fails(first(guest.map("spin", [("a",)]).timeout(SOON)).await, ErrorKind::Timeout, &[]);
    fails(first(guest.map("hoard", [()]).memory(8 << 20)).await, ErrorKind::OutOfMemory, &["8MiB"]);
    fails(first(guest.map("count", [()]).fuel(1)).await, ErrorKind::Config, &["limits.fuel"]);
}

#[tokio::test]
async fn unordered_results_come_as_they_end_with_their_indices() {
    let guest = subject().await;
    let mut naps = guest.map::<String>("nap", [("never", FOREVER), ("quick", 0)]).unordered();
    let (index, label) = naps.next().await.unwrap();
    assert_eq!((index, label.unwrap()), (1, "quick".to_owned()));
}

#[tokio::test]
async fn only_so_many_inputs_are_taken_behind_a_slow_one() {
    for (in_hand, expected) in [(None, 128), (Some(5), 5), (Some(0), 1)] {
        let (host, guest) = subject_with(|config| config.pool.size = Some(4)).await;
        let taken = AtomicUsize::new(0);
        let inputs = (0..).map(|n| ("nap", if n == 0 { FOREVER } else { 0 }));
        let naps = guest.map::<String>("nap", inputs.inspect(|_| _ = taken.fetch_add(1, Relaxed)));
        let mut naps = in_hand.into_iter().fold(naps, |naps, most| naps.in_hand(most));
        until(|| {
            assert!(naps.next().now_or_never().is_none());
            host.pool().stats().succeeded == expected - 1
        })
        .await;
        assert!(naps.next().now_or_never().is_none());
        assert_eq!(taken.load(Relaxed) as u64, expected);
    }
}

#[tokio::test]
async fn no_call_starts_while_large_results_wait_whether_or_not_it_is_polled() {
    for is_polled in [true, false] {
        let (host, guest) = subject_with(|config| config.pool.size = Some(2)).await;
        let inputs = (0..).map(|n| (if n == 0 { FOREVER } else { 0 }, 24 << 20));
        let mut zeros = guest.map::<Vec<u8>>("zeros_later", inputs);
        let mut poll = || assert!(unconstrained(zeros.next()).now_or_never().is_none());
        poll();
        until(|| {
            is_polled.then(&mut poll);
            host.pool().stats().succeeded >= 3
        })
        .await;
        // The other slot is free, for as long as these take.
        let others = 20;
        for _ in 0..others {
            guest.call::<String>("nap", ("other", 1)).await.unwrap();
        }
        assert!(host.pool().stats().succeeded - others <= 4);
    }
}

#[tokio::test]
async fn large_arguments_are_not_taken_far_ahead() {
    let (_host, guest) = subject_with(|config| config.pool.size = Some(2)).await;
    let taken = AtomicUsize::new(0);
    let inputs = std::iter::repeat_with(|| ("a".repeat(24 << 20), FOREVER));
    let mut naps = guest.map::<String>("nap", inputs.inspect(|_| _ = taken.fetch_add(1, Relaxed)));
    assert!(naps.next().now_or_never().is_none());
    assert_eq!(taken.load(Relaxed), 3);
}

#[tokio::test]
async fn large_results_all_arrive_in_order() {
    let guest = subject().await;
    let sizes: Vec<usize> = (0..12).map(|n| (20 << 20) + n).collect();
    let inputs =
        sizes.iter().enumerate().map(|(n, &size)| (if n % 6 == 0 { 300 } else { 0 }, size));
    let zeros = guest.map::<Vec<u8>>("zeros_later", inputs).map_ok(|zeros| zeros.len());
    assert_eq!(zeros.try_collect::<Vec<_>>().await.unwrap(), sizes);
}

#[tokio::test]
async fn large_results_arrive_when_taking_the_inputs_spends_the_tasks_budget() {
    let guest = subject().await;
    let (sender, mut inputs) = tokio::sync::mpsc::unbounded_channel();
    (0..130).for_each(|_| sender.send((0, 2 << 20)).unwrap());
    drop(sender);
    tokio::task::yield_now().await;
    let zeros = guest.map::<Vec<u8>>("zeros_later", stream::poll_fn(|cx| inputs.poll_recv(cx)));
    let sizes = zeros.map_ok(|zeros| zeros.len()).try_collect::<Vec<_>>();
    assert_eq!(sizes.await.unwrap(), [2 << 20; 130]);
}

#[tokio::test]
async fn a_listener_hears_each_call_and_the_host_may_be_dropped_first() {
    let sums = subject().await.map::<i64>("add", (0..50).map(|n| (n, 1)));
    let (count, events) = sums.count().spy();
    assert_eq!(count.await, 50);
    let timed = events.filter(|event| ready(matches!(event.kind, EventKind::Timed { .. })));
    let names: Vec<_> = timed.map(|event| event.scope.name().to_owned()).collect().await;
    assert_eq!(names, ["subject.add"; 50]);
}

#[tokio::test]
async fn every_slot_is_used_and_dropping_it_cancels_them_all() {
    for (concurrency, running) in [(None, 4), (Some(3), 3)] {
        let (host, guest) = subject_with(|config| config.pool.size = Some(4)).await;
        let spins = guest.map::<()>("spin", std::iter::repeat(("spin",)));
        let mut spins = concurrency.into_iter().fold(spins, |it, calls| it.concurrency(calls));
        let load = || (host.pool().stats().running, host.pool().stats().queued);
        until(|| spins.next().now_or_never().is_none() && load() == (running, 0)).await;
        drop(spins);
        let failed = at_rest(&host).await.failed;
        assert_eq!(failed, [(ErrorKind::Cancelled, running as u64)].into());
    }
}

#[tokio::test]
async fn it_does_not_overload_a_queue_that_has_a_bound() {
    let (_host, guest) = subject_with(|config| config.pool.queue = Some(0)).await;
    let naps = guest.map::<String>("nap", [("nap", 1); 100]).try_collect::<Vec<_>>();
    assert_eq!(naps.await.unwrap().len(), 100);
}
