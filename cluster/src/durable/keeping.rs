//! Workers that the cluster keeps under an anchor, whatever becomes of whoever asked for them.
//!
//! Their record names a node for each. Every node supervises those that name it, and gives those of a
//! node that has gone to the others.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use futures::future::try_join_all;
use isolatch::gateway::Naming;
use isolatch::unstable::{Attachment, Payload, bail};
use isolatch::{Bytes, DynamicArgs, Guest, Result, Supervisor, Worker};
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use super::records::{Head, Records, escape};
use super::storage::ClusterStorage;
use crate::membership::Membership;

/// Workers that a cluster [keeps](crate::Cluster::keep).
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Kept {
    /// The path that they are anchored under.
    pub anchor: String,
    /// The name of their guest.
    pub guest: String,
    /// The function that each runs.
    pub function: String,
    /// How many there are to be.
    pub count: usize,
}

/// What each of the workers is. One that is anything else is replaced.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Definition {
    pub guest: String,
    pub hash: Bytes,
    pub function: String,
    arguments: Bytes,
    buffers: Vec<Bytes>,
}

/// The body of its head is the guest's code.
#[derive(Clone, Serialize, Deserialize)]
pub struct Plan {
    pub definition: Definition,
    /// The member that is to have each worker.
    pub nodes: Vec<u64>,
}

pub fn key(anchor: &str) -> String {
    format!("k.{}", escape(anchor))
}

/// Those that have a record.
pub async fn anchors(records: &Records) -> Result<BTreeSet<String>> {
    let keys = records.store.keys("k.>", usize::MAX).await?;
    let anchor =
        |key: &String| Some(percent_decode_str(key.get(2..)?).decode_utf8().ok()?.into_owned());
    Ok(keys.iter().filter_map(anchor).collect())
}

/// Puts back what was there `before` a plan, unless that plan has been replaced or withdrawn since.
pub async fn undo(
    records: &Records,
    key: &str,
    plan: &Head<Plan>,
    before: Option<&Head<Plan>>,
) -> Result<()> {
    // A node may write the head again meanwhile, to move a worker.
    while let (Some(Head::<Plan> { about, body, .. }), revision) = records.read(key).await?
        && (&about.definition, about.nodes.len(), &body)
            == (&plan.about.definition, plan.about.nodes.len(), &plan.body)
    {
        match before {
            Some(before) if records.write(key, before, revision).await?.is_some() => break,
            Some(_) => {}
            None => {
                records.store.remove(key, revision).await?;
                records.remove_parts(key, revision).await;
            }
        }
    }
    Ok(())
}

impl Definition {
    pub fn new(
        guest: &str,
        hash: [u8; 32],
        function: &str,
        Payload { cbor, attachments }: Payload,
    ) -> Result<Self> {
        let buffers = attachments.into_iter().map(|attachment| match attachment {
            Attachment::Bytes(bytes) => Ok(bytes.into()),
            Attachment::Handle(_) => bail!(
                Mismatch,
                "the arguments of workers that are kept cannot hold a handle: export it"
            ),
        });
        let (guest, hash, function) =
            (guest.to_owned(), Bytes::copy_from_slice(&hash), function.to_owned());
        Ok(Self {
            guest,
            hash,
            function,
            arguments: cbor.into(),
            buffers: buffers.collect::<Result<_>>()?,
        })
    }

    fn arguments(&self) -> DynamicArgs {
        let attachments =
            self.buffers.iter().map(|buffer| Attachment::Bytes(buffer.to_vec())).collect();
        Ok(Payload { cbor: self.arguments.to_vec(), attachments }).into()
    }
}

