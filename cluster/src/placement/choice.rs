//! The choice of a node for a call that can run anywhere.
//!
//! A node that has just been killed is still listed, and a call that was sent to it could never be
//! made again. So the least busy node gets the call only once it has answered.

use std::cmp::Reverse;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use isolatch::unstable::time_limit;
use isolatch::{Error, Result};

use crate::membership::{Current, LATE, Membership, Session, joined, not_joined};
use crate::pipe::Load;

/// A node's calls are known from its latest packet. After this long it is taken to have none, and
/// so is pinged, which brings fresh news.
const FRESH: Duration = Duration::from_secs(2);
/// How many nodes of unknown load one call pings. Pinging all would cost more in a larger cluster.
const SAMPLE: usize = 3;

pub struct Choice<'a> {
    pub membership: &'a Weak<Current>,
    pub is_spawn: bool,
    /// Whether to wait when there is no node.
    pub has_deadline: bool,
    /// The members that this call did not begin on.
    pub tried: Vec<u64>,
}

/// Nodes compare by these fields in turn, and the least is the best.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    is_late: bool,
    is_beyond_sample: bool,
    load: (u64, u64),
    is_contacted: bool,
    heard: Reverse<Option<Instant>>,
}

impl Choice<'_> {
    /// Gives `None` for this host.
    pub async fn next(&self) -> Result<Option<Arc<Session>>> {
        let (start, mut sampled) = (Instant::now(), 0);
        loop {
            let membership = match joined(&*self.membership.upgrade().ok_or_else(not_joined)?) {
                Err(_) if self.has_deadline => {
                    time_limit(LATE).await;
                    continue;
                }
                membership => membership?,
            };
            let (changed, mut pause) = (membership.local.changed.notified(), LATE);
            match self.best(&membership, sampled) {
                Ok(None) => return Ok(None),
                Ok(Some(node)) if node.has_answered_since(start) => {
                    return Ok(Some(node));
                }
                Ok(Some(node)) if !node.is_contacted() => {
                    node.ping();
                    sampled += 1;
                    continue;
                }
                Ok(Some(node)) => {
                    node.ping();
                    pause = LATE.checked_sub(node.silence()).unwrap_or(LATE);
                }
                Err(_) if self.has_deadline => {}
                Err(no_node) => return Err(no_node),
            }
            tokio::select! {
                () = changed => {}
                () = time_limit(pause) => {}
            }
        }
    }

    fn best(&self, membership: &Membership, sampled: usize) -> Result<Option<Arc<Session>>> {
        let Membership { me, local, .. } = membership;
        let nodes = membership.nodes().filter(|node| !self.tried.contains(&node.peer.id));
        let best = nodes.map(|node| (self.rank(&node, sampled), node)).min_by(|a, b| a.0.cmp(&b.0));
        match best {
            Some((rank, _))
                if me.is_node
                    && !local.is_draining()
                    && (rank.is_late
                        || rank.is_beyond_sample
                        || self.score(local.load(), 0, me.slots) <= rank.load) =>
            {
                Ok(None)
            }
            Some((_, node)) => Ok(Some(node)),
            None if me.is_node => Ok(None),
            None => Err(Error::unreachable("the cluster has no node", false)),
        }
    }

    fn rank(&self, node: &Session, sampled: usize) -> Rank {
        let (heard, is_contacted) = (node.heard(), node.is_contacted());
        let load = heard
            .map(|(load, at)| if at.elapsed() < FRESH { load } else { Load { calls: 0, ..load } });
        Rank {
            is_late: node.is_late(),
            is_beyond_sample: !is_contacted && sampled >= SAMPLE,
            load: self.score(load.unwrap_or_default(), node.open_calls(), node.peer.slots),
            is_contacted,
            heard: Reverse(heard.map(|(_, at)| at)),
        }
    }

    /// A call goes where the pool is emptiest, and a spawn where the workers are fewest.
    fn score(&self, Load { calls, workers }: Load, open: usize, slots: u32) -> (u64, u64) {
        let busy = (u64::from(calls).max(open as u64) << 16) / u64::from(slots.max(1));
        if self.is_spawn {
            (u64::from(workers) + open as u64, busy)
        } else {
            (busy, workers.into())
        }
    }
}
