//! A cluster on a NATS broker.
//!
//! `options` connects, as the `login`, which gives a `link`. Packets are plain messages on that.
//! All else is kept in `buckets` of `jetstream`: the `settings`, each member's `lease`, the roster,
//! from which each member has its `view`, the `store`, and the `revisions` of durable workers.

mod bucket;
mod buckets;
mod grace;
mod info;
mod jetstream;
mod lease;
mod link;
mod login;
mod options;
mod preparation;
mod revisions;
mod settings;
mod store;
mod view;

use std::fmt;
use std::sync::{Arc, Once};
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::{self, BoxStream, StreamExt};
use humantime::format_duration;
use isolatch::node::Store;
use isolatch::{Bytes, Handle, Result};
use tokio::sync::Mutex;
use tokio::time::timeout;

use self::buckets::Buckets;
use self::link::Link;
pub use self::options::Nats;
use self::preparation::Preparation;
use self::revisions::DurableBucket;
pub use self::settings::NatsSettings;
use self::settings::{check_grace, check_replicas};
use self::store::BucketStore;
use super::{Member, Notice, RevisionStore, Transport};

/// How long a member that has failed to join tries to leave no trace of that.
const TIME_TO_WITHDRAW: Duration = Duration::from_secs(1);

/// The [`Transport`] that [`Nats::connect`] gives. It also shows and changes the cluster's settings.
pub struct NatsConnection {
    link: Link,
    buckets: Arc<Buckets>,
    /// What [`Nats`] was given.
    grace: Option<Duration>,
    replicas: usize,
    is_synced: bool,
    preparation: Mutex<Preparation>,
    warned: Once,
}

impl NatsConnection {
    /// The cluster's settings as they are now. The replicas are those of the bucket with the fewest.
    ///
    /// # Errors
    ///
    /// [`Unreachable`](isolatch::ErrorKind::Unreachable) if the broker does not answer.
    pub async fn settings(&self) -> Result<NatsSettings> {
        self.buckets.effective_settings().await
    }

    /// For the command: what is unsafe about such settings on this broker.
    #[doc(hidden)]
    pub fn warnings(&self, settings: &NatsSettings) -> Vec<String> {
        settings.warnings(&self.link)
    }

    /// Changes the grace period of a running cluster. Its members follow, and keep their workers.
    ///
    /// # Errors
    ///
    /// [`Config`](isolatch::ErrorKind::Config) if it is not from 1 s to an hour. It is not shortened
    /// while a node does not answer, or a member is of a release that cannot follow.
    pub async fn set_grace(&self, grace: Duration) -> Result<()> {
        check_grace(grace)?;
        self.buckets.set_grace(grace).await
    }

    /// Changes on how many servers each bucket is kept, and waits until they all have its data.
    ///
    /// # Errors
    ///
    /// [`Config`](isolatch::ErrorKind::Config) if the broker cannot keep that many.
    pub async fn set_replicas(&self, replicas: usize) -> Result<()> {
        check_replicas(replicas)?;
        self.buckets.replicate(|_| replicas).await?;
        self.buckets.tell_members().await
    }

    fn log_warnings(&self) {
        let settings = self.buckets.settings();
        if self.grace.is_some_and(|grace| grace.abs_diff(settings.grace).as_millis() > 0) {
            let grace = format_duration(settings.grace);
            tracing::warn!(
                "the cluster keeps its grace period of {grace}: `isolatch settings` changes that"
            );
        }
        self.warnings(&settings).iter().for_each(|warning| tracing::warn!("{warning}"));
    }
}

impl fmt::Debug for NatsConnection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NatsConnection")
            .field("cluster", &self.link.cluster)
            .finish_non_exhaustive()
    }
}

impl Transport for NatsConnection {
    fn join(
        &self,
        member: Member,
        replace: bool,
    ) -> BoxFuture<'_, Result<BoxStream<'static, Notice>>> {
        Box::pin(async move {
            let mut preparation = self.preparation.lock().await;
            let raising =
                preparation.run(&self.buckets, member.is_node.then_some(self.replicas)).await?;
            let joined = view::join(self.buckets.clone(), member.clone(), replace);
            let notices = match self.link.unless_refused(|_| true, joined).await {
                Ok(notices) => notices,
                Err(error) => {
                    // It may have got as far as a lease, and the roster.
                    let _ = timeout(TIME_TO_WITHDRAW, self.buckets.revoke(&member)).await;
                    return Err(error);
                }
            };
            if member.is_node {
                self.warned.call_once(|| self.log_warnings());
            }
            let lost = preparation.finish().map(Notice::StoreLost);
            // The task lasts as long as the membership.
            Ok(stream::iter(lost)
                .chain(notices)
                .inspect(move |_| {
                    let _running = &raising;
                })
                .boxed())
        })
    }

    fn send(&self, from: u64, to: u64, packet: Bytes) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            // Packets that waited for a connection would only be repeats, and would hold up its requests.
            if self.link.is_connected() {
                drop(self.link.client.publish(self.link.subject(to, from), packet).await);
            }
        })
    }

    fn forget<'a>(&'a self, member: &'a Member) -> BoxFuture<'a, Result<()>> {
        Box::pin(self.buckets.revoke(member))
    }

    fn store<'a>(&'a self, name: &'static str) -> BoxFuture<'a, Result<Option<Handle<dyn Store>>>> {
        Box::pin(async move {
            let bucket = self.buckets.open_store(name).await?;
            Ok(Some(Handle::new(BucketStore(bucket))))
        })
    }

    fn max_packet(&self) -> usize {
        self.link.client.max_payload()
    }

    fn is_connected(&self) -> bool {
        self.link.is_connected()
    }

    fn revision_store(&self) -> Option<Arc<dyn RevisionStore>> {
        Some(Arc::new(DurableBucket { buckets: self.buckets.clone(), is_synced: self.is_synced }))
    }
}