impl Plan {
    /// Gives each worker whose node is not in service to the node that has the fewest. Says whether any moved.
    pub async fn assign(&mut self, membership: &Membership, records: &Records) -> Result<bool> {
        let homes =
            membership.homes().filter(|(_, node)| node.as_ref().is_none_or(|it| !it.is_silent()));
        let mut counts: Vec<_> =
            homes.map(|(id, _)| (self.nodes.iter().filter(|&&it| it == id).count(), id)).collect();
        let mut has_moved = false;
        for node in BTreeSet::from_iter(self.nodes.clone()) {
            let is_in_service = match membership.session(node) {
                Some(session) => !session.is_leaving(),
                None if node == membership.me.id => !membership.local.is_draining(),
                // It may have joined a moment ago.
                None => {
                    node != 0 && !membership.is_dead(node) && records.store.is_alive(node).await?
                }
            };
            for place in self.nodes.iter_mut().filter(|place| **place == node && !is_in_service) {
                let Some((count, id)) = counts.iter_mut().min() else { return Ok(false) };
                (*place, *count, has_moved) = (*id, *count + 1, true);
            }
        }
        Ok(has_moved)
    }
}

/// One node's share of the workers that are kept.
#[derive(Default)]
pub struct Keeper(Mutex<HashMap<String, Arc<tokio::sync::Mutex<Option<Share>>>>>);

struct Share {
    definition: Definition,
    guest: Guest,
    /// One for each worker.
    supervisors: Vec<Supervisor>,
}

impl Keeper {
    /// The anchors that it is not busy with, of those that are recorded or have workers here.
    pub fn idle_anchors(&self, recorded: BTreeSet<String>) -> Vec<String> {
        let mut shares = self.0.lock();
        shares.retain(|_, share| {
            Arc::strong_count(share) > 1 || share.try_lock().is_ok_and(|it| it.is_some())
        });
        let all: BTreeSet<_> = recorded.into_iter().chain(shares.keys().cloned()).collect();
        all.into_iter()
            .filter(|anchor| shares.get(anchor).is_none_or(|it| it.try_lock().is_ok()))
            .collect()
    }

    /// Brings the workers under an anchor into line with its record, and gives those that are here.
    pub async fn follow(&self, storage: &ClusterStorage, anchor: &str) -> Result<Vec<Worker>> {
        let share = self.0.lock().entry(anchor.to_owned()).or_default().clone();
        let (mut share, key) = (share.lock().await, key(anchor));
        let (membership, records) = (storage.membership()?, storage.records.open().await?);
        let head = loop {
            let (Some(mut head), revision) = records.read::<Plan>(&key).await? else { break None };
            if !head.about.assign(&membership, records).await?
                || records.write(&key, &head, revision).await?.is_some()
            {
                break Some(head);
            }
        };
        let count = head
            .iter()
            .flat_map(|head| &head.about.nodes)
            .filter(|&&node| node == storage.id)
            .count();
        let Some(Head { about: Plan { definition, .. }, body: Some(code), .. }) =
            head.filter(|_| count > 0)
        else {
            *share = None;
            return Ok(Vec::new());
        };

        let gateway = &membership.local.gateway;
        let same = share.as_mut().filter(|share| share.definition == definition);
        let (own, running) = match same {
            Some(share) => (Some(share.guest.clone()), share.supervisors.len()),
            None => (
                definition.hash[..]
                    .try_into()
                    .ok()
                    .and_then(|hash| gateway.own_guest(&definition.guest, hash)),
                0,
            ),
        };
        let guest = match own {
            Some(guest) => guest,
            None => {
                gateway
                    .load_sent(
                        Naming::Sender,
                        &definition.guest,
                        records.download(&key, &code).await?,
                    )
                    .await?
            }
        };
        let supervise = |_| {
            guest
                .supervise(anchor, &definition.function, definition.arguments())
                .restarts(u32::MAX)
                .into_future()
        };
        // Those of another definition stay until these have started.
        let mut supervisors = try_join_all((running..count).map(supervise)).await?;
        if let Some(earlier) = share.take().filter(|share| share.definition == definition) {
            supervisors.splice(..0, earlier.supervisors.into_iter().take(count));
        }
        let workers = supervisors.iter().flat_map(Supervisor::workers).collect();
        *share = Some(Share { definition, guest, supervisors });
        Ok(workers)
    }

    /// Retires all of its workers.
    pub fn close(&self) {
        let _shares = std::mem::take(&mut *self.0.lock());
    }
}
