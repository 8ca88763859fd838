//! A node's claim on one durable worker: the revision of its head, over which alone it can write.

use std::sync::Arc;

use futures::future::{BoxFuture, OptionFuture};
use isolatch::gateway::{Claim, Commit, Usage};
use isolatch::unstable::durable::Name;
use isolatch::{Bytes, Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};
use tokio::runtime;

use super::homes::place_of;
use super::quotas::Quotas;
use super::records::{Body, Head, Records};
use crate::random::random;

#[derive(Clone, Serialize, Deserialize)]
pub struct WorkerHead {
    /// The member that last woke it.
    pub node: u64,
    pub alarm: Option<AlarmEntry>,
}

/// How nodes find an alarm without reading every worker. It is written before the head that has it,
/// and holds the worker's name and the revision that this head is to replace.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct AlarmEntry {
    pub time: u64,
    /// That of its worker.
    pub place: u64,
    /// Random, so that removing an entry can never remove a later one for the same time.
    id: u64,
}

impl AlarmEntry {
    pub fn key(&self) -> String {
        format!("a.{:016x}.{:x}.{:x}", self.time, self.place, self.id)
    }

    pub fn parse(key: &str) -> Option<Self> {
        let mut numbers = key.split('.').skip(1).map(|part| u64::from_str_radix(part, 16).ok());
        Some(Self { time: numbers.next()??, place: numbers.next()??, id: numbers.next()?? })
    }
}

pub struct WorkerClaim {
    pub records: Arc<Records>,
    pub quotas: Arc<Quotas>,
    pub name: Arc<Name>,
    pub key: String,
    pub head: Head<WorkerHead>,
    pub revision: u64,
}

impl WorkerClaim {
    pub async fn download(&self) -> Result<Option<Bytes>> {
        let Some(body) = &self.head.body else { return Ok(None) };
        self.records.download(&self.key, body).await.map(Some)
    }

    async fn write(&mut self, Commit { record, alarm, most }: Commit) -> Result<()> {
        let (records, name, before) = (&self.records, &*self.name, &self.head);
        let had = Usage::of(
            name,
            before.body.as_ref().map(Body::size),
            before.about.alarm.map(|it| it.time),
        );
        let growth = Usage::of(name, record.as_ref().map(Bytes::len), alarm) + -had;
        self.quotas.take(&name.guest, growth, most).await?;
        let head = match self.prepare(record, alarm).await {
            Ok(head) => head,
            Err(error) => {
                self.quotas.give_back(&name.guest, -growth, most).await;
                return Err(error);
            }
        };
        let written = records.write(&self.key, &head, self.revision).await;
        if self.was_refused(&written).await {
            self.quotas.give_back(&name.guest, -growth, most).await;
            OptionFuture::from(head.body.as_ref().map(|it| records.discard(&self.key, it))).await;
        }
        let revision = written?.ok_or_else(lost)?;
        self.quotas.give_back(&name.guest, growth, most).await;

        let old_alarm = before.about.alarm.filter(|&it| Some(it) != head.about.alarm);
        let has_old_parts = before.has_parts() || head.has_parts();
        if old_alarm.is_some() || has_old_parts {
            let (records, key, replaced) = (records.clone(), self.key.clone(), self.revision);
            tokio::spawn(async move {
                if let Some(entry) = old_alarm {
                    records.remove(&entry.key(), replaced).await;
                }
                if has_old_parts {
                    records.remove_parts(&key, replaced).await;
                }
            });
        }
        (self.head, self.revision) = (head, revision);
        Ok(())
    }

    /// Whether a write of the head is known to have changed nothing.
    async fn was_refused(&self, written: &Result<Option<u64>>) -> bool {
        match written {
            Ok(Some(_)) => false,
            Ok(None) => self
                .records
                .read::<WorkerHead>(&self.key)
                .await
                .is_ok_and(|(head, _)| head.and_then(|present| present.body) == self.head.body),
            Err(error) => error.kind() == ErrorKind::Limit,
        }
    }

    /// Writes all that the next head refers to.
    async fn prepare(&self, record: Option<Bytes>, alarm: Option<u64>) -> Result<Head<WorkerHead>> {
        let mut entry = self.head.about.alarm.filter(|entry| Some(entry.time) == alarm);
        if let (None, Some(time)) = (entry, alarm) {
            let new = entry.insert(AlarmEntry { time, place: place_of(&self.name), id: random()? });
            self.records
                .write(&new.key(), &Head::new((&self.name, self.revision), None), 0)
                .await?;
        }
        let body = match record {
            Some(record) => Some(self.records.upload(&self.key, record).await?),
            None => None,
        };
        Ok(Head::new(WorkerHead { alarm: entry, ..self.head.about }, body))
    }
}

/// A write that was made twice can conflict with itself, so even this cannot say that nothing was saved.
fn lost() -> Error {
    Error::unreachable("another node has claimed the worker", true)
}

impl Claim for WorkerClaim {
    fn commit(&mut self, commit: Commit) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.write(commit))
    }

    fn confirm(&mut self) -> Option<BoxFuture<'_, Result<()>>> {
        Some(Box::pin(async {
            let present = self.records.store.get(&self.key).await?;
            present.filter(|&(_, revision)| revision == self.revision).map(drop).ok_or_else(lost)
        }))
    }
}

/// Reading keys that have no state must not fill the store with their claims.
impl Drop for WorkerClaim {
    fn drop(&mut self) {
        if let (None, Ok(runtime)) = (&self.head.body, runtime::Handle::try_current()) {
            let (records, key, revision) =
                (self.records.clone(), std::mem::take(&mut self.key), self.revision);
            runtime.spawn(async move { records.remove(&key, revision).await });
        }
    }
}
