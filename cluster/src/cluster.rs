//! Joining a cluster, staying in it, and leaving.

use std::fmt;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::BoxStream;
use isolatch::gateway::Gateway;
use isolatch::node::{GuestHandle, Store};
use isolatch::unstable::{RawHandle, err};
use isolatch::{Bytes, Guest, Handle, Host, Node, Result, Worker, interface};
use serde::Serialize;
use tokio::sync::{OnceCell, mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::alerts::{self, Alerts};
use crate::frame::Target;
use crate::membership::{CodeCache, Current, Membership, Proxy, Session, not_joined, random};
use crate::placement::Placed;
use crate::transport::{Member, Notice, Transport, VERSION};

/// How long joining waits for other nodes' anchors, and leaving for its last frames to arrive. A
/// node that has died, and is not yet known to have, would otherwise hold either up.
const WAIT_LIMIT: Duration = Duration::from_secs(3);
const TIME_TO_JOIN: Duration = Duration::from_secs(30);
const REJOIN_DELAY: Duration = Duration::from_millis(250);
/// How long a loss is kept in mind, in case the node that should report it is lost too.
const LOSS_KEPT: Duration = Duration::from_secs(30);
const STORES: [&str; 2] = ["store", "alerts"];

/// A host's place in a cluster.
///
/// It runs on the Tokio runtime that it was made on, which must not be blocked for as long as the
/// grace period. Dropping it leaves without a word, as a crash would: see [`leave`](Self::leave).
#[must_use = "dropping a cluster leaves it"]
pub struct Cluster {
    shared: Arc<Shared>,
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
}

struct Shared {
    gateway: Gateway,
    transport: Arc<dyn Transport>,
    code: Arc<CodeCache>,
    is_node: bool,
    membership: Arc<Current>,
    stores: [OnceCell<Option<Handle<dyn Store>>>; 2],
    /// The nodes whose loss this one is to report.
    losses: mpsc::Sender<Member>,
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
        Self::start(host, Arc::new(transport), true).await
    }

    /// Joins as a client, which can do all that a node can, but is not listed and is sent no work.
    ///
    /// # Errors
    ///
    /// As for [`join`](Self::join).
    pub async fn connect(host: &Host, transport: impl Transport) -> Result<Self> {
        Self::start(host, Arc::new(transport), false).await
    }

    async fn start(host: &Host, transport: Arc<dyn Transport>, is_node: bool) -> Result<Self> {
        let (gateway, (losses, lost)) = (Gateway(host.clone()), mpsc::channel(1024));
        let (code, (membership, stores)) = (CodeCache::new(gateway.clone()), Default::default());
        let shared =
            Arc::new(Shared { gateway, transport, code, is_node, membership, stores, losses });
        let (joined, (ready, is_ready)) = (shared.enter(true).await?, oneshot::channel());
        let membership = joined.0.clone();
        let (opener, name) = (shared.clone(), shared.name().to_owned());
        let open_alerts = move || opener.clone().alerts();
        let tasks = [
            tokio::spawn(shared.clone().maintain(joined, ready)),
            tokio::spawn(alerts::raise(name, open_alerts, shared.gateway.incidents(), lost)),
        ];
        let cluster = Self { shared, _tasks: tasks.map(AbortOnDropHandle::new) };
        timeout(TIME_TO_JOIN, is_ready).await.ok().and_then(Result::ok).ok_or_else(not_joined)?;
        let _ = timeout(
            WAIT_LIMIT,
            join_all(membership.nodes().map(async |node| _ = node.anchors_arrived.wait().await)),
        )
        .await;
        Ok(cluster)
    }

    /// The nodes that are alive, by name.
    pub fn nodes(&self) -> Vec<NodeInfo> {
        let Ok(membership) = self.shared.membership() else { return Vec::new() };
        let here = self
            .shared
            .is_node
            .then(|| (membership.me.clone(), Membership::load(&membership.gateway)));
        let others = membership.nodes().map(|node| {
            (node.peer.clone(), node.load.lock().map(|(load, _)| load).unwrap_or_default())
        });
        let nodes =
            here.into_iter().chain(others).map(|(Member { name, address, slots, .. }, load)| {
                NodeInfo { name, address, slots, calls: load.calls, workers: load.workers }
            });
        let mut nodes: Vec<_> = nodes.collect();
        nodes.sort_by(|a, b| a.name.cmp(&b.name));
        nodes
    }

    /// A guest as it runs on the node of this name, under that node's limits and grants. Its code
    /// goes there once, when it is first needed.
    pub fn on(&self, node: &str, guest: &Guest) -> GuestHandle {
        self.place(Some(node.to_owned()), guest)
    }

    /// The same on whichever node is least busy at each call, this one included.
    pub fn anywhere(&self, guest: &Guest) -> GuestHandle {
        self.place(None, guest)
    }

    fn place(&self, node: Option<String>, guest: &Guest) -> GuestHandle {
        let membership = Arc::downgrade(&self.shared.membership);
        GuestHandle::from_object(Arc::new(Placed {
            membership,
            guest: Gateway::handle_to(guest),
            node,
        }))
    }

    /// Another node as its embedder sees it, for the guests that it has loaded by name. Workers
    /// and anchors need none of this: the host's own node reaches them all.
    ///
    /// # Errors
    ///
    /// [`NotFound`](isolatch::ErrorKind::NotFound) if no other node has this name.
    pub fn node(&self, name: &str) -> Result<Node> {
        Ok(Node::from_object(
            Proxy::handle(self.shared.named(name)?, Target::Node).object().clone(),
        ))
    }

    /// Declares another node dead, without waiting for the grace period.
    ///
    /// # Errors
    ///
    /// [`NotFound`](isolatch::ErrorKind::NotFound) if no other node has this name.
    pub async fn forget(&self, name: &str) -> Result<()> {
        let node = self.shared.named(name)?;
        self.shared.transport.forget(&node.peer).await?;
        self.shared.note_loss(self.shared.membership()?.remove_peer(node.peer.id));
        Ok(())
    }

    /// The store that all members share.
    ///
    /// # Errors
    ///
    /// [`Unreachable`](isolatch::ErrorKind::Unreachable) if it cannot be opened.
    pub async fn store(&self) -> Result<Handle<dyn Store>> {
        self.shared.store(0).await
    }

    /// The cluster's alerts, to which each node adds its dead workers, its exhausted supervisors
    /// and the nodes that it loses.
    ///
    /// # Errors
    ///
    /// As for [`store`](Self::store).
    pub async fn alerts(&self) -> Result<Alerts> {
        self.shared.clone().alerts().await
    }

    /// Tells the other nodes to send no more work here. Calls and workers carry on.
    pub fn drain(&self) {
        self.shared.membership().iter().for_each(|membership| membership.drain());
    }

    /// Leaves, so that the others neither wait for this host nor raise an alert. To let calls
    /// finish, first [`drain`](Self::drain) and shut the host down.
    pub async fn leave(self) {
        let Ok(membership) = self.shared.membership() else { return };
        self.drain();
        let delivered = async {
            while membership.sessions().iter().any(|session| session.backlog() > 0) {
                sleep(Duration::from_millis(2)).await;
            }
        };
        let _ = timeout(WAIT_LIMIT, delivered).await;
        let transport = self.shared.transport.clone();
        drop(self);
        // If this fails, the grace period does the same.
        let _ = timeout(WAIT_LIMIT, transport.forget(&membership.me)).await;
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.shared.close();
    }
}

