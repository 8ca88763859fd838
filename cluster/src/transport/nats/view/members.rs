//! Who is there.
//!
//! The broker does not announce that a lease has expired. So each member looks at the lease of the
//! next node, and strikes that node out of the roster, which all follow, when its lease has gone.

use tokio::time::timeout;

use super::View;
use crate::transport::nats::bucket::{Entry, Follower};
use crate::transport::nats::lease::member_in;
use crate::transport::{Member, Notice};

/// A node whose lease is the same at this many looks in a row is overdue.
const LOOKS_UNTIL_OVERDUE: u32 = 3;

impl View {
    pub(super) async fn add_peer(&self, member: Member) {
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
    pub(super) async fn follow_roster(
        &self,
        roster: Vec<Entry>,
        mut seen: u64,
        mut follower: Follower,
    ) {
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
    pub(super) async fn check_leases(&self) {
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
}
