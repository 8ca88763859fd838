//! The cluster's durable workers, as one member reads and claims them.

use std::sync::{Arc, Weak};

use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt, stream};
use isolatch::gateway::{ALARMS_AT_ONCE, Claimed, DurableGuest, RELEASE, Storage};
use isolatch::unstable::Request;
use isolatch::unstable::durable::Name;
use isolatch::{Bytes, Result};
use percent_encoding::percent_decode_str;
use tokio::sync::OnceCell;

use super::claim::{AlarmEntry, WorkerClaim, WorkerHead};
use super::code::Deployments;
use super::quotas::Quotas;
use super::records::{AT_ONCE, Head, Records, escape, never_began};
use crate::frame::Target;
use crate::membership::{Membership, not_joined};
use crate::random::random;
use crate::transport::RevisionStore;

/// So many of a key's bytes are parts of their own, by which the store can find a prefix.
const SEARCHABLE: usize = 12;

/// It lasts as long as one membership, whose id its claims bear.
pub struct ClusterStorage {
    pub id: u64,
    pub records: Arc<Records>,
    pub code: Arc<Deployments>,
    pub quotas: Arc<Quotas>,
    /// Awake workers hold this storage, and must not keep their own host.
    membership: Weak<Membership>,
    secret: OnceCell<[u8; 32]>,
}

/// The start of the store's keys for a worker's class, and that for all workers whose key starts as its does.
fn prefixes(Name { guest, class, key }: &Name) -> (String, String) {
    let class = format!("w.{}.{}.", escape(guest), escape(class));
    let searchable = key.bytes().take(SEARCHABLE).map(|byte| escape([byte]) + ".");
    (class.clone(), searchable.fold(class, |all, part| all + &part))
}

/// Its last part starts with `_`, and so is there even for an empty key.
fn key_of(name: &Name) -> String {
    format!(
        "{}_{}",
        prefixes(name).1,
        escape(name.key.as_bytes().get(SEARCHABLE..).unwrap_or_default())
    )
}

impl ClusterStorage {
    pub fn new(store: Arc<dyn RevisionStore>, membership: &Arc<Membership>) -> Arc<Self> {
        let records = Records::new(store, membership.me.is_node);
        let (code, quotas) =
            (Deployments::new(records.clone()), Quotas::new(records.clone()).into());
        let (id, membership) = (membership.me.id, Arc::downgrade(membership));
        Arc::new(Self { id, records, code, quotas, membership, secret: OnceCell::new() })
    }

    pub fn membership(&self) -> Result<Arc<Membership>> {
        self.membership.upgrade().filter(|it| !it.has_ended()).ok_or_else(not_joined)
    }

    async fn take(&self, name: Arc<Name>) -> Result<Claimed> {
        let (records, key) = (self.records.open().await?, key_of(&name));
        loop {
            let (head, read) = records.read::<WorkerHead>(&key).await?;
            let mut head =
                head.unwrap_or_else(|| Head::new(WorkerHead { node: self.id, alarm: None }, None));
            self.await_release(std::mem::replace(&mut head.about.node, self.id), &name).await?;
            if let Some(revision) = records.write(&key, &head, read).await? {
                let claim = WorkerClaim {
                    records: self.records.clone(),
                    quotas: self.quotas.clone(),
                    name,
                    key,
                    head,
                    revision,
                };
                let record = claim.download().await?;
                return Ok((Box::new(claim), record));
            }
        }
    }

    /// Waits until a node has put a worker to sleep, or is dead.
    async fn await_release(&self, holder: u64, name: &Arc<Name>) -> Result<()> {
        loop {
            let membership = self.membership()?;
            if holder == self.id || membership.is_dead(holder) {
                return Ok(());
            }
            let Some(node) = membership.session(holder) else {
                if !self.records.store.is_alive(holder).await? {
                    return Ok(());
                }
                membership.arrival(holder).await;
                continue;
            };
            let release = Target::Durable(name.clone(), None);
            match async { node.send_call(release, &RELEASE.into(), Request::default())?.await }
                .await
            {
                Err(_) if node.is_closed() => {}
                answer => return answer.map(drop),
            }
        }
    }