type Joined = (Arc<Membership>, BoxStream<'static, Notice>);

impl Shared {
    fn membership(&self) -> Result<Arc<Membership>> {
        self.membership.read().clone().ok_or_else(not_joined)
    }

    fn name(&self) -> &str {
        self.gateway.name()
    }

    fn named(&self, name: &str) -> Result<Arc<Session>> {
        let node = self
            .membership()?
            .sessions()
            .into_iter()
            .find(|it| it.peer.is_node && it.peer.name == name);
        node.ok_or_else(|| err!(NotFound, "there is no other node `{name}`"))
    }

    async fn own_store(&self, index: usize) -> Result<Option<Handle<dyn Store>>> {
        self.stores[index].get_or_try_init(|| self.transport.store(STORES[index])).await.cloned()
    }

    async fn store(&self, index: usize) -> Result<Handle<dyn Store>> {
        if let Some(store) = self.own_store(index).await? {
            return Ok(store);
        }
        let node = self.membership()?.nodes().next().ok_or_else(not_joined)?;
        Proxy::handle(node, Target::Member).call("store", (STORES[index],)).await
    }

    async fn alerts(self: Arc<Self>) -> Result<Alerts> {
        self.store(1).await.map(Alerts::new)
    }

    async fn enter(self: &Arc<Self>, replace: bool) -> Result<Joined> {
        let Self { gateway, transport, code, is_node, .. } = &**self;
        let me = Member {
            id: random()?,
            name: gateway.name().to_owned(),
            is_node: *is_node,
            address: gateway.address(),
            slots: gateway.0.pool().size().try_into().unwrap_or(u32::MAX),
            payload_limit: gateway.payload_limit(),
            version: VERSION,
        };
        let notices = transport.join(me.clone(), replace).await?;
        let service = Handle::<dyn MemberService>::new(Arc::downgrade(self)).into();
        let membership =
            Membership::new(me, gateway.clone(), code.clone(), service, transport.clone());
        *self.membership.write() = Some(membership.clone());
        Ok((membership, notices))
    }

    async fn maintain(
        self: Arc<Self>,
        (mut membership, mut notices): Joined,
        ready: oneshot::Sender<()>,
    ) {
        /// The task can be aborted between any two notices, and must leave no session behind.
        struct Closing(Arc<Shared>, Arc<Membership>);

        impl Drop for Closing {
            fn drop(&mut self) {
                self.0.close();
                self.1.close();
            }
        }

        let mut ready = Some(ready);
        loop {
            let closing = Closing(self.clone(), membership.clone());
            while let Some(notice) = notices.next().await {
                match notice {
                    Notice::Joined(member) => self.note_loss(membership.add_peer(member)),
                    Notice::Left(id) => self.note_loss(membership.remove_peer(id)),
                    Notice::Ready => drop(ready.take().map(|ready| ready.send(()))),
                    Notice::Packet(from, packet) => {
                        membership
                            .session(from)
                            .inspect(|session| session.receive(&membership, &packet));
                    }
                }
            }
            drop((closing, ready.take()));
            tracing::warn!(
                node = self.name(),
                "out of the cluster: its workers stop, and it joins again"
            );
            self.gateway.stop_workers().await;
            (membership, notices) = loop {
                // Its old lease may not have run out, and would keep its name from it.
                let _ = timeout(WAIT_LIMIT, self.transport.forget(&membership.me)).await;
                match self.enter(false).await {
                    Ok(joined) => break joined,
                    Err(error) => tracing::debug!(%error, "cannot join again yet"),
                }
                sleep(REJOIN_DELAY).await;
            };
        }
    }

    /// Of the nodes that see a loss, the one with the lowest id reports it. That one may be dead
    /// too, so the others keep the loss in mind, for whichever takes its place.
    fn note_loss(&self, session: Option<Arc<Session>>) {
        let Some(gone) = session.filter(|it| it.peer.is_node) else { return };
        let is_lost = !gone.is_leaving.load(Ordering::Relaxed);
        if is_lost {
            tracing::warn!(node = gone.peer.name, "a node was lost");
        }
        let Some(membership) = self.membership().ok().filter(|_| self.is_node) else { return };
        let mut unreported = membership.unreported.lock();
        if is_lost {
            unreported.retain(|(node, at)| node.name != gone.peer.name && at.elapsed() < LOSS_KEPT);
            unreported.push((gone.peer.clone(), Instant::now()));
        }
        if membership.nodes().all(|node| node.peer.id > membership.me.id) {
            for (node, _) in unreported.drain(..).filter(|(_, at)| at.elapsed() < LOSS_KEPT) {
                let _ = self.losses.try_send(node);
            }
        }
    }

    fn close(&self) {
        let membership = self.membership.write().take();
        membership.inspect(|membership| membership.close());
    }
}

/// What one member asks of another.
#[interface]
trait MemberService {
    async fn code(&self, hash: [u8; 32], offset: usize, most: usize) -> Result<Bytes>;
    async fn store(&self, name: String) -> Result<Handle<dyn Store>>;
}

impl MemberService for Weak<Shared> {
    async fn code(&self, hash: [u8; 32], offset: usize, most: usize) -> Result<Bytes> {
        self.upgrade().ok_or_else(not_joined)?.code.part(&hash, offset, most)
    }

    async fn store(&self, name: String) -> Result<Handle<dyn Store>> {
        let missing = || err!(NotFound, "the node has no such store");
        let index = STORES.iter().position(|&known| known == name).ok_or_else(missing)?;
        self.upgrade().ok_or_else(not_joined)?.own_store(index).await?.ok_or_else(missing)
    }
}

impl fmt::Debug for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cluster").field("node", &self.shared.name()).finish_non_exhaustive()
    }
}
