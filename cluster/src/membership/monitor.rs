//! Looks over a membership's sessions: logs and counts their silence, and renews what they watch.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use isolatch::gateway::Level;
use tokio::time::timeout;

use super::{Membership, Session};

const INTERVAL: Duration = Duration::from_millis(250);

impl Membership {
    /// Runs until it is dropped.
    pub async fn monitor(&self) {
        let (local, mut silent) = (&*self.local, HashSet::new());
        let mut peers = local.meters.peers.each_ref().map(|gauge| Level::of(gauge, 0));
        let _joined = Level::of(&local.meters.joined, 1);
        loop {
            let path_added = local.gateway.watched_path_added();
            let (watched, mut nodes) = (local.gateway.watched_paths(), self.sessions());
            nodes.retain(|it| it.peer.is_node);
            nodes.iter().for_each(|node| node.watch_anchors(&watched));
            // Without its link this host hears nobody, which says nothing about them.
            if local.transport.is_connected() {
                silent = log_silence(&nodes, &silent);
            }
            let draining = nodes.iter().filter(|it| it.is_leaving() && !it.is_silent()).count();
            let mute = nodes.iter().filter(|it| it.is_silent()).count();
            let counts = [nodes.len().saturating_sub(draining + mute), draining, mute];
            peers.iter_mut().zip(counts).for_each(|(level, count)| level.set(count as u64));
            drop(nodes);
            let _ = timeout(INTERVAL, path_added).await;
        }
    }
}

/// Takes the nodes that were silent, and gives those that are now.
fn log_silence(nodes: &[Arc<Session>], before: &HashSet<u64>) -> HashSet<u64> {
    let mut silent = HashSet::new();
    for session in nodes {
        let (node, is_silent) = (&session.peer.name, session.is_silent());
        match (before.contains(&session.peer.id), is_silent) {
            (false, true) => tracing::warn!(node, "a node has gone silent"),
            (true, false) => tracing::info!(node, "a node answers again"),
            _ => {}
        }
        silent.extend(is_silent.then_some(session.peer.id));
    }
    silent
}
