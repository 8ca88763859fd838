//! Who is in a cluster on NATS, which the broker decides.
//!
//! A member is alive while it has a lease: a key that the broker expires, and that can be renewed
//! only from its latest revision, so never once it has gone. Nodes also stand in a roster, by name.

use std::time::Duration;

use isolatch::unstable::bail;
use isolatch::{Bytes, ErrorKind, Result};
use tokio::sync::watch;
use tokio::time::{Instant, timeout, timeout_at};

use super::bucket::Bucket;
use super::buckets::Buckets;
use super::link::failed;
use super::settings::NatsSettings;
use crate::transport::Member;

/// This member's own.
pub struct Lease {
    key: String,
    record: Bytes,
    revision: u64,
    expires: Instant,
}

fn key(id: u64) -> String {
    format!("{id:x}")
}

pub fn member_in(value: &[u8]) -> Option<Member> {
    serde_json::from_slice(value).ok()
}

/// The member under a key, and that entry's revision.
async fn member_at(bucket: &Bucket, key: &str) -> Result<Option<(Member, u64)>> {
    let entry = bucket.get(key).await?;
    Ok(entry.and_then(|it| Some((member_in(&it.value?)?, it.revision))))
}

impl Buckets {
    /// A member and its lease's revision, if it is alive.
    pub async fn lease(&self, id: u64) -> Result<Option<(Member, u64)>> {
        member_at(&self.leases, &key(id)).await
    }

    /// Takes a lease, and for a node its name.
    pub async fn enrol(&self, me: &Member, replace: bool) -> Result<Lease> {
        let record = Bytes::from(serde_json::to_vec(me).map_err(failed("describe this host"))?);
        let (key, expires) = (key(me.id), Instant::now() + self.settings().term());
        let revision = self.leases.write(&key, Some(record.clone()), None).await?.unwrap_or(0);
        if me.is_node {
            self.add_to_roster(me, &record, replace).await?;
        }
        Ok(Lease { key, record, revision, expires })
    }

    /// Of two nodes that want one name at once, the second finds the first there.
    async fn add_to_roster(&self, me: &Member, record: &Bytes, replace: bool) -> Result<()> {
        loop {
            let entry = self.roster.get(&me.name).await?;
            let revision = entry.as_ref().map_or(0, |entry| entry.revision);
            match entry.and_then(|entry| member_in(&entry.value?)) {
                Some(holder) if holder.id == me.id => break,
                Some(holder) if self.lease(holder.id).await?.is_some() => {
                    // This host's own earlier attempt can be left over.
                    if !replace && holder.address != me.address {
                        bail!(Taken, "another node is named `{}`", me.name);
                    }
                    self.leases.write(&key(holder.id), None, None).await?;
                }
                _ => {}
            }
            if self.roster.write(&me.name, Some(record.clone()), Some(revision)).await?.is_some() {
                break;
            }
        }
        self.roster.announce().await;
        Ok(())
    }

    pub async fn revoke(&self, member: &Member) -> Result<()> {
        self.leases.write(&key(member.id), None, None).await?;
        if member.is_node
            && let Some((listed, revision)) = member_at(&self.roster, &member.name).await?
            && listed.id == member.id
        {
            match self.roster.write(&member.name, None, Some(revision)).await {
                // A client need not have the permission, since a node will see that the lease has gone.
                Err(error) if error.kind() != ErrorKind::Config => return Err(error),
                _ => {}
            }
            self.roster.announce().await;
            // The process may exit next.
            let _ = self.roster.link.client.flush().await;
        }
        Ok(())
    }
}

impl Lease {
    /// Renews it at each interval, and whenever the settings change. Ends when the lease has, or
    /// would have.
    pub async fn keep(mut self, buckets: &Buckets, mut settings: watch::Receiver<NatsSettings>) {
        let mut pause = settings.borrow().interval();
        loop {
            let expires = self.expires;
            let renewal = async {
                let _ = timeout(pause, settings.changed()).await;
                let settings = *settings.borrow_and_update();
                self.renew(buckets, settings).await
            };
            let Ok(Some(next)) = timeout_at(expires, renewal).await else { return };
            pause = next;
        }
    }

    /// Gives the pause before the next attempt, or `None` if the lease is gone.
    async fn renew(&mut self, buckets: &Buckets, settings: NatsSettings) -> Option<Duration> {
        let (start, interval) = (Instant::now(), settings.interval());
        let write = buckets.leases.write(&self.key, Some(self.record.clone()), Some(self.revision));
        match timeout(interval, write).await {
            Ok(Ok(Some(revision))) => {
                (self.revision, self.expires) = (revision, start + settings.term());
                return Some(interval);
            }
            // An earlier renewal may have got through without its answer.
            Ok(Ok(None)) => {
                if let Ok(Ok(lease)) =
                    timeout(interval, member_at(&buckets.leases, &self.key)).await
                {
                    self.revision = lease?.1;
                }
            }
            _ => {}
        }
        Some(interval / 16)
    }
}
