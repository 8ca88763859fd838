//! What a cluster keeps on its broker, so that it outlasts every member: durable workers, their code,
//! and the workers that are kept under an anchor.
//!
//! `routing` takes a call to its worker's node, which `homes` picks. There the host wakes the worker
//! from the `storage`, which gives it a `claim`, its `code`, and room within its guest's `quotas`. All
//! of those are `records`, as are the plans that `keeping` follows.

mod claim;
mod code;
mod homes;
mod keeping;
mod quotas;
mod records;
mod routing;
mod storage;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use isolatch::gateway::Gateway;
use isolatch::unstable::{Payload, bail, err};
use isolatch::{Error, Guest, Result, Worker};
use tokio::task::JoinSet;
use tokio::time::sleep;

use self::homes::Home;
pub use self::keeping::Kept;
use self::keeping::{Definition, Keeper, Plan};
use self::records::Head;
pub use self::routing::Routing;
use self::storage::ClusterStorage;
use crate::frame::Target;
use crate::membership::{Current, Membership, Proxy};

/// How often a node looks at which nodes there are, and at the plans if those are the same.
const GLANCE: Duration = Duration::from_millis(100);
const INTERVAL: Duration = Duration::from_secs(5);
const MAX_KEPT: usize = 10_000;

/// One host's part in all that.
pub struct DurableMember {
    pub routing: Arc<Routing>,
    keeper: Arc<Keeper>,
}

impl DurableMember {
    pub fn new(membership: Arc<Current>) -> Self {
        Self { routing: Routing::new(membership), keeper: Arc::default() }
    }

    fn storage(&self, membership: &Arc<Membership>) -> Result<Arc<ClusterStorage>> {
        self.routing
            .storage_of(membership)
            .ok_or_else(|| err!(Config, "this needs a cluster on NATS"))
    }

    /// Takes over the alarms and the kept workers of nodes that go. It runs until it is dropped.
    pub async fn maintain(&self, membership: &Arc<Membership>) {
        let Some(storage) = self.routing.storage_of(membership).filter(|_| membership.me.is_node)
        else {
            return std::future::pending().await;
        };
        scopeguard::defer!(storage.code.close(); self.keeper.close(););
        let (mut known, mut looked, mut tasks) = (None, Instant::now(), JoinSet::new());
        loop {
            sleep(GLANCE).await;
            while tasks.try_join_next().is_some() {}
            let mut homes: Vec<_> = membership.homes().map(|(id, _)| id).collect();
            homes.sort_unstable();
            // A cluster that has never had a durable worker is asked nothing while it stays the same.
            let has_changed = known.as_ref() != Some(&homes);
            if !has_changed && (!storage.records.is_known() || looked.elapsed() < INTERVAL) {
                continue;
            }
            let recorded = match storage.records.exists().await {
                Ok(true) => keeping::anchors(&storage.records).await,
                absent => absent.map(|_| Default::default()),
            };
            let Ok(recorded) = recorded else { continue };
            if has_changed {
                membership.local.gateway.durables().look_for_alarms();
            }
            (known, looked) = (Some(homes), Instant::now());
            for anchor in self.keeper.idle_anchors(recorded) {
                let (keeper, storage) = (self.keeper.clone(), storage.clone());
                tasks.spawn(async move {
                    if let Err(error) = keeper.follow(&storage, &anchor).await {
                        tracing::warn!(anchor, %error, "cannot keep workers yet");
                    }
                });
            }
        }
    }

    pub async fn deploy(&self, membership: &Arc<Membership>, guest: &Guest) -> Result<()> {
        let code = Gateway::durable_guest(guest);
        code.check_name()?;
        if !code.has_classes() {
            bail!(NotFound, "guest `{}` has no durable class", guest.name());
        }
        sleep(self.storage(membership)?.code.deploy(&code.wasm()).await?).await;
        Ok(())
    }

    /// Gives back what this node has reserved and not used.
    pub async fn leave(&self, membership: &Arc<Membership>) {
        if let Some(storage) = self.routing.storage_of(membership) {
            storage.quotas.release_all().await;
        }
    }

