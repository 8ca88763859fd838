//! Each item of a channel is received once, whatever becomes of a receiver that waits for it.

use std::sync::Arc;

use futures::future::join_all;
use futures::{FutureExt, SinkExt, StreamExt, TryStreamExt, stream};
use isolatch::unstable::{Method, Object, RawHandle, Reply, Request};
use isolatch::node::{GuestHandle, Receiver, Sender};
use isolatch::{Bytes, Circuit, ErrorKind, Handle, Result, circuit};
use serde::Serialize;
use tokio::sync::Mutex;

use super::MODE;
use crate::support::{Venue, fails};
use crate::workers::witness::witness;

async fn stage() -> (Venue, GuestHandle, Sender<u32>, Receiver<u32>) {
    let (host, guest) = MODE.load(isolatch_guests::LEFTOVERS, |_| {}).await;
    let (sender, receiver) = host.node().channel(4).await.unwrap();
    (host, guest, sender, receiver)
}

async fn rest(receiver: Receiver<u32>) -> Vec<u32> {
    receiver.try_collect().await.unwrap()
}

async fn produce(mut sender: Sender<u32>, count: u32) {
    sender.send_all(&mut stream::iter(0..count).map(Ok)).await.unwrap();
}

/// Passes a value through a channel, which is how the embedder can see what a guest would get.
async fn passed_on<T: serde::de::DeserializeOwned>(host: &Venue, value: impl Serialize) -> T {
    let (sender, mut receiver): (Handle, Receiver<T>) = ends(host).await;
    sender.call::<()>("send", (value,)).await.unwrap();
    receiver.try_next().await.unwrap().unwrap()
}

/// A channel's ends, as any types that they decode to.
async fn ends<T: serde::de::DeserializeOwned>(host: &Venue) -> T {
    host.node().fork().call("channel", (4,)).await.unwrap()
}

#[tokio::test]
async fn a_receiver_that_lost_a_race_is_passed_on_with_its_item() {
    let (_host, guest, sender, receiver) = stage().await;
    let receiver = guest.call("race_and_return", (receiver, sender)).await.unwrap();
    assert_eq!(rest(receiver).await, [0, 1, 2]);
}

#[tokio::test]
async fn a_copy_that_lost_a_race_and_is_dropped_gives_its_item_back() {
    let (_host, guest, sender, receiver) = stage().await;
    guest.call::<()>("race_and_drop", (&receiver, sender)).await.unwrap();
    let mut items = rest(receiver).await;
    items.sort();
    assert_eq!(items, [0, 1, 2]);
}

#[tokio::test]
async fn an_idle_copy_holds_no_other_up_and_gives_its_item_back_when_it_is_killed() {
    let (host, guest, sender, receiver) = stage().await;
    let (worker, ()) = guest.spawn("race_and_keep", (&receiver, sender)).await.unwrap();
    let mut items = rest(passed_on(&host, &receiver).await).await;
    worker.kill().await.unwrap();
    items.extend(rest(receiver).await);
    items.sort();
    assert_eq!(items, [0, 1, 2]);
}

#[tokio::test]
async fn items_keep_their_order_through_many_holders() {
    let (_host, guest, sender, mut receiver) = stage().await;
    tokio::spawn(produce(sender, 200));
    let mut items = Vec::new();
    loop {
        let (item, back): (Option<u32>, _) =
            guest.call("take_and_return", (receiver, items.len() % 3 == 0)).await.unwrap();
        let Some(item) = item else { break };
        receiver = back;
        items.push(item);
        items.extend(receiver.try_next().now_or_never().and_then(Result::unwrap));
    }
    assert_eq!(items, Vec::from_iter(0..200));
}

#[tokio::test]
async fn copies_that_race_share_the_items() {
    let (_host, guest, sender, receiver) = stage().await;
    let copies = [(); 2].map(|()| guest.call::<Vec<u32>>("race_to_the_end", (&receiver,)));
    let (theirs, mut items, ()) = tokio::join!(join_all(copies), rest(receiver), produce(sender, 500));
    items.extend(theirs.into_iter().flat_map(Result::unwrap));
    items.sort();
    assert_eq!(items, Vec::from_iter(0..500));
}

