//! Becoming a member of a cluster, and becoming one again after being declared dead.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::stream::BoxStream;
use isolatch::node::Store;
use isolatch::unstable::err;
use isolatch::{Bytes, ErrorKind, Handle, Result, Worker, interface};
use tokio::sync::{OnceCell, mpsc, oneshot};
use tokio::time::{sleep, timeout};

use crate::alerts::{Alerts, Loss};
use crate::backoff;
use crate::durable::DurableMember;
use crate::frame::{Frame, Target};
use crate::membership::{
    CodeCache, Current, DurableWorker, Local, Membership, Proxy, Session, joined, not_joined,
};
use crate::random::random;
use crate::transport::{Ability, Member, Notice, VERSION};

/// How long a member tries to end its own lease. If that fails, the grace period does the same.
pub const TIME_TO_LEAVE: Duration = Duration::from_secs(3);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// How long a loss is kept in mind, in case the node that should report it is lost too.
const LOSS_KEPT: Duration = Duration::from_secs(30);
const STORES: [&str; 2] = ["store", "alerts"];

/// How many names a node tries, each of which another node holds.
const NAMES: usize = 1024;
/// With `-` and a number, this much of a name is still one.
const LONGEST_STEM: usize = 58;

pub enum Role {
    /// When it first joins, a node that has its name is declared dead.
    Node,
    /// It takes the first name that is free, of this one and those with a number added.
    YieldingNode {
        stem: String,
    },
    Client,
}

