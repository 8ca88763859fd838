//! What an embedder holds of a cluster.

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::future::join_all;
use isolatch::gateway::{Gateway, Router};
use isolatch::node::{GuestHandle, Store};
use isolatch::unstable::{Payload, RawHandle, err};
use isolatch::{Args, Error, Guest, Handle, Host, Node, Result, Worker};
use serde::Serialize;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::alerts::{self, Alerts};
use crate::durable::Kept;
use crate::frame::Target;
use crate::joining::{Joiner, Role, TIME_TO_LEAVE};
use crate::membership::{Local, Membership, Proxy, Session, joined, not_joined};
use crate::pipe::Load;
use crate::placement::Placed;
use crate::transport::{Member, Transport};

const TIME_TO_JOIN: Duration = Duration::from_secs(30);
/// A node's figures that are older than this are asked for again when they are read.
const STALE: Duration = Duration::from_millis(100);

/// A host's place in a cluster.
///
/// It runs on the Tokio runtime that it was made on, which must not be blocked for as long as the
/// grace period. Dropping it leaves without a word, as a crash would: see [`leave`](Self::leave).
#[must_use = "dropping a cluster leaves it"]
pub struct Cluster {
    joiner: Arc<Joiner>,
    _tasks: [AbortOnDropHandle<()>; 2],
}

/// A node that is alive.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct NodeInfo {
    /// Its `node.name`.
    pub name: String,
    /// Its host's address, which is new each time that it starts.
    pub address: Worker,
    /// Its `pool.size`.
    pub slots: u32,
    /// Its calls that ran or waited when it was last heard from.
    pub calls: u32,
    /// Its workers then.
    pub workers: u32,
    /// Whether it has owed this member an answer for 2 s, though it has not been declared dead.
    pub is_silent: bool,
}

impl Cluster {
    /// Joins as a node, under the host's `node.name`. A node that had that name is declared dead.
    ///
    /// If this one is declared dead, it stops all of the host's workers and joins again.
    ///
    /// # Errors
    ///
    /// [`Unreachable`](isolatch::ErrorKind::Unreachable) if the transport fails.
    pub async fn join(host: &Host, transport: impl Transport) -> Result<Self> {
        Ok(Self::start(host, Arc::new(transport), Role::Node).await?.greet().await)
    }

    /// Joins as a client, which can do all that a node can, but is not listed and is sent no work.
    ///
    /// # Errors
    ///
    /// As for [`join`](Self::join).
    pub async fn connect(host: &Host, transport: impl Transport) -> Result<Self> {
        Ok(Self::connect_lazily(host, transport).await?.greet().await)
    }

    /// The same, but it speaks to a node only when it needs to, and so costs no more in a large
    /// cluster. Until it has, that node's load counts as none, and it is listed even if it drains.
    ///
    /// # Errors
    ///
    /// As for [`join`](Self::join).
    pub async fn connect_lazily(host: &Host, transport: impl Transport) -> Result<Self> {
        Self::start(host, Arc::new(transport), Role::Client).await
    }

    pub(crate) async fn start(
        host: &Host,
        transport: Arc<dyn Transport>,
        role: Role,
    ) -> Result<Self> {
        let ((losses, lost), (ready, is_ready)) = (mpsc::channel(1024), oneshot::channel());
        let joiner = Joiner::new(Local::new(host, transport), role, losses);
        let joined = joiner.enter(true).await?;
        let (opener, gateway) = (joiner.clone(), &joiner.local.gateway);
        // The one node of a cluster that has no such store keeps the durable workers itself.
        if !joiner.is_node() || joiner.local.transport.revision_store().is_some() {
            gateway.durables().connect(Arc::downgrade(&joiner.durable.routing) as Weak<dyn Router>);
        }
        let open_alerts = move || opener.clone().alerts();
        let tasks = [
            tokio::spawn(joiner.clone().maintain(joined, ready)),
            tokio::spawn(alerts::raise(gateway.clone(), open_alerts, gateway.incidents(), lost)),
        ];
        let cluster = Self { joiner, _tasks: tasks.map(AbortOnDropHandle::new) };
        timeout(TIME_TO_JOIN, is_ready).await.ok().and_then(Result::ok).ok_or_else(not_joined)?;
        Ok(cluster)
    }

    pub(crate) async fn greet(self) -> Self {
        self.survey().await;
        self
    }

