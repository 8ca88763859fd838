//! Who is in a cluster on NATS, which the broker decides.
//!
//! A member is alive while it has a lease: a key that the broker expires, and that can be renewed
//! only from its latest revision, so never once it has gone. Nodes also stand in a roster, by name,
//! which all members watch. The broker does not announce an expiry, so each member looks at the
//! lease of the next node in the roster, and strikes that out when its lease has gone.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use async_nats::Subscriber;
use async_nats::jetstream::kv::{self, Operation};
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt};
use isolatch::unstable::bail;
use isolatch::{Bytes, Result};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{Broker, REWATCH_DELAY, failed, last_revision, latest};
use crate::transport::{Member, NOTICES_QUEUED, Notice};

/// A lease is renewed this many times in a grace period.
const RENEWALS: u32 = 10;
/// It lasts for that period and this many more intervals: one before an outage, and the rest for
/// reconnecting and renewing after it.
const SLACK: u32 = 4;
/// How many senders without a lease are remembered, so that their packets cost no lookup.
const UNKNOWN_KEPT: usize = 1024;

pub struct Leases {
    broker: Broker,
    leases: kv::Store,
    roster: kv::Store,
    interval: Duration,
}

/// One member's view.
struct View {
    leases: Arc<Leases>,
    me: Member,
    notices: mpsc::Sender<Notice>,
    known: Mutex<BTreeMap<u64, Member>>,
}

fn key(id: u64) -> String {
    format!("{id:x}")
}

fn member_in(entry: &kv::Entry) -> Option<Member> {
    serde_json::from_slice(&entry.value).ok().filter(|_| entry.operation == Operation::Put)
}

/// The member under a key, and that entry's revision.
async fn member_at(bucket: &kv::Store, key: &str) -> Result<Option<(Member, u64)>> {
    let entry = latest(bucket, key).await?;
    Ok(entry.and_then(|(value, revision)| Some((serde_json::from_slice(&value).ok()?, revision))))
}

impl Leases {
    pub async fn open(broker: Broker, grace: Duration) -> Result<Self> {
        let leases = broker.bucket("leases", grace / RENEWALS * (RENEWALS + SLACK)).await?;
        let term = leases.status().await.map_err(failed("read the cluster's settings"))?.max_age();
        let interval = (term / (RENEWALS + SLACK)).max(Duration::from_millis(100));
        Ok(Self { roster: broker.bucket("nodes", Duration::ZERO).await?, broker, leases, interval })
    }

    /// A member and its lease's revision, if it is alive.
    async fn lease(&self, id: u64) -> Result<Option<(Member, u64)>> {
        timeout(self.interval * SLACK, member_at(&self.leases, &key(id)))
            .await
            .map_err(failed("read a lease"))?
    }

    pub async fn revoke(&self, member: &Member) -> Result<()> {
        self.leases.delete(key(member.id)).await.map_err(failed("end a lease"))?;
        if let Some((listed, revision)) = member_at(&self.roster, &member.name).await?
            && listed.id == member.id
        {
            // If that fails, another has changed it first, or the next to look will.
            let _ = self.roster.delete_expect_revision(&member.name, Some(revision)).await;
        }
        Ok(())
    }

    pub async fn join(
        self: Arc<Self>,
        me: Member,
        replace: bool,
    ) -> Result<BoxStream<'static, Notice>> {
        let packets = self
            .broker
            .client
            .subscribe(self.broker.subject(me.id, "*"))
            .await
            .map_err(failed("subscribe"))?;
        let record = Bytes::from(serde_json::to_vec(&me).map_err(failed("describe this host"))?);
        let since = Instant::now();
        let revision =
            self.leases.put(key(me.id), record.clone()).await.map_err(failed("take a lease"))?;
        if me.is_node {
            self.add_to_roster(&me, record.clone(), replace).await?;
        }
        let last = last_revision(&self.roster).await?;
        let (notices, changes) = mpsc::channel(NOTICES_QUEUED);
        let view = Arc::new(View { leases: self, me, notices, known: Mutex::default() });
        let packets = view.clone().receive(packets);
        let duties = AbortOnDropHandle::new(tokio::spawn(async move {
            tokio::select! {
                () = view.renew(record, revision, since) => {}
                () = view.follow_roster(last) => {}
                () = view.check_leases() => {}
            }
        }));
        Ok(changes_first(changes, packets).take_until(duties).boxed())
    }

    async fn add_to_roster(&self, me: &Member, record: Bytes, replace: bool) -> Result<()> {
        if let Some((holder, _)) = member_at(&self.roster, &me.name).await?
            && self.lease(holder.id).await?.is_some()
        {
            if !replace {
                bail!(Taken, "another node is named `{}`", me.name);
            }
            self.leases.delete(key(holder.id)).await.map_err(failed("end a lease"))?;
        }
        self.roster.put(&me.name, record).await.map(drop).map_err(failed("join the roster"))
    }
}

