//! The bucket of durable workers.

use std::sync::Arc;

use futures::future::BoxFuture;
use isolatch::{Bytes, Result};

use super::buckets::Buckets;
use crate::transport::RevisionStore;

/// What a message needs beside its value.
const HEADERS: usize = 256;
/// With so many, the server that acknowledges a write can lose it.
const SAFE_REPLICAS: usize = 3;

pub struct DurableBucket {
    pub buckets: Arc<Buckets>,
    /// Whether the broker is said to have `sync_interval: always`, which it does not tell a client.
    pub is_synced: bool,
}

impl RevisionStore for DurableBucket {
    fn exists(&self) -> BoxFuture<'_, Result<bool>> {
        Box::pin(async { Ok(self.buckets.durable_info().await?.is_some()) })
    }

    fn create(&self) -> BoxFuture<'_, Result<Option<String>>> {
        Box::pin(async {
            let replicas = self.buckets.ensure(&self.buckets.durable).await?.replicas();
            Ok((replicas < SAFE_REPLICAS && !self.is_synced).then(|| {
                format!(
                    "a crash of the broker's machine can lose durable workers' last calls, since it \
                     acknowledges before it syncs, and their bucket's replicas are {replicas}. Give the \
                     cluster {SAFE_REPLICAS}, or set `sync_interval: always` and say so with `--broker-syncs`"
                )
            }))
        })
    }

    fn get<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<Option<(Bytes, u64)>>> {
        Box::pin(async {
            let entry = self.buckets.durable.get(key).await?;
            Ok(entry.map(|entry| (entry.value.unwrap_or_default(), entry.revision)))
        })
    }

    fn put<'a>(
        &'a self,
        key: &'a str,
        value: Bytes,
        expected: u64,
    ) -> BoxFuture<'a, Result<Option<u64>>> {
        Box::pin(self.buckets.durable.write(key, Some(value), Some(expected)))
    }

    fn remove<'a>(&'a self, filter: &'a str, up_to: u64) -> BoxFuture<'a, Result<()>> {
        Box::pin(self.buckets.durable.purge(filter, up_to))
    }

    fn keys<'a>(&'a self, filter: &'a str, enough: usize) -> BoxFuture<'a, Result<Vec<String>>> {
        Box::pin(async move { Ok(self.buckets.durable.keys(filter, enough).await?.0) })
    }

    fn max_value(&self) -> usize {
        self.buckets.durable.link.client.max_payload().saturating_sub(HEADERS)
    }

    fn is_alive(&self, member: u64) -> BoxFuture<'_, Result<bool>> {
        Box::pin(async move { Ok(self.buckets.lease(member).await?.is_some()) })
    }
}
