//! A store that is a key-value bucket of JetStream.

use std::collections::BTreeMap;

use async_nats::jetstream::kv::{self, Operation};
use futures::StreamExt;
use isolatch::node::{Contents, Store};
use isolatch::{Bytes, Handle, Result};
use tokio::sync::watch;

use super::{REWATCH_DELAY, failed, last_revision, latest};
use crate::store::{check_value, contents, key, name};

pub fn open_bucket(bucket: kv::Store, reconnected: watch::Receiver<()>) -> Handle<dyn Store> {
    Handle::new(Bucket { bucket, reconnected })
}

struct Bucket {
    bucket: kv::Store,
    reconnected: watch::Receiver<()>,
}

impl Bucket {
    /// Reads the bucket from its start, and on until it has caught up and is not of the `stale` version.
    async fn read(&self, prefix: &str, stale: Option<u64>) -> Result<Contents> {
        let (mut reconnected, mut entries, mut seen) =
            (self.reconnected.clone(), BTreeMap::new(), 0);
        let (mut last, mut skipped) = (last_revision(&self.bucket).await?, false);
        loop {
            reconnected.mark_unchanged();
            let mut changes = match self.bucket.watch_all_from_revision(seen + 1).await {
                Ok(changes) => changes,
                Err(why) if stale.is_none() => return Err(failed("read the store")(why)),
                // A watch is there to wait, and so outlasts an outage.
                Err(_) => {
                    tokio::time::sleep(REWATCH_DELAY).await;
                    continue;
                }
            };
            loop {
                // A revision that was skipped may have been overwritten after `last`, and its name
                // would be missing from an answer that stopped there.
                if skipped && seen >= last {
                    let Ok(now) = last_revision(&self.bucket).await else { break };
                    (last, skipped) = (now, false);
                }
                if let Some(found) = (seen >= last)
                    .then(|| contents(&entries))
                    .filter(|found| Some(found.version) != stale)
                {
                    return Ok(found);
                }
                let change = tokio::select! {
                    change = changes.next() => change,
                    Ok(()) = reconnected.changed() => None,
                };
                // An error is a missed heartbeat or the like, which a new watch mends.
                let Some(Ok(change)) = change else { break };
                skipped |= change.revision > seen + 1;
                seen = change.revision;
                match name(&change.key).filter(|name| name.starts_with(prefix)) {
                    Some(name) if change.operation == Operation::Put => {
                        entries.insert(name, blake3::hash(&change.value))
                    }
                    Some(name) => entries.remove(&name),
                    None => None,
                };
            }
        }
    }
}

impl Store for Bucket {
    async fn put(&self, name: String, value: Bytes) -> Result<()> {
        check_value(&value)?;
        self.bucket.put(key(&name)?, value).await.map(drop).map_err(failed("write to the store"))
    }

    async fn get(&self, name: String) -> Result<Option<Bytes>> {
        Ok(latest(&self.bucket, &key(&name)?).await?.map(|(value, _)| value))
    }

    async fn delete(&self, name: String) -> Result<()> {
        self.bucket.delete(key(&name)?).await.map_err(failed("write to the store"))
    }

    async fn list(&self, prefix: String) -> Result<Contents> {
        self.read(&prefix, None).await
    }

    async fn watch(&self, prefix: String, version: u64) -> Result<Contents> {
        self.read(&prefix, Some(version)).await
    }
}