#[tokio::test]
async fn a_guest_of_the_first_release_gets_the_item_that_another_waited_for() {
    let (host, guest, sender, receiver) = stage().await;
    let untyped: Handle = guest.call("race_and_return", (receiver, sender)).await.unwrap();
    assert!(untyped.call::<bool>("receive", ()).await.unwrap());
    assert_eq!(rest(passed_on(&host, untyped).await).await, [1, 2]);
}

#[tokio::test]
async fn a_queue_of_the_first_release_is_received_from() {
    struct OnlyReceive(Handle);

    impl Object for OnlyReceive {
        fn start(self: Arc<Self>, method: &Method, request: Request) -> Reply {
            if method.name != "receive" {
                return isolatch::Error::new(ErrorKind::NotFound, "no such method").into();
            }
            assert_eq!(request.arguments.size(), 0);
            self.0.start(method, request)
        }
    }

    let (host, guest, ..) = stage().await;
    let (sender, queue) = ends(&host).await;
    produce(sender, 3).await;
    let old: Handle = Handle::from_object(Arc::new(OnlyReceive(queue)));
    assert_eq!(guest.call::<Vec<u32>>("race_to_the_end", (old,)).await.unwrap(), [0, 1, 2]);
}

#[tokio::test]
async fn an_item_that_is_too_large_for_one_holder_is_left_for_another() {
    let (host, guest) =
        MODE.load(isolatch_guests::LEFTOVERS, |config| config.limits.payload = 1 << 20).await;
    let (mut sender, mut receiver) = host.node().channel(1).await.unwrap();
    sender.send(Bytes::from(vec![0; 2 << 20])).await.unwrap();
    let outcome = guest.call::<Vec<u32>>("race_to_the_end", (&receiver,)).await;
    fails(outcome, ErrorKind::Limit, &["`limits.payload`"]);
    assert_eq!(receiver.try_next().await.unwrap().unwrap().len(), 2 << 20);
}

#[tokio::test]
async fn the_channel_lets_go_of_an_item_once_it_is_received() {
    let ((host, ..), (witness, heard)) = (stage().await, witness());
    let (mut sender, mut receiver) = host.node().channel::<Handle>(1).await.unwrap();
    sender.send(witness.into()).await.unwrap();
    drop(receiver.next().await);
    heard.dropped().await;
}

#[tokio::test]
async fn a_receiver_outlives_the_circuit_that_waited_on_it() {
    #[circuit]
    fn impatient(receiver: Arc<Mutex<Receiver<u32>>>) -> Circuit<()> {
        |#[out] item, #[out] result| {
            let receiver = receiver.clone();
            item << async move { receiver.lock().await.try_next().await };
            result << async {
                tokio::task::yield_now().await;
                Result::<()>::Ok(())
            };
        };
        |item: Option<u32>| unreachable!("{item:?} was never sent");
        |zombie| drop(zombie);
    }

    let (_host, _, sender, receiver) = stage().await;
    let receiver = Arc::new(Mutex::new(receiver));
    impatient(receiver.clone()).await.unwrap();
    let mut receiver = receiver.lock().await;
    produce(sender, 2).await;
    assert_eq!((&mut *receiver).try_collect::<Vec<_>>().await.unwrap(), [0, 1]);
}

#[tokio::test]
async fn a_channel_cannot_carry_a_receiver_of_its_own_that_has_been_used() {
    let (host, ..) = stage().await;
    let (sender, mut receiver): (Handle, Receiver<u32>) = ends(&host).await;
    assert!(receiver.next().now_or_never().is_none());
    fails(sender.call::<()>("send", (receiver,)).await, ErrorKind::Invalid, &["its own receiver"]);
}
