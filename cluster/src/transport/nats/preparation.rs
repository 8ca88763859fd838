//! What a member sees to before it joins: that the buckets are there, and as they should be.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use isolatch::Result;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::buckets::Buckets;
use super::settings::NatsSettings;

/// How often a node tries again to raise the buckets' replicas.
const RAISE_AGAIN_AFTER: Duration = Duration::from_secs(5);

/// It lasts from one attempt to join to the next, so that one which fails forgets nothing.
#[derive(Default)]
pub struct Preparation {
    /// Whether the host has been a member before, since when the broker may have lost its storage.
    is_again: bool,
    /// The settings before the first attempt.
    known: Option<NatsSettings>,
    /// When the store was made again, if it was lost.
    store_lost: Option<SystemTime>,
}

impl Preparation {
    /// A node gives its own `replicas`. If the buckets cannot have those yet, it gets a task that
    /// goes on trying.
    pub async fn run(
        &mut self,
        buckets: &Arc<Buckets>,
        replicas: Option<usize>,
    ) -> Result<Option<AbortOnDropHandle<()>>> {
        let mut reconnected = buckets.leases.link.reconnections();
        loop {
            tokio::select! {
                outcome = self.attempt(buckets, replicas) => return outcome,
                // What was there a moment ago may be gone, and a write to it would wait in vain.
                Ok(()) = reconnected.changed() => self.is_again = true,
            }
        }
    }

    /// Notes that the member has joined. Gives when the store was made again, if it was lost.
    pub fn finish(&mut self) -> Option<SystemTime> {
        std::mem::replace(self, Self { is_again: true, ..Self::default() }).store_lost
    }

    async fn attempt(
        &mut self,
        buckets: &Arc<Buckets>,
        replicas: Option<usize>,
    ) -> Result<Option<AbortOnDropHandle<()>>> {
        let known = *self.known.get_or_insert(buckets.settings());
        if self.is_again {
            buckets.open_for_members().await?;
        }
        let Some(own) = replicas else { return buckets.reopen_stores().await.map(|()| None) };
        let mut replicas = own.max(buckets.settings().replicas);
        self.store_lost = buckets.open_all().await?.or(self.store_lost);
        if self.store_lost.is_some() {
            // Whoever made the buckets again may not have known the settings.
            replicas = replicas.max(known.replicas);
            if let Err(error) = buckets.set_grace(known.grace).await {
                tracing::warn!(%error, "the grace period is not what it was");
            }
        }
        buckets.check_alerts().await?;
        Ok(raise(buckets.clone(), replicas).await)
    }
}

/// The cluster works with fewer replicas, as it must while one of the broker's servers is down.
async fn raise(buckets: Arc<Buckets>, replicas: usize) -> Option<AbortOnDropHandle<()>> {
    let wanted = move |present: usize| present.max(replicas);
    let error = buckets.replicate(wanted).await.err()?;
    tracing::warn!(%error, "the cluster's buckets do not all have {replicas} replicas yet");
    Some(AbortOnDropHandle::new(tokio::spawn(async move {
        sleep(RAISE_AGAIN_AFTER).await;
        while buckets.replicate(wanted).await.is_err() {
            sleep(RAISE_AGAIN_AFTER).await;
        }
        let _ = buckets.tell_members().await;
    })))
}