    /// The nodes that are alive and do not drain, by name.
    ///
    /// It does not wait. It pings the nodes, so that their figures are fresh the next time.
    pub fn nodes(&self) -> Vec<NodeInfo> {
        let Ok(membership) = self.membership() else { return Vec::new() };
        for node in membership.nodes() {
            if node.heard().is_none_or(|(_, at)| at.elapsed() > STALE) {
                node.ping();
            }
        }
        describe_nodes(&membership)
    }

    /// The same, once each node has answered a ping or is [silent](NodeInfo::is_silent).
    pub async fn survey(&self) -> Vec<NodeInfo> {
        let Ok(membership) = self.membership() else { return Vec::new() };
        join_all(membership.nodes().map(async |node| node.answers().await)).await;
        describe_nodes(&membership)
    }

    /// Checks that this host is in the cluster, can reach it, and does not drain.
    ///
    /// # Errors
    ///
    /// [`Unreachable`](isolatch::ErrorKind::Unreachable), with the first of those that is not so.
    pub fn check_ready(&self) -> Result<()> {
        let local = &self.membership()?.local;
        if !local.transport.is_connected() {
            return Err(Error::unreachable("this host is cut off from its cluster", false));
        }
        if local.is_draining() {
            return Err(Error::unreachable("this host is draining", false));
        }
        Ok(())
    }

    /// A guest as it runs on the node of this name, under that node's limits and grants. Its code
    /// goes there once, when it is first needed.
    pub fn on(&self, node: &str, guest: &Guest) -> GuestHandle {
        self.place(Some(node.to_owned()), guest)
    }

    /// The same on whichever node is least busy at each call, this one included.
    ///
    /// A call goes only to a node that has just answered, and is placed again if it certainly never
    /// began there. If there is no node, it fails, or waits for one if it has a deadline.
    pub fn anywhere(&self, guest: &Guest) -> GuestHandle {
        self.place(None, guest)
    }

    fn place(&self, node: Option<String>, guest: &Guest) -> GuestHandle {
        let membership = Arc::downgrade(&self.joiner.membership);
        GuestHandle::from_object(Arc::new(Placed {
            membership,
            is_node: self.joiner.is_node(),
            guest: Gateway::handle_to(guest),
            node,
        }))
    }

    /// Makes a guest's code that of the [durable workers](Guest::durable) of its name. When this
    /// returns, each one's next call reads its state with that code.
    ///
    /// The first code that is called under a name needs none of this, and [`Guest::replace`] does it
    /// too. Nodes give code that was deployed the config's exceptions for its name.
    ///
    /// # Errors
    ///
    /// [`NotFound`](isolatch::ErrorKind::NotFound) if it has no durable class, and
    /// [`Config`](isolatch::ErrorKind::Config) unless the cluster is on NATS.
    pub async fn deploy(&self, guest: &Guest) -> Result<()> {
        self.joiner.durable.deploy(&self.membership()?, guest).await
    }

    /// Has the cluster keep `count` workers that run a function under an anchor, through the loss of
    /// any member, until that is [withdrawn](Self::withdraw). Gives the first of those workers.
    ///
    /// It replaces what was kept under that anchor. Nodes [supervise](Guest::supervise) the workers,
    /// and never give up on one.
    ///
    /// # Errors
    ///
    /// That of a worker that cannot start, after which the cluster keeps what it did before.
    /// [`Config`](isolatch::ErrorKind::Config) unless the cluster is on NATS.
    pub async fn keep(
        &self,
        count: usize,
        anchor: &str,
        guest: &Guest,
        function: &str,
        args: impl Args,
    ) -> Result<Vec<Worker>> {
        let (anchor, work) =
            (Gateway::anchor_path(anchor)?, (guest, function, Payload::of_arguments(args)?));
        self.joiner.durable.keep(&self.membership()?, anchor, count, work).await
    }

    /// Stops keeping workers under an anchor, and retires them. Gives whether any were kept.
    ///
    /// # Errors
    ///
    /// As for [`kept`](Self::kept).
    pub async fn withdraw(&self, anchor: &str) -> Result<bool> {
        self.joiner.durable.withdraw(&self.membership()?, Gateway::anchor_path(anchor)?).await
    }