/// Merges the two, so that each packet comes after the changes that were sent before it. Packets go
/// through no channel, since each task on their way adds to the time of every call.
fn changes_first(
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
    /// Ends when the lease has, or would have.
    async fn renew(&self, record: Bytes, mut revision: u64, mut renewed: Instant) {
        let Leases { leases, interval, .. } = &*self.leases;
        let term = *interval * (RENEWALS + SLACK);
        let mut pause = *interval;
        loop {
            sleep(pause).await;
            let Some(left) = term.checked_sub(renewed.elapsed()) else { return };
            let start = Instant::now();
            let update = timeout(
                left.min(*interval),
                leases.update(key(self.me.id), record.clone(), revision),
            )
            .await;
            pause = *interval / 4;
            match update {
                Ok(Ok(next)) => (revision, renewed, pause) = (next, start, *interval),
                // An earlier renewal may have got through without its answer.
                Ok(Err(_)) => match timeout(*interval, self.leases.lease(self.me.id)).await {
                    Ok(Ok(None)) => return,
                    Ok(Ok(Some((_, latest)))) => (revision, pause) = (latest, pause / 4),
                    _ => {}
                },
                Err(_) => {}
            }
        }
    }

    async fn add_peer(&self, member: Member) {
        // The notice goes out in one step with the change, so that no packet can overtake it.
        let Ok(place) = self.notices.reserve().await else { return };
        let mut known = self.known.lock();
        if member.id != self.me.id && known.insert(member.id, member.clone()).is_none() {
            place.send(Notice::Joined(member));
        }
    }

    async fn remove_peer(&self, id: u64) {
        if self.known.lock().remove(&id).is_some() {
            let _ = self.notices.send(Notice::Left(id)).await;
        }
    }

    /// Ends if this member is struck out. `last` is the roster's revision when it joined.
    async fn follow_roster(&self, last: u64) {
        let Leases { roster, broker, interval, .. } = &*self.leases;
        let (mut reconnected, mut seen, mut listed) =
            (broker.reconnected.clone(), 0, BTreeMap::new());
        let mut ready = Some(Notice::Ready);
        loop {
            reconnected.mark_unchanged();
            let mut entries =
                match timeout(*interval * SLACK, roster.watch_all_from_revision(seen + 1)).await {
                    Ok(Ok(entries)) => entries,
                    _ => {
                        sleep(REWATCH_DELAY).await;
                        continue;
                    }
                };
            loop {
                if let Some(ready) = ready.take_if(|_| seen >= last) {
                    let _ = self.notices.send(ready).await;
                }
                let entry = tokio::select! {
                    entry = entries.next() => entry,
                    Ok(()) = reconnected.changed() => None,
                };
                let Some(Ok(entry)) = entry else { break };
                seen = entry.revision;
                let member = member_in(&entry);
                let id = member.as_ref().map(|member| member.id);
                match listed.insert(entry.key, id).flatten().filter(|&former| Some(former) != id) {
                    Some(former) if former == self.me.id => return,
                    Some(former) => self.remove_peer(former).await,
                    None => {}
                }
                if let Some(member) = member {
                    self.add_peer(member).await;
                }
            }
        }
    }

    /// Looks at the leases of the next living node, and of the clients that have spoken to this one.
    async fn check_leases(&self) {
        loop {
            let known = self.known.lock().clone();
            let mut found_a_node = false;
            for (&id, member) in known.range(self.me.id..).chain(known.range(..self.me.id)) {
                if member.is_node && found_a_node {
                    continue;
                }
                match self.leases.lease(id).await {
                    Ok(Some(_)) => found_a_node |= member.is_node,
                    Ok(None) if !member.is_node || self.leases.revoke(member).await.is_ok() => {
                        self.remove_peer(id).await
                    }
                    _ => break,
                }
            }
            sleep(self.leases.interval).await;
        }
    }

    /// The packets of those who are members.
    fn receive(self: Arc<Self>, packets: Subscriber) -> impl Stream<Item = Notice> {
        stream::unfold((self, packets, HashSet::new()), async |(view, mut packets, mut unknown)| {
            loop {
                let packet = packets.next().await?;
                if let Some(Ok(from)) = packet.subject.rsplit('.').next().map(str::parse)
                    && view.is_member(from, &mut unknown).await
                {
                    return Some((Notice::Packet(from, packet.payload), (view, packets, unknown)));
                }
            }
        })
    }

    /// Looks for the lease of a sender that is new. `unknown` has those that had none.
    async fn is_member(&self, id: u64, unknown: &mut HashSet<u64>) -> bool {
        if self.known.lock().contains_key(&id) {
            return true;
        }
        let lease =
            if unknown.contains(&id) { Ok(None) } else { Box::pin(self.leases.lease(id)).await };
        match lease {
            Ok(Some((member, _))) if member.id == id => self.add_peer(member).await,
            Ok(_) if unknown.len() == UNKNOWN_KEPT => unknown.clear(),
            Ok(_) => drop(unknown.insert(id)),
            Err(_) => {}
        }
        self.known.lock().contains_key(&id)
    }
}

#[cfg(test)]
#[tokio::test]
async fn a_packet_never_overtakes_a_change_that_was_sent_before_it() {
    let (sender, changes) = mpsc::channel(NOTICES_QUEUED);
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