    pub async fn keep(
        &self,
        membership: &Arc<Membership>,
        anchor: &str,
        count: usize,
        (guest, function, arguments): (&Guest, &str, Payload),
    ) -> Result<Vec<Worker>> {
        if !(1..=MAX_KEPT).contains(&count) {
            bail!(Limit, "from 1 to {MAX_KEPT} workers can be kept under an anchor");
        }
        let (storage, wasm, key) =
            (self.storage(membership)?, Gateway::durable_guest(guest).wasm(), keeping::key(anchor));
        let definition = Definition::new(guest.name(), wasm.hash, function, arguments)?;
        let records = storage.records.open().await?;
        join_all(membership.nodes().map(async |node| node.answers().await)).await;
        let (before, replaced, written) = loop {
            let (before, revision) = records.read::<Plan>(&key).await?;
            let mut plan = Plan { definition: definition.clone(), nodes: Vec::new() };
            plan.nodes.extend(before.iter().flat_map(|head| &head.about.nodes));
            plan.nodes.resize(count, 0);
            plan.assign(membership, records).await?;
            if plan.nodes.contains(&0) {
                return Err(Error::unreachable("the cluster has no node to keep workers", false));
            }
            let head = Head::new(plan, Some(records.upload(&key, wasm.bytes.clone()).await?));
            if records.write(&key, &head, revision).await?.is_some() {
                break (before, revision, head);
            }
        };
        let workers = self.tell_nodes(membership, anchor).await;
        if workers.is_ok() {
            records.remove_parts(&key, replaced).await;
        } else {
            keeping::undo(records, &key, &written, before.as_ref()).await?;
            let _ = self.tell_nodes(membership, anchor).await;
        }
        workers
    }

    pub async fn withdraw(&self, membership: &Arc<Membership>, anchor: &str) -> Result<bool> {
        let (storage, key, mut was_kept) = (self.storage(membership)?, keeping::key(anchor), false);
        let records = &storage.records;
        // A node may write the head again meanwhile, to move a worker.
        while records.exists().await?
            && let Some((_, revision)) = records.store.get(&key).await?
        {
            records.store.remove(&key, revision).await?;
            records.remove_parts(&key, revision).await;
            was_kept = true;
        }
        if was_kept {
            // One that is not told finds out by itself.
            let _ = self.tell_nodes(membership, anchor).await;
        }
        Ok(was_kept)
    }

    pub async fn kept(&self, membership: &Arc<Membership>) -> Result<Vec<Kept>> {
        let (records, mut all) = (self.storage(membership)?.records.clone(), Vec::new());
        if !records.exists().await? {
            return Ok(all);
        }
        for anchor in keeping::anchors(&records).await? {
            if let (Some(Head { about: Plan { definition, nodes }, .. }), _) =
                records.read(&keeping::key(&anchor)).await?
            {
                all.push(Kept {
                    anchor,
                    guest: definition.guest,
                    function: definition.function,
                    count: nodes.len(),
                });
            }
        }
        Ok(all)
    }

    /// Has this node follow an anchor's record now, and gives its workers there.
    pub async fn follow(&self, membership: &Arc<Membership>, anchor: &str) -> Result<Vec<Worker>> {
        self.keeper.follow(&*self.storage(membership)?, anchor).await
    }

    /// The same on each node that answers.
    async fn tell_nodes(&self, membership: &Arc<Membership>, anchor: &str) -> Result<Vec<Worker>> {
        let tell = async |(_, home): (u64, Home)| match home {
            None => self.follow(membership, anchor).await,
            Some(node) if node.answers().await => {
                Proxy::handle(node, Target::Member).call("follow", (anchor,)).await
            }
            Some(_) => Ok(Vec::new()),
        };
        let workers: Result<Vec<_>> =
            join_all(membership.homes().map(tell)).await.into_iter().collect();
        Ok(workers?.concat())
    }
}
