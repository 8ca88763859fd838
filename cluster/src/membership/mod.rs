//! A host's time in a cluster under one id: its sessions with the other members.

mod code;
mod pending;
mod session;
mod transfers;

use std::collections::{HashMap, VecDeque};
use std::pin::pin;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use isolatch::gateway::{Gateway, Peers, Token};
use isolatch::unstable::{err, new, register};
use isolatch::{Error, Handle, Result, Worker};
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;

pub use self::code::CodeCache;
pub use self::session::{Proxy, Session};
use self::transfers::Transfers;
use crate::frame::{Frame, Target};
use crate::pipe::Load;
use crate::transport::{Member, Transport};

/// How many of the dead are remembered.
const DEAD: usize = 4096;
/// How long news of a node can take to follow a handle to one of its objects.
const ARRIVAL_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Membership {
    pub me: Member,
    pub gateway: Gateway,
    pub code: Arc<CodeCache>,
    /// What other members ask of this one.
    pub service: Handle,
    pub transfers: Transfers,
    /// Nodes whose loss was left to another to report, and when.
    pub unreported: Mutex<Vec<(Member, Instant)>>,
    transport: Arc<dyn Transport>,
    peers: Mutex<HashMap<u64, Peer>>,
    dead: Mutex<VecDeque<u64>>,
    arrived: Notify,
    /// Whether it has said that it leaves, which members that come later must hear too.
    draining: Mutex<bool>,
}

struct Peer {
    session: Arc<Session>,
    /// Addresses on that host find it for as long as this lives.
    node: Handle,
    _sender: AbortOnDropHandle<()>,
}

/// A host's present membership, which is `None` while it is out of the cluster.
pub type Current = RwLock<Option<Arc<Membership>>>;

pub fn not_joined() -> Error {
    Error::unreachable("this host is out of the cluster", false)
}

pub fn random() -> Result<u64> {
    getrandom::u64().map_err(|why| err!(Overloaded, "the system gives no random numbers: {why}"))
}

impl Membership {
    pub fn new(
        me: Member,
        gateway: Gateway,
        code: Arc<CodeCache>,
        service: Handle,
        transport: Arc<dyn Transport>,
    ) -> Arc<Self> {
        let (transfers, unreported, peers, dead, arrived, draining) = Default::default();
        let membership = Arc::new(Self {
            me,
            gateway,
            code,
            service,
            transfers,
            unreported,
            transport,
            peers,
            dead,
            arrived,
            draining,
        });
        membership.gateway.connect(Arc::downgrade(&membership) as Weak<dyn Peers>);
        membership
    }

    pub fn session(&self, id: u64) -> Option<Arc<Session>> {
        self.peers.lock().get(&id).map(|peer| peer.session.clone())
    }

    pub fn sessions(&self) -> Vec<Arc<Session>> {
        self.peers.lock().values().map(|peer| peer.session.clone()).collect()
    }

    /// The other nodes that are in service.
    pub fn nodes(&self) -> impl Iterator<Item = Arc<Session>> + use<> {
        self.sessions().into_iter().filter(|it| {
            it.peer.is_node && it.peer.is_understood() && !it.is_leaving.load(Ordering::Relaxed)
        })
    }

    pub fn is_dead(&self, id: u64) -> bool {
        self.session(id).is_none() && self.dead.lock().contains(&id)
    }

    /// Waits a little for a member that has not been heard of.
    pub fn arrival(
        self: &Arc<Self>,
        id: u64,
    ) -> impl Future<Output = Option<Arc<Session>>> + use<> {
        let this = self.clone();
        let wait = async move {
            loop {
                let arrived = this.arrived.notified();
                match this.session(id) {
                    None if !this.is_dead(id) => arrived.await,
                    session => return session,
                }
            }
        };
        async move { tokio::time::timeout(ARRIVAL_TIMEOUT, wait).await.ok().flatten() }
    }

    pub fn load(gateway: &Gateway) -> Load {
        let (calls, workers) = gateway.load();
        Load {
            calls: calls.try_into().unwrap_or(u32::MAX),
            workers: workers.try_into().unwrap_or(u32::MAX),
        }
    }

    /// Gives the session of the same host's earlier membership, which has ended if this one has begun.
    pub fn add_peer(self: &Arc<Self>, member: Member) -> Option<Arc<Session>> {
        if self.session(member.id).is_some() || self.is_dead(member.id) {
            return None;
        }
        let earlier = self
            .sessions()
            .into_iter()
            .find(|it| it.peer.address == member.address && it.peer.is_node == member.is_node);
        let earlier = earlier.and_then(|earlier| self.remove_peer(earlier.peer.id));
        let session = Session::new(member, self);
        let draining = self.draining.lock();
        if *draining {
            session.write(&Frame::Goodbye);
        }
        let node = Proxy::handle(session.clone(), Target::Node);
        register(session.peer.address, &node);
        let _sender = AbortOnDropHandle::new(tokio::spawn(self.clone().send(session.clone())));
        self.peers.lock().insert(session.peer.id, Peer { session, node, _sender });
        drop(draining);
        self.arrived.notify_waiters();
        earlier
    }

    /// Its anchors go before its calls fail, so that whoever tries again finds another.
    pub fn remove_peer(&self, id: u64) -> Option<Arc<Session>> {
        let Peer { session, .. } = { self.peers.lock().remove(&id) }?;
        let mut dead = self.dead.lock();
        dead.truncate(DEAD);
        dead.push_front(id);
        drop(dead);
        self.gateway.mirror(session.peer.address, true, Vec::new());
        session.close();
        self.transfers.forget(id);
        Some(session)
    }

    pub fn drain(&self) {
        *self.draining.lock() = true;
        self.sessions().iter().for_each(|session| _ = session.write(&Frame::Goodbye));
    }

    pub fn close(&self) {
        self.sessions().iter().for_each(|session| drop(self.remove_peer(session.peer.id)));
    }

    async fn send(self: Arc<Self>, session: Arc<Session>) {
        let anchors = async {
            loop {
                self.gateway.anchors_change(session.send_anchors(&self)).await;
                while session.is_congested() {
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        };
        let packets = async {
            let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
            loop {
                let packet = session.packet(|| Self::load(&self.gateway), &mut timer).await;
                self.transport.send(self.me.id, session.peer.id, packet).await;
            }
        };
        tokio::join!(biased; anchors, packets);
    }

    fn on_host_of<T>(&self, worker: Worker, get: impl FnOnce(&Peer) -> T) -> Option<T> {
        self.peers
            .lock()
            .values()
            .find(|peer| peer.session.peer.address == new::host_address(worker))
            .map(get)
    }
}

impl Peers for Membership {
    fn node(&self, worker: Worker) -> Option<Handle> {
        self.on_host_of(worker, |peer| peer.node.clone())
    }

    fn pinned(&self, owner: Worker, token: Token) -> Option<Handle> {
        self.on_host_of(owner, |peer| {
            Proxy::handle(peer.session.clone(), Target::Pinned(owner, token))
        })
    }

    fn home(&self, handle: &Handle) -> Option<Handle> {
        self.node(Proxy::of(handle)?.session.peer.address)
    }
}
