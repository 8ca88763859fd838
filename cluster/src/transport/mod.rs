//! How hosts find and reach one another.

#[cfg(feature = "nats")]
pub(crate) mod nats;
mod revisions;
#[cfg(feature = "unix")]
pub(crate) mod unix;

use std::sync::Arc;
use std::time::SystemTime;

use futures::future::BoxFuture;
use futures::stream::BoxStream;
use isolatch::node::Store;
use isolatch::{Bytes, Handle, Result, Worker};
use serde::{Deserialize, Serialize};

#[doc(hidden)]
pub use self::revisions::RevisionStore;

/// That of the packets and frames. Members of two versions do not talk to each other.
pub(crate) const VERSION: u8 = 1;

/// The largest packet that a transport is asked to send.
pub const MAX_PACKET: usize = 256 << 10;

/// Carries packets between members, and says who is one.
///
/// It need not be reliable: the cluster orders packets, sends them again, and drops repeats. What
/// it must get right is death. Once any member has been told that another has left, that one never
/// returns under its id, and its own notices end.
pub trait Transport: Send + Sync + 'static {
    /// Becomes a member, for as long as the stream is polled. The stream starts with the nodes that
    /// are there, and then [`Ready`](Notice::Ready).
    ///
    /// If a node of that name is there, `replace` says whether it is declared dead or this fails.
    fn join(
        &self,
        member: Member,
        replace: bool,
    ) -> BoxFuture<'_, Result<BoxStream<'static, Notice>>>;

    /// Sends a packet, or loses it. It may wait for room.
    fn send(&self, from: u64, to: u64, packet: Bytes) -> BoxFuture<'_, ()>;

    /// Declares a member dead.
    fn forget<'a>(&'a self, member: &'a Member) -> BoxFuture<'a, Result<()>>;

    /// The cluster's store of this name, or `None` if it must be asked of a node.
    fn store<'a>(&'a self, name: &'static str) -> BoxFuture<'a, Result<Option<Handle<dyn Store>>>>;

    /// The most bytes that a packet may have just now. None has more than [`MAX_PACKET`].
    fn max_packet(&self) -> usize {
        MAX_PACKET
    }

    /// Whether packets can leave just now, as far as the transport knows.
    fn is_connected(&self) -> bool {
        true
    }

    /// Where the cluster keeps its durable workers. With `None`, its one node keeps them.
    #[doc(hidden)]
    fn revision_store(&self) -> Option<Arc<dyn RevisionStore>> {
        None
    }
}

impl<T: Transport + ?Sized> Transport for Box<T> {
    fn join(
        &self,
        member: Member,
        replace: bool,
    ) -> BoxFuture<'_, Result<BoxStream<'static, Notice>>> {
        T::join(self, member, replace)
    }

    fn send(&self, from: u64, to: u64, packet: Bytes) -> BoxFuture<'_, ()> {
        T::send(self, from, to, packet)
    }

    fn forget<'a>(&'a self, member: &'a Member) -> BoxFuture<'a, Result<()>> {
        T::forget(self, member)
    }

    fn store<'a>(&'a self, name: &'static str) -> BoxFuture<'a, Result<Option<Handle<dyn Store>>>> {
        T::store(self, name)
    }

    fn max_packet(&self) -> usize {
        T::max_packet(self)
    }

    fn is_connected(&self) -> bool {
        T::is_connected(self)
    }

    fn revision_store(&self) -> Option<Arc<dyn RevisionStore>> {
        T::revision_store(self)
    }
}

/// A host, for as long as it is in a cluster. A transport passes it on whole, in any serde format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    /// Random, and new each time that it joins.
    pub id: u64,
    /// Its `node.name`.
    pub name: String,
    /// Whether it is a node, which all members must hear of. Otherwise it is a client, of which
    /// only those need hear that it sends to.
    pub is_node: bool,
    pub(crate) address: Worker,
    pub(crate) slots: u32,
    pub(crate) payload_limit: u64,
    /// That of its packets.
    pub(crate) version: u8,
    /// Names and not [`Ability`]s, since a later release may announce more.
    #[serde(default)]
    pub(crate) abilities: Vec<String>,
}

/// What a member can do that one of the first release cannot.
#[derive(Clone, Copy)]
pub(crate) enum Ability {
    /// It knows the frames `Ping` and `Overdue`.
    Ping,
    /// It knows `Declined`.
    Decline,
    /// It knows `List`, `Listed` and `Watch`, and neither sends nor expects anchors unasked.
    Watch,
    /// It follows a change of the grace period.
    Settings,
    /// It knows durable workers, as targets and as handles, and keeps workers under an anchor.
    Durable,
}

impl Ability {
    pub const ALL: [Self; 5] =
        [Self::Ping, Self::Decline, Self::Watch, Self::Settings, Self::Durable];

    pub fn name(self) -> &'static str {
        match self {
            Self::Ping => "ping",
            Self::Decline => "decline",
            Self::Watch => "watch",
            Self::Settings => "settings",
            Self::Durable => "durable",
        }
    }
}

impl Member {
    pub(crate) fn is_understood(&self) -> bool {
        self.version == VERSION
    }

    /// Whether it is to be asked for the anchors under a path. Those of `/host/NAME` are one node's.
    pub(crate) fn may_have_anchors(&self, root: &str) -> bool {
        let node = root.strip_prefix("/host/");
        self.is_node && self.is_understood() && node.is_none_or(|name| name == self.name)
    }

    pub(crate) fn can(&self, ability: Ability) -> bool {
        self.abilities.iter().any(|name| name == ability.name())
    }
}

/// What a transport tells its member.
#[derive(Debug)]
#[non_exhaustive]
pub enum Notice {
    /// There is such a member. This comes before any packet from it.
    Joined(Member),
    /// Every node that was there at the start has been named.
    Ready,
    /// The member of this id is dead for good.
    Left(u64),
    /// The member of this id sent this.
    Packet(u64, Bytes),
    /// The member of this id is late in showing that it is alive.
    Overdue(u64),
    /// The store was lost, and an empty one was made at this time, which all members are told alike.
    StoreLost(SystemTime),
}

#[cfg(any(feature = "nats", feature = "unix"))]
const NOTICES_QUEUED: usize = 64;

/// The notices of a task, which runs until they are dropped. They end when it does.
#[cfg(feature = "unix")]
fn notices<F: Future<Output = ()> + Send + 'static>(
    task: impl FnOnce(tokio::sync::mpsc::Sender<Notice>) -> F,
) -> BoxStream<'static, Notice> {
    let (sender, mut receiver) = tokio::sync::mpsc::channel(NOTICES_QUEUED);
    let task = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(task(sender)));
    Box::pin(futures::stream::poll_fn(move |cx| {
        let _running = &task;
        receiver.poll_recv(cx)
    }))
}