pub type Joined = (Arc<Membership>, BoxStream<'static, Notice>);

/// A host's place in a cluster, which its tasks share with its [`Cluster`](crate::Cluster).
pub struct Joiner {
    pub local: Arc<Local>,
    role: Role,
    code: Arc<CodeCache>,
    pub membership: Arc<Current>,
    pub durable: DurableMember,
    stores: [OnceCell<Option<Handle<dyn Store>>>; 2],
    /// The losses that this node is to raise alerts for.
    losses: mpsc::Sender<Loss>,
}

impl Joiner {
    pub fn new(local: Arc<Local>, role: Role, losses: mpsc::Sender<Loss>) -> Arc<Self> {
        let (membership, stores): (Arc<Current>, _) = Default::default();
        Arc::new(Self {
            durable: DurableMember::new(membership.clone()),
            code: CodeCache::new(local.gateway.clone()),
            local,
            role,
            membership,
            stores,
            losses,
        })
    }

    pub fn is_node(&self) -> bool {
        !matches!(self.role, Role::Client)
    }

    pub async fn enter(self: &Arc<Self>, is_first: bool) -> Result<Joined> {
        let mut joined = self.join(is_first && matches!(self.role, Role::Node)).await;
        let Role::YieldingNode { stem } = &self.role else { return joined };
        let (gateway, wanted) = (&self.local.gateway, self.local.gateway.name());
        for number in 2..NAMES {
            if !joined.as_ref().is_err_and(|error| error.kind() == ErrorKind::Taken) {
                break;
            }
            let node = format!("{stem:.LONGEST_STEM$}-{number}");
            gateway.rename(node.clone());
            joined = self.join(false).await.inspect(|_| {
                tracing::warn!(node, "another node is named `{wanted}`, so this one is `{node}`");
            });
        }
        joined.inspect_err(|_| gateway.rename(wanted))
    }

    async fn join(self: &Arc<Self>, replace: bool) -> Result<Joined> {
        let Local { gateway, transport, .. } = &*self.local;
        let me = Member {
            id: random()?,
            name: gateway.name(),
            is_node: self.is_node(),
            address: gateway.address(),
            slots: gateway.0.pool().size().try_into().unwrap_or(u32::MAX),
            payload_limit: gateway.payload_limit(),
            version: VERSION,
            abilities: Ability::ALL.map(|it| it.name().to_owned()).into(),
        };
        let notices = transport.join(me.clone(), replace).await?;
        let service = Handle::<dyn MemberService>::new(Arc::downgrade(self)).into();
        let routing = self.durable.routing.clone();
        let durable: DurableWorker = Box::new(move |membership, peer, name, hash| {
            routing.clone().worker(membership, peer, name, hash)
        });
        Ok((Membership::new(me, self.local.clone(), self.code.clone(), service, durable), notices))
    }

    /// Stays in the cluster until it is dropped. `ready` is told when it first knows the nodes.
    pub async fn maintain(self: Arc<Self>, mut joined: Joined, ready: oneshot::Sender<()>) {
        let mut ready = Some(ready);
        loop {
            let (membership, notices) = joined;
            let closing = Closing(&self, &membership);
            tokio::select! {
                biased;
                () = self.follow(&membership, notices, ready.take()) => {}
                () = membership.monitor() => {}
                () = self.durable.maintain(&membership) => {}
            }
            drop(closing);
            tracing::warn!("out of the cluster: this host's workers stop, and it joins again");
            self.local.gateway.stop_workers().await;
            joined = self.enter_again(&membership.me).await;
        }
    }

    async fn enter_again(self: &Arc<Self>, former: &Member) -> Joined {
        let (mut failures, mut logged) = (0, String::new());
        loop {
            // Its old lease may not have run out, and would keep its name from it.
            let _ = timeout(TIME_TO_LEAVE, self.local.transport.forget(former)).await;
            match self.enter(false).await {
                Ok(joined) => return joined,
                Err(error) if self.local.transport.is_connected() && error.message() != logged => {
                    logged = error.message().to_owned();
                    tracing::warn!(%error, "cannot join the cluster again yet");
                }
                Err(_) => {}
            }
            failures += 1;
            sleep(backoff::pause(failures, LONGEST_PAUSE)).await;
        }
    }

    /// Ends when the membership does.
    async fn follow(
        &self,
        membership: &Arc<Membership>,
        mut notices: BoxStream<'static, Notice>,
        mut ready: Option<oneshot::Sender<()>>,
    ) {
        let mut is_ready = false;
        while let Some(notice) = notices.next().await {
            match notice {
                Notice::Packet(from, packet) => {
                    membership.session(from).inspect(|it| it.receive(membership, &packet));
                }
                Notice::Joined(member) => {
                    let is_known = membership.session(member.id).is_some();
                    if is_ready && member.is_node && !is_known && !membership.is_dead(member.id) {
                        tracing::info!(node = member.name, "a node has joined");
                    }
                    self.note_departure(membership, membership.add_peer(member));
                }
                Notice::Left(id) => self.note_departure(membership, membership.remove_peer(id)),
                Notice::Ready => {
                    *self.membership.write() = Some(membership.clone());
                    is_ready = true;
                    if self.local.is_draining() {
                        membership.drain();
                    }
                    if self.is_node() {
                        let (node, others) = (&membership.me.name, membership.nodes().count());
                        tracing::info!(node, others, "this host has joined the cluster");
                    }
                    ready.take().map(|ready| ready.send(()));
                }
                Notice::Overdue(id) => self.note_overdue(membership, id),
                Notice::StoreLost(made) if self.is_node() => {
                    let made = humantime::format_rfc3339_seconds(made);
                    let cause = format!("it was lost, and an empty one was made at {made}");
                    tracing::error!("the store was lost, and an empty one has been made");
                    let _ = self.losses.try_send(Loss { source: "the store".to_owned(), cause });
                }
                Notice::StoreLost(_) => {}
            }
        }
    }

    /// The transport need not tell every member, so a node that is told tells the others.
    fn note_overdue(&self, membership: &Membership, id: u64) {
        for session in membership.sessions() {
            if session.peer.id == id {
                session.ping();
            } else if self.is_node() && session.peer.can(Ability::Ping) {
                session.write(&Frame::Overdue(id));
            }
        }
    }

    /// Of the nodes that see a loss, the one with the lowest id reports it. That one may be dead
    /// too, so the others keep the loss in mind, for whichever takes its place.
    pub fn note_departure(&self, membership: &Membership, session: Option<Arc<Session>>) {
        let Some(gone) = session.filter(|it| it.peer.is_node) else { return };
        let mut unreported = membership.unreported.lock();
        if gone.is_leaving() {
            tracing::info!(node = gone.peer.name, "a node has left");
        } else {
            tracing::warn!(node = gone.peer.name, "a node was lost");
            self.local.meters.peers_lost.increment(1);
            unreported.retain(|(node, at)| node.name != gone.peer.name && at.elapsed() < LOSS_KEPT);
            unreported.push((gone.peer.clone(), Instant::now()));
        }
        if self.is_node() && membership.nodes().all(|node| node.peer.id > membership.me.id) {
            for (node, _) in unreported.drain(..).filter(|(_, at)| at.elapsed() < LOSS_KEPT) {
                let source = format!("node `{}`", node.name);
                let cause = format!("it was lost, as member {:x}", node.id);
                let _ = self.losses.try_send(Loss { source, cause });
            }
        }
    }

    pub fn close(&self) {
        let membership = self.membership.write().take();
        membership.inspect(|membership| membership.close());
    }

    pub async fn store(&self) -> Result<Handle<dyn Store>> {
        self.open(0).await
    }

    pub async fn alerts(self: Arc<Self>) -> Result<Alerts> {
        self.open(1).await.map(Alerts::new)
    }

    async fn open(&self, index: usize) -> Result<Handle<dyn Store>> {
        if let Some(store) = self.own_store(index).await? {
            return Ok(store);
        }
        let node = joined(&self.membership)?.nodes().next().ok_or_else(not_joined)?;
        Proxy::handle(node, Target::Member).call("store", (STORES[index],)).await
    }

    async fn own_store(&self, index: usize) -> Result<Option<Handle<dyn Store>>> {
        let open = || self.local.transport.store(STORES[index]);
        self.stores[index].get_or_try_init(open).await.cloned()
    }
}

/// The task can be aborted between any two notices, and must leave no session behind.
struct Closing<'a>(&'a Joiner, &'a Membership);

impl Drop for Closing<'_> {
    fn drop(&mut self) {
        self.0.close();
        self.1.close();
    }
}

/// What one member asks of another.
#[interface]
trait MemberService {
    async fn code(&self, hash: [u8; 32], offset: usize, most: usize) -> Result<Bytes>;
    async fn store(&self, name: String) -> Result<Handle<dyn Store>>;
    async fn follow(&self, anchor: String) -> Result<Vec<Worker>>;
}

impl MemberService for Weak<Joiner> {
    async fn code(&self, hash: [u8; 32], offset: usize, most: usize) -> Result<Bytes> {
        self.upgrade().ok_or_else(not_joined)?.code.part(&hash, offset, most)
    }

    async fn store(&self, name: String) -> Result<Handle<dyn Store>> {
        let missing = || err!(NotFound, "the node has no such store");
        let index = STORES.iter().position(|&known| known == name).ok_or_else(missing)?;
        self.upgrade().ok_or_else(not_joined)?.own_store(index).await?.ok_or_else(missing)
    }

    async fn follow(&self, anchor: String) -> Result<Vec<Worker>> {
        let joiner = self.upgrade().ok_or_else(not_joined)?;
        joiner.durable.follow(&joined(&joiner.membership)?, &anchor).await
    }
}
