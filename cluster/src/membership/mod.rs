//! A host's time in a cluster under one id: its sessions with the other members.

mod code;
mod local;
mod monitor;
mod pending;
mod session;
mod transfers;

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures::future::join_all;
use isolatch::gateway::{Peers, Token};
use isolatch::unstable::durable::Name;
use isolatch::unstable::{BoxFuture, new, register};
use isolatch::{Handle, Result, Worker};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

pub use self::code::CodeCache;
pub use self::local::{Current, Local, joined, not_joined};
pub use self::session::{Answer, LATE, Proxy, Session};
use self::transfers::Transfers;
use crate::frame::{Frame, Target};
use crate::transport::Member;

/// How many of the dead are remembered.
const DEAD: usize = 4096;
/// How long news of a node can take to follow a handle to one of its objects.
const ARRIVAL_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Membership {
    pub me: Member,
    pub local: Arc<Local>,
    pub code: Arc<CodeCache>,
    /// What other members ask of this one.
    pub service: Handle,
    pub durable_worker: DurableWorker,
    pub transfers: Transfers,
    /// Nodes whose loss was left to another to report, and when.
    pub unreported: Mutex<Vec<(Member, Instant)>>,
    peers: Mutex<HashMap<u64, Peer>>,
    dead: Mutex<VecDeque<u64>>,
    /// Whether anchors have been listed here, and so may be watched from that listing's revision.
    has_listed: AtomicBool,
    has_ended: AtomicBool,
    /// The nodes that were there when this membership ended, none of which can be asked any more.
    out_of_reach: Mutex<Vec<Member>>,
}

/// Gives the object that serves the call of the peer with this id to a [`Target::Durable`].
pub type DurableWorker =
    Box<dyn Fn(&Arc<Membership>, u64, Arc<Name>, Option<[u8; 32]>) -> Result<Handle> + Send + Sync>;

struct Peer {
    session: Arc<Session>,
    /// Addresses on that host find it for as long as this lives.
    node: Handle,
    _sender: AbortOnDropHandle<()>,
}

impl Membership {
    pub fn new(
        me: Member,
        local: Arc<Local>,
        code: Arc<CodeCache>,
        service: Handle,
        durable_worker: DurableWorker,
    ) -> Arc<Self> {
        let (transfers, unreported, peers, dead, has_listed, has_ended, out_of_reach) =
            Default::default();
        let membership = Arc::new(Self {
            me,
            local,
            code,
            service,
            durable_worker,
            transfers,
            unreported,
            peers,
            dead,
            has_listed,
            has_ended,
            out_of_reach,
        });
        membership.local.gateway.connect(Arc::downgrade(&membership) as Weak<dyn Peers>);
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
        self.sessions()
            .into_iter()
            .filter(|it| it.peer.is_node && it.peer.is_understood() && !it.is_leaving())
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
                let arrived = this.local.changed.notified();
                match this.session(id) {
                    None if !this.is_dead(id) => arrived.await,
                    session => return session,
                }
            }
        };
        async move { tokio::time::timeout(ARRIVAL_TIMEOUT, wait).await.ok().flatten() }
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
        let node = Proxy::handle(session.clone(), Target::Node);
        register(session.peer.address, &node);
        let _sender = AbortOnDropHandle::new(tokio::spawn(
            session.clone().run(self.me.id, self.local.clone()),
        ));
        self.peers.lock().insert(session.peer.id, Peer { session: session.clone(), node, _sender });
        if self.local.is_draining() {
            self.say_goodbye(&session);
        }
        // The node keeps this member's place in its log from now on, so a later watch misses nothing.
        if self.has_listed.load(Ordering::Relaxed) && session.peer.may_have_anchors("") {
            drop(session.fetch_anchors(""));
        }
        self.local.changed.notify_waiters();
        earlier
    }

    /// Its anchors go before its calls fail, so that whoever tries again finds another.
    pub fn remove_peer(&self, id: u64) -> Option<Arc<Session>> {
        let Peer { session, .. } = { self.peers.lock().remove(&id) }?;
        let mut dead = self.dead.lock();
        dead.truncate(DEAD);
        dead.push_front(id);
        drop(dead);
        self.local.gateway.mirror(session.peer.address, true, Vec::new());
        session.close();
        self.transfers.forget(id);
        Some(session)
    }

    /// Tells the other members that this one leaves, and is not lost.
    pub fn drain(&self) {
        self.sessions().iter().for_each(|session| self.say_goodbye(session));
    }

    fn say_goodbye(&self, session: &Session) {
        // A node that a client has never spoken to does not know of it.
        if self.me.is_node || session.is_used() {
            session.write(&Frame::Goodbye);
        }
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended.load(Ordering::SeqCst)
    }

    pub fn close(&self) {
        self.has_ended.store(true, Ordering::SeqCst);
        self.out_of_reach.lock().extend(self.nodes().map(|node| node.peer.clone()));
        self.sessions().iter().for_each(|session| drop(self.remove_peer(session.peer.id)));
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

    fn fetch_anchors(&self, root: &str) -> BoxFuture<Vec<String>> {
        self.has_listed.store(true, Ordering::Relaxed);
        let nodes = self.sessions().into_iter().filter(|it| it.peer.may_have_anchors(root));
        let fetches = join_all(nodes.map(|node| {
            let fetch = node.clone().fetch_anchors(root);
            async move {
                // A node that has left meanwhile has no workers to miss.
                let is_whole = fetch.await || node.is_leaving() && node.is_closed();
                (!is_whole).then(|| node.peer.name.clone())
            }
        }));
        let mut missed = self.out_of_reach.lock().clone();
        missed.retain(|node| node.may_have_anchors(root));
        let missed = missed.into_iter().map(|node| node.name);
        Box::pin(async { fetches.await.into_iter().flatten().chain(missed).collect() })
    }
}