    /// What the cluster [keeps](Self::keep), by anchor.
    ///
    /// # Errors
    ///
    /// [`Unreachable`](isolatch::ErrorKind::Unreachable) if the broker does not answer, and
    /// [`Config`](isolatch::ErrorKind::Config) unless the cluster is on NATS.
    pub async fn kept(&self) -> Result<Vec<Kept>> {
        self.joiner.durable.kept(&self.membership()?).await
    }

    /// Another node as its embedder sees it, for the guests that it has loaded by name. Workers
    /// and anchors need none of this: the host's own node reaches them all.
    ///
    /// # Errors
    ///
    /// [`NotFound`](isolatch::ErrorKind::NotFound) if no other node has this name.
    pub fn node(&self, name: &str) -> Result<Node> {
        Ok(Node::from_object(Proxy::handle(self.named(name)?, Target::Node).object().clone()))
    }

    /// Declares another node dead, without waiting for the grace period.
    ///
    /// # Errors
    ///
    /// [`NotFound`](isolatch::ErrorKind::NotFound) if no other node has this name.
    pub async fn forget(&self, name: &str) -> Result<()> {
        let node = self.named(name)?;
        self.joiner.local.transport.forget(&node.peer).await?;
        let membership = self.membership()?;
        self.joiner.note_departure(&membership, membership.remove_peer(node.peer.id));
        Ok(())
    }

    /// The store that all members share.
    ///
    /// # Errors
    ///
    /// [`Unreachable`](isolatch::ErrorKind::Unreachable) if it cannot be opened.
    pub async fn store(&self) -> Result<Handle<dyn Store>> {
        self.joiner.store().await
    }

    /// The cluster's alerts, to which each node adds its dead workers, its exhausted supervisors
    /// and the nodes that it loses.
    ///
    /// # Errors
    ///
    /// As for [`store`](Self::store).
    pub async fn alerts(&self) -> Result<Alerts> {
        self.joiner.clone().alerts().await
    }

    /// Tells the other nodes to send no more work here. Calls and workers carry on, and each durable
    /// worker moves at its next call.
    pub fn drain(&self) {
        if self.joiner.local.start_draining() {
            if self.joiner.is_node() {
                tracing::info!("this host is draining");
            }
            self.membership().iter().for_each(|membership| membership.drain());
        }
    }

    /// Leaves, so that the others neither wait for this host nor raise an alert. To let calls
    /// finish, first [`drain`](Self::drain) and shut the host down.
    pub async fn leave(self) {
        let Ok(membership) = self.membership() else { return };
        let Membership { me, local, code, .. } = &*membership;
        self.drain();
        code.close();
        let is_awaited =
            |session: &Arc<Session>| session.backlog() > 0 && (me.is_node || !session.is_late());
        let delivered = async {
            while !local.placed_calls.is_empty() || membership.sessions().iter().any(is_awaited) {
                sleep(Duration::from_millis(1)).await;
            }
        };
        let _ = timeout(TIME_TO_LEAVE, delivered).await;
        let _ = timeout(TIME_TO_LEAVE, self.joiner.durable.leave(&membership)).await;
        drop(self);
        let _ = timeout(TIME_TO_LEAVE, local.transport.forget(me)).await;
    }

    fn membership(&self) -> Result<Arc<Membership>> {
        joined(&self.joiner.membership)
    }

    pub(crate) fn named(&self, name: &str) -> Result<Arc<Session>> {
        let mut sessions = self.membership()?.sessions().into_iter();
        let node = sessions.find(|it| it.peer.is_node && it.peer.name == name);
        node.ok_or_else(|| err!(NotFound, "there is no other node `{name}`"))
    }
}

fn describe_nodes(membership: &Membership) -> Vec<NodeInfo> {
    let describe = |member: &Member, Load { calls, workers }, is_silent| {
        let Member { address, slots, .. } = *member;
        NodeInfo { name: member.name.clone(), address, slots, calls, workers, is_silent }
    };
    let Membership { me, local, .. } = membership;
    let here = me.is_node.then(|| describe(me, local.load(), false));
    let others = membership.nodes().map(|node| {
        let load = node.heard().map(|(load, _)| load).unwrap_or_default();
        describe(&node.peer, load, node.is_silent())
    });
    let mut nodes: Vec<_> = here.into_iter().chain(others).collect();
    nodes.sort_by(|a, b| a.name.cmp(&b.name));
    nodes
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.joiner.close();
    }
}

impl fmt::Debug for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cluster")
            .field("node", &self.joiner.local.gateway.name())
            .finish_non_exhaustive()
    }
}
