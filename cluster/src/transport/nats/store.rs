//! A store that is a bucket.

use std::collections::BTreeMap;
use std::time::Duration;

use isolatch::node::{Contents, Store};
use isolatch::{Bytes, ErrorKind, Result};

use super::bucket::{Bucket, Entry};
use crate::store::{check_value, contents, key, name};

/// How often a watch looks for changes that nobody announced.
const POLL: Duration = Duration::from_secs(1);

/// The names under a prefix with the hashes of their values, as of a revision.
struct Snapshot<'a> {
    bucket: &'a Bucket,
    prefix: &'a str,
    hashes: BTreeMap<String, blake3::Hash>,
    revision: u64,
}

impl<'a> Snapshot<'a> {
    async fn take(bucket: &'a Bucket, prefix: &'a str) -> Result<Self> {
        let (mut keys, revision) = bucket.keys(">", usize::MAX).await?;
        let mut snapshot = Self { bucket, prefix, hashes: BTreeMap::new(), revision };
        keys.retain(|key| snapshot.name(key).is_some());
        let entries = bucket.entries(keys, |value| blake3::hash(&value)).await?;
        let newest = entries.iter().map(|entry| entry.revision).max().unwrap_or(0);
        entries.into_iter().for_each(|Entry { key, value, .. }| snapshot.set(&key, value));
        // Some values may be newer than the list of keys.
        while snapshot.revision < newest && snapshot.advance().await? {}
        Ok(snapshot)
    }

    /// Takes in the next change, and gives whether there was one.
    async fn advance(&mut self) -> Result<bool> {
        let Some(entry) = self.bucket.after(self.revision).await? else { return Ok(false) };
        self.revision = entry.revision;
        self.set(&entry.key, entry.value.as_deref().map(blake3::hash));
        Ok(true)
    }

    /// Takes in the changes that there are now, and not all that a busy writer goes on to make.
    async fn catch_up(mut self) -> Result<Self> {
        if self.advance().await? {
            let newest = self.bucket.info().await?.map_or(0, |info| info.revision());
            while self.revision < newest && self.advance().await? {}
        }
        Ok(self)
    }

    fn name(&self, key: &str) -> Option<String> {
        name(key).filter(|name| name.starts_with(self.prefix))
    }

    fn set(&mut self, key: &str, hash: Option<blake3::Hash>) {
        match (self.name(key), hash) {
            (Some(name), Some(hash)) => drop(self.hashes.insert(name, hash)),
            (Some(name), None) => drop(self.hashes.remove(&name)),
            (None, _) => {}
        }
    }
}

pub struct BucketStore(pub Bucket);

impl BucketStore {
    async fn write(&self, name: &str, value: Option<Bytes>) -> Result<()> {
        self.0.write(&key(name)?, value, None).await?;
        self.0.announce().await;
        Ok(())
    }
}

impl Store for BucketStore {
    async fn put(&self, name: String, value: Bytes) -> Result<()> {
        check_value(&value)?;
        self.write(&name, Some(value)).await
    }

    async fn get(&self, name: String) -> Result<Option<Bytes>> {
        Ok(self.0.get(&key(&name)?).await?.and_then(|entry| entry.value))
    }

    async fn delete(&self, name: String) -> Result<()> {
        self.write(&name, None).await
    }

    async fn list(&self, prefix: String) -> Result<Contents> {
        Ok(contents(&Snapshot::take(&self.0, &prefix).await?.hashes))
    }

    async fn watch(&self, prefix: String, version: u64) -> Result<Contents> {
        let mut follower = self.0.follow().await?;
        let mut snapshot = Snapshot::take(&self.0, &prefix).await;
        loop {
            match snapshot.as_ref().map(|it| contents(&it.hashes)) {
                Ok(found) if found.version != version => return Ok(found),
                // A watch is there to wait, and so outlasts an outage.
                Err(error) if error.kind() != ErrorKind::Unreachable => return Err(error.clone()),
                _ => {}
            }
            snapshot = match (follower.changed(POLL).await, snapshot) {
                (true, Ok(earlier)) => earlier.catch_up().await,
                _ => Snapshot::take(&self.0, &prefix).await,
            };
        }
    }
}
