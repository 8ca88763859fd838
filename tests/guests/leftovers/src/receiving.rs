//! Receivers that give up waiting for an item.

use std::time::Duration;

use futures::future::{Either, select};
use futures::{FutureExt, SinkExt, StreamExt, TryStreamExt};
use isolatch_guest::node::{Receiver, Sender};
use isolatch_guest::{Result, function, run_in_background, sleep};

const MOMENT: Duration = Duration::from_millis(20);

/// Loses a race on an empty channel, and then fills that with 0, 1 and 2.
async fn lose_a_race(receiver: &mut Receiver<u32>, mut sender: Sender<u32>) -> Result<()> {
    assert!(matches!(select(receiver.next(), sleep(MOMENT)).await, Either::Right(_)));
    for item in 0..3 {
        sender.send(item).await?;
    }
    Ok(())
}

#[function]
pub async fn race_and_return(
    mut receiver: Receiver<u32>,
    sender: Sender<u32>,
) -> Result<Receiver<u32>> {
    lose_a_race(&mut receiver, sender).await.map(|()| receiver)
}

#[function]
pub async fn race_and_drop(mut receiver: Receiver<u32>, sender: Sender<u32>) -> Result<()> {
    lose_a_race(&mut receiver, sender).await
}

#[function]
pub async fn race_and_keep(mut receiver: Receiver<u32>, sender: Sender<u32>) -> Result<()> {
    lose_a_race(&mut receiver, sender).await?;
    run_in_background(async move {
        let _receiver = receiver;
        std::future::pending().await
    });
    Ok(())
}

/// Takes one item, and asks for the next without waiting for it.
#[function]
pub async fn take_and_return(
    mut receiver: Receiver<u32>,
    pauses: bool,
) -> Result<(Option<u32>, Receiver<u32>)> {
    let item = receiver.try_next().await?;
    assert!(item.is_none() || receiver.next().now_or_never().is_none());
    if pauses {
        sleep(Duration::from_millis(1)).await;
    }
    Ok((item, receiver))
}

#[function]
pub async fn race_to_the_end(mut receiver: Receiver<u32>) -> Result<Vec<u32>> {
    let mut items = Vec::new();
    loop {
        match select(receiver.next(), sleep(Duration::from_micros(100))).await {
            Either::Left((Some(item), _)) => items.push(item?),
            Either::Left((None, _)) => return Ok(items),
            Either::Right(_) => {}
        }
    }
}
