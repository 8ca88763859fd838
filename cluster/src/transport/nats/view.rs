//! One member's view of who else is there, and the packets of those who are.
//!
//! The broker does not announce that a lease has expired. So each member looks at the lease of the
//! next node, and strikes that node out of the roster, which all follow, when its lease has gone.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use async_nats::{Message, Subscriber};
use futures::stream::{self, BoxStream, FuturesUnordered};
use futures::{Stream, StreamExt};
use isolatch::{Bytes, Result};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::bucket::{Entry, Follower};
use super::buckets::Buckets;
use super::lease::{SETTINGS, member_in};
use super::link::{Link, failed};
use super::settings::{Settings, check_grace};
use crate::transport::{Member, NOTICES_QUEUED, Notice};

/// How many senders without a lease are remembered, so that their packets cost no lookup.
const UNKNOWN_KEPT: usize = 1024;
/// How many packets wait while their senders' leases are looked up. Further ones are lost.
const PACKETS_HELD: usize = 256;
/// A node whose lease is the same at this many looks in a row is overdue.
const LOOKS_UNTIL_OVERDUE: u32 = 3;
/// Longer than a change of the settings takes, with an election in its midst.
const TIME_TO_CHANGE: Duration = Duration::from_secs(60);

struct View {
    buckets: Arc<Buckets>,
    me: Member,
    notices: mpsc::Sender<Notice>,
    known: Mutex<BTreeMap<u64, Member>>,
    /// The id under each name of the roster. A node can be known before it is here, or never be.
    listed: Mutex<HashMap<String, u64>>,
    /// Those that this member goes by.
    settings: watch::Sender<Settings>,
    /// Notified when they are to be read again.
    settings_changed: Notify,
}

pub async fn join(
    buckets: Arc<Buckets>,
    me: Member,
    replace: bool,
) -> Result<BoxStream<'static, Notice>> {
    let link = &buckets.leases.link;
    let mut packets = link.subscribe(link.subject(me.id, "*")).await?;
    let follower = buckets.roster.follow().await?;
    check_packets(link, me.id, &mut packets).await?;
    let lease = buckets.enrol(&me, replace).await?;
    // Reading its own lease shows that the login may read values, even if the roster has none.
    let ((names, revision), _) = tokio::try_join!(buckets.roster.keys(), buckets.lease(me.id))?;
    let roster = buckets.roster.entries(names, std::convert::identity).await?;

    let ((notices, changes), (held, released)) =
        (mpsc::channel(NOTICES_QUEUED), mpsc::channel(PACKETS_HELD));
    let (settings, (known, settings_changed)) =
        (watch::Sender::new(buckets.settings()), Default::default());
    let listed = HashMap::from_iter(me.is_node.then(|| (me.name.clone(), me.id))).into();
    let view = Arc::new(View { buckets, me, notices, known, listed, settings, settings_changed });
    let packets = view.clone().receive(packets, held);
    let duties = AbortOnDropHandle::new(tokio::spawn(async move {
        tokio::select! {
            () = lease.keep(&view.buckets, view.settings.subscribe()) => {}
            () = view.follow_settings() => {}
            () = view.follow_roster(roster, revision, follower) => {}
            () = view.check_leases() => {}
            () = view.admit_senders(released) => {}
        }
    }));
    Ok(changes_first(changes, packets).take_until(duties).boxed())
}