    /// The store cannot give keys in order, so each page reads all that start with the same bytes.
    async fn list(&self, prefix: &Name, after: Option<&str>, limit: usize) -> Result<Vec<String>> {
        let (records, (class, searchable)) = (self.records.open().await?, prefixes(prefix));
        let stored = records.store.keys(&format!("{searchable}>"), usize::MAX).await?;
        let keys = stored.iter().filter_map(|stored| {
            let escaped = stored.strip_prefix(&class)?.replace(['.', '_'], "");
            Some(percent_decode_str(&escaped).decode_utf8().ok()?.into_owned())
        });
        let mut keys: Vec<_> =
            keys.filter(|key| key.starts_with(&prefix.key) && Some(&**key) > after).collect();
        keys.sort_unstable();
        // A worker that is awake has a head, even if it has saved nothing.
        let if_saved = async |key| {
            let name = Name { key, ..prefix.clone() };
            let (head, _) = records.read::<WorkerHead>(&key_of(&name)).await?;
            Ok(head.and_then(|head| head.body).map(|_| name.key))
        };
        let saved =
            stream::iter(keys).map(if_saved).buffered(AT_ONCE).try_filter_map(async |key| Ok(key));
        saved.take(limit).try_collect().await
    }

    async fn due_alarms(&self, until: u64) -> Result<Vec<(u64, Name)>> {
        if !self.records.is_known() {
            return Ok(Vec::new());
        }
        let (keys, membership) =
            (self.records.store.keys("a.>", ALARMS_AT_ONCE).await?, self.membership()?);
        let is_here = |place| membership.home(place).is_some_and(|(id, _)| id == self.id);
        let mut entries: Vec<_> = keys.iter().filter_map(|key| AlarmEntry::parse(key)).collect();
        entries.retain(|entry| entry.time <= until);
        entries.sort_unstable_by_key(|entry| entry.time);
        let here = entries.into_iter().filter(|entry| is_here(entry.place)).take(ALARMS_AT_ONCE);
        let alarms = stream::iter(Vec::from_iter(here))
            .map(|entry| self.alarm_of(entry))
            .buffer_unordered(AT_ONCE);
        // One that cannot be read must not hold up the others.
        Ok(alarms.filter_map(async |alarm| alarm.ok()?).collect().await)
    }

    /// Removes an entry that no commit has made good, or still can.
    async fn alarm_of(&self, entry: AlarmEntry) -> Result<Option<(u64, Name)>> {
        let (Some(Head { about: (name, before), .. }), written) =
            self.records.read::<(Name, u64)>(&entry.key()).await?
        else {
            return Ok(None);
        };
        let (head, revision) = self.records.read::<WorkerHead>(&key_of(&name)).await?;
        if revision == before || head.is_some_and(|head| head.about.alarm == Some(entry)) {
            return Ok(Some((entry.time, name)));
        }
        self.records.remove(&entry.key(), written).await;
        Ok(None)
    }

    async fn read_secret(&self) -> Result<[u8; 32]> {
        let records = self.records.open().await?;
        loop {
            if let (Some(Head::<Bytes> { about, .. }), _) = records.read("s").await? {
                return Ok(blake3::hash(&about).into());
            }
            let secret =
                [random()?, random()?, random()?, random()?].map(u64::to_le_bytes).concat();
            records.write("s", &Head::new(Bytes::from(secret), None), 0).await?;
        }
    }
}

impl Storage for ClusterStorage {
    fn claim(self: Arc<Self>, name: Arc<Name>) -> BoxFuture<'static, Result<Claimed>> {
        Box::pin(async move { self.take(name).await.map_err(never_began) })
    }

    fn keys<'a>(
        &'a self,
        prefix: &'a Name,
        after: Option<&'a str>,
        limit: usize,
    ) -> BoxFuture<'a, Result<Vec<String>>> {
        Box::pin(self.list(prefix, after, limit))
    }

    fn alarms(&self, until: u64) -> BoxFuture<'_, Result<Vec<(u64, Name)>>> {
        Box::pin(self.due_alarms(until))
    }

    fn secret(&self) -> BoxFuture<'_, Result<[u8; 32]>> {
        Box::pin(async { self.secret.get_or_try_init(|| self.read_secret()).await.copied() })
    }

    fn guest<'a>(&'a self, name: &'a str) -> Option<BoxFuture<'a, Result<Arc<DurableGuest>>>> {
        Some(Box::pin(self.code.guest(name, || Ok(self.membership()?.local.gateway.clone()))))
    }
}
