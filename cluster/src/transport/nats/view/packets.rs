//! The packets that a member is sent. Only those of other members reach it.

use std::collections::HashSet;
use std::sync::Arc;
use std::task::Poll;

use async_nats::{Message, Subscriber};
use futures::stream::{self, FuturesUnordered};
use futures::{Stream, StreamExt};
use isolatch::{Bytes, Result};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::View;
use crate::transport::Notice;
use crate::transport::nats::grace::SETTINGS;
use crate::transport::nats::link::{Link, failed};

/// How many senders without a lease are remembered, so that their packets cost no lookup.
const UNKNOWN_KEPT: usize = 1024;
/// How many packets wait while their senders' leases are looked up. Further ones are lost.
pub const PACKETS_HELD: usize = 256;

/// Sends this member a packet, so that a login which may not is refused now.
pub(super) async fn check_packets(link: &Link, me: u64, packets: &mut Subscriber) -> Result<()> {
    let failed = failed("send a packet through the broker");
    let sent = link.client.publish(link.subject(me, me), Bytes::from_static(&[0; 32])).await;
    sent.map_err(|why| failed(why.to_string()))?;
    let echo = timeout(link.patience(), packets.next()).await.ok().flatten();
    echo.map(drop).ok_or_else(|| failed("it did not come back".to_owned()))
}

/// Merges the two, so that each packet comes after the changes that were sent before it. Packets go
/// through no channel, since each task on their way adds to the time of every call.
pub(super) fn changes_first(
    mut changes: mpsc::Receiver<Notice>,
    packets: impl Stream<Item = Notice>,
) -> impl Stream<Item = Notice> {
    let (mut packets, mut held) = (Box::pin(packets), None);
    stream::poll_fn(move |cx| {
        if held.is_none() {
            match packets.poll_next_unpin(cx) {
                Poll::Ready(None) => return Poll::Ready(None),
                Poll::Ready(packet) => held = packet,
                Poll::Pending => return changes.poll_recv(cx),
            }
        }
        Poll::Ready(changes.try_recv().ok().or_else(|| held.take()))
    })
}

impl View {
    /// The packets of those who are known. Those of others go to `held`.
    pub(super) fn receive(
        self: Arc<Self>,
        packets: Subscriber,
        held: mpsc::Sender<(u64, Bytes)>,
    ) -> impl Stream<Item = Notice> {
        packets.filter_map(move |Message { subject, payload, .. }| {
            let sender = subject.rsplit('.').next().unwrap_or_default();
            match sender.parse() {
                Ok(id) if self.known.lock().contains_key(&id) => {
                    return std::future::ready(Some(Notice::Packet(id, payload)));
                }
                Ok(id) => drop(held.try_send((id, payload))),
                Err(_) if sender == SETTINGS => self.hear_of_settings(&payload),
                Err(_) => {}
            }
            std::future::ready(None)
        })
    }

    /// Looks up the leases of new senders, and passes on the packets of those who have one. That
    /// can take as long as an election, and must not hold up the packets of the others.
    pub(super) async fn admit_senders(&self, mut held: mpsc::Receiver<(u64, Bytes)>) {
        let (mut waiting, mut unknown) = (Vec::<(u64, Bytes)>::new(), HashSet::new());
        let look_up = async |id| (id, self.buckets.lease(id).await);
        let mut lookups = FuturesUnordered::new();
        loop {
            tokio::select! {
                Some((id, packet)) = held.recv(), if waiting.len() < PACKETS_HELD => {
                    if !unknown.contains(&id) {
                        if waiting.iter().all(|&(sender, _)| sender != id) {
                            lookups.push(look_up(id));
                        }
                        waiting.push((id, packet));
                    }
                }
                Some((id, lease)) = lookups.next() => {
                    match lease {
                        Ok(Some((member, _))) if member.id == id => self.add_peer(member).await,
                        Ok(_) if unknown.len() == UNKNOWN_KEPT => unknown.clear(),
                        Ok(_) => drop(unknown.insert(id)),
                        Err(_) => {}
                    }
                    // A member drops the packets of one that it has not been told of.
                    for (_, packet) in Vec::from_iter(waiting.extract_if(.., |it| it.0 == id)) {
                        let _ = self.notices.send(Notice::Packet(id, packet)).await;
                    }
                }
                else => return,
            }
        }
    }
}

#[cfg(test)]
#[tokio::test]
async fn a_packet_never_overtakes_a_change_that_was_sent_before_it() {
    let (sender, changes) = mpsc::channel(crate::transport::NOTICES_QUEUED);
    let packets = stream::iter(0..1000).then(async |id| {
        sender.send(Notice::Left(id)).await.unwrap();
        Notice::Packet(id, Bytes::new())
    });
    let merged: Vec<_> = changes_first(changes, packets).collect().await;
    assert_eq!(merged.len(), 2000);
    for pair in merged.chunks(2) {
        assert!(matches!(pair, [Notice::Left(a), Notice::Packet(b, _)] if a == b), "{pair:?}");
    }
}