/// Sends this member a packet, so that a login which may not is refused now.
async fn check_packets(link: &Link, me: u64, packets: &mut Subscriber) -> Result<()> {
    let failed = failed("send a packet through the broker");
    let sent = link.client.publish(link.subject(me, me), Bytes::from_static(&[0; 32])).await;
    sent.map_err(|why| failed(why.to_string()))?;
    let echo = timeout(link.patience(), packets.next()).await.ok().flatten();
    echo.map(drop).ok_or_else(|| failed("it did not come back".to_owned()))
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
    /// Ends if the lease or the cluster's buckets are gone, as they can be on a new connection.
    async fn follow_settings(&self) {
        let mut reconnected = self.buckets.leases.link.reconnected.clone();
        reconnected.mark_unchanged();
        // They may have changed while this member had no lease, and so could not be told.
        self.settings_changed.notify_one();
        loop {
            tokio::select! {
                () = self.settings_changed.notified() => {}
                () = self.abandoned_change() => {}
                Ok(()) = reconnected.changed() => {}
            }
            // Buckets that have been made again have no lease, and may have other settings.
            let read =
                tokio::try_join!(self.buckets.read_settings(), self.buckets.lease(self.me.id));
            match read.map(|(settings, lease)| lease.and(settings)) {
                Ok(Some(settings)) => {
                    self.buckets.remember(settings);
                    self.settings
                        .send_if_modified(|it| std::mem::replace(it, settings) != settings);
                }
                Ok(None) => return,
                Err(_) => {
                    sleep(self.interval()).await;
                    self.settings_changed.notify_one();
                }
            }
        }
    }

    /// Ends if a shorter grace period was announced, and then nothing more was heard of it.
    async fn abandoned_change(&self) {
        let _ = self.settings.subscribe().wait_for(|it| *it != self.buckets.settings()).await;
        sleep(TIME_TO_CHANGE).await;
    }

    /// Takes the text of a shorter grace period that is about to be set, or else reads the settings.
    fn hear_of_settings(&self, text: &[u8]) {
        let grace = str::from_utf8(text).ok().and_then(|it| humantime::parse_duration(it).ok());
        match grace.filter(|&grace| check_grace(grace).is_ok()) {
            Some(grace) => self.settings.send_modify(|it| it.grace = it.grace.min(grace)),
            None => self.settings_changed.notify_one(),
        }
    }

    fn interval(&self) -> Duration {
        self.settings.borrow().interval()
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

    /// Ends if this member is struck out. It starts from the roster as it was at a revision.
    async fn follow_roster(&self, roster: Vec<Entry>, mut seen: u64, mut follower: Follower) {
        for entry in roster {
            if !self.take_in(entry).await {
                return;
            }
        }
        let _ = self.notices.send(Notice::Ready).await;
        loop {
            follower.changed(self.interval()).await;
            while let Ok(Some(entry)) = self.buckets.roster.after(seen).await {
                seen = entry.revision;
                if !self.take_in(entry).await {
                    return;
                }
            }
        }
    }

    /// Gives whether this member is still in.
    async fn take_in(&self, Entry { key, value, .. }: Entry) -> bool {
        let member = value.as_deref().and_then(member_in);
        let id = member.as_ref().map(|member| member.id);
        let former = match id {
            Some(id) => self.listed.lock().insert(key, id),
            None => self.listed.lock().remove(&key),
        };
        match former.filter(|&former| Some(former) != id) {
            Some(former) if former == self.me.id => return false,
            Some(former) => self.remove_peer(former).await,
            None => {}
        }
        if let Some(member) = member {
            self.add_peer(member).await;
        }
        true
    }

    /// Looks at the leases of the next living node, and of those whose end the roster will not tell.
    /// Ends if it finds this member's own gone.
    async fn check_leases(&self) {
        let (mut settings, mut last_revision, mut looks) = (self.settings.subscribe(), 0, 0);
        loop {
            let known = self.known.lock().clone();
            let mut found_a_node = false;
            for (&id, member) in known.range(self.me.id..).chain(known.range(..self.me.id)) {
                let is_listed = self.listed.lock().get(&member.name) == Some(&id);
                if is_listed && found_a_node {
                    continue;
                }
                match self.buckets.lease(id).await {
                    Ok(Some((_, revision))) if is_listed => {
                        looks = if revision == last_revision { looks + 1 } else { 1 };
                        (last_revision, found_a_node) = (revision, true);
                        if looks == LOOKS_UNTIL_OVERDUE {
                            let _ = self.notices.send(Notice::Overdue(id)).await;
                        }
                    }
                    Ok(Some(_)) => {}
                    Ok(None) if !member.is_node => self.remove_peer(id).await,
                    // After an outage all leases may be gone, and then no one node is to blame.
                    Ok(None) => match self.buckets.lease(self.me.id).await {
                        Ok(None) => return,
                        Ok(_) if self.buckets.revoke(member).await.is_ok() => {
                            self.remove_peer(id).await
                        }
                        _ => break,
                    },
                    Err(_) => break,
                }
            }
            let _ = timeout(self.interval(), settings.changed()).await;
        }
    }

    /// The packets of those who are known. Those of others go to `held`.
    fn receive(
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
    async fn admit_senders(&self, mut held: mpsc::Receiver<(u64, Bytes)>) {
        let (mut waiting, mut unknown) = (Vec::<(u64, Bytes)>::new(), HashSet::new());
        let look_up = async |id| (id, self.buckets.lease(id).await);
        let mut lookups = pin!(FuturesUnordered::new());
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
