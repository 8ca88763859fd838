//! How a node reaches the workers of other hosts.

use std::sync::{Arc, Weak};

use futures::future::join_all;
use isolatch_core::unstable::{BoxFuture, Context, Payload, RawHandle, Reply, Request, new};
use isolatch_core::{Handle, Result, Worker};

use super::NodeState;
use crate::workers::Token;

/// Other hosts, as a cluster knows them.
pub trait Peers: Send + Sync {
    /// The node of the host that a worker is on, with its embedder's authority.
    fn node(&self, worker: Worker) -> Option<Handle>;

    /// An object that is pinned there.
    fn pinned(&self, owner: Worker, token: Token) -> Option<Handle>;

    /// The node of the host whose object a handle refers to.
    fn home(&self, handle: &Handle) -> Option<Handle>;

    /// Brings this host's copy of their anchors under a path up to date. Gives the names of the
    /// nodes that did not answer.
    fn fetch_anchors(&self, root: &str) -> BoxFuture<Vec<String>>;
}

/// Passes a request on to another host's node, for the same caller.
pub fn forward(
    node: &Handle,
    method: &'static str,
    arguments: Result<Payload>,
    context: Context,
) -> Result<Reply> {
    Ok(node.start(&method.into(), Request { arguments: arguments?, context, ..Request::default() }))
}

impl NodeState {
    pub fn connect(&self, peers: Weak<dyn Peers>) {
        let mut all = self.peers.write();
        all.retain(|peers| peers.strong_count() > 0);
        all.push(peers);
    }

    pub(super) fn is_remote(&self, worker: Worker) -> bool {
        new::host_address(worker) != self.address
    }

    fn all_peers(&self) -> Vec<Arc<dyn Peers>> {
        self.peers.read().iter().filter_map(Weak::upgrade).collect()
    }

    pub(super) fn ask_peers(&self, find: impl Fn(&dyn Peers) -> Option<Handle>) -> Option<Handle> {
        self.all_peers().iter().find_map(|peers| find(&**peers))
    }

    /// [`Peers::fetch_anchors`] in each cluster that the host is in, if it is in any.
    pub(super) fn fetch_anchors(
        &self,
        root: &str,
    ) -> Option<impl Future<Output = Vec<String>> + use<>> {
        let fetches: Vec<_> = self.all_peers().iter().map(|it| it.fetch_anchors(root)).collect();
        (!fetches.is_empty()).then_some(async {
            let mut unanswered = join_all(fetches).await.concat();
            unanswered.sort();
            unanswered
        })
    }

    /// The node of another host that a worker is on, if that can be reached.
    pub(super) fn remote_node(&self, worker: Worker) -> Option<Handle> {
        self.is_remote(worker).then(|| self.ask_peers(|peers| peers.node(worker))).flatten()
    }
}
