//! Which node is to have a durable worker. Each member works that out alone, from the nodes that it knows.
//!
//! A node that comes or goes so moves only its own share. Members that disagree for a moment only
//! make a worker move twice, since it is its claim that says where it is awake.

use std::sync::Arc;

use isolatch::unstable::durable::Name;

use crate::membership::{Membership, Session};
use crate::transport::Ability;

/// A number that is the same for a worker on every member, and in every release.
pub fn place_of(Name { guest, class, key }: &Name) -> u64 {
    hash(&[guest.as_bytes(), &[0xff], class.as_bytes(), &[0xff], key.as_bytes()])
}

fn hash(parts: &[&[u8]]) -> u64 {
    let (mut hasher, mut number) = (blake3::Hasher::new(), [0; 8]);
    parts.iter().for_each(|part| _ = hasher.update(part));
    hasher.finalize_xof().fill(&mut number);
    u64::from_le_bytes(number)
}

/// A node that takes durable workers. `None` is this host.
pub type Home = Option<Arc<Session>>;

impl Membership {
    /// Those that are in service, each with its id.
    pub fn homes(&self) -> impl Iterator<Item = (u64, Home)> + use<> {
        let others = self.nodes().filter(|node| node.peer.can(Ability::Durable));
        let here = (self.me.is_node && !self.local.is_draining()).then_some((self.me.id, None));
        others.map(|node| (node.peer.id, Some(node))).chain(here)
    }

    /// The one for a place. A node that drains is the home of all, if there is no other.
    pub fn home(&self, place: u64) -> Option<(u64, Home)> {
        let best =
            self.homes().max_by_key(|(id, _)| hash(&[&place.to_le_bytes(), &id.to_le_bytes()]));
        best.or_else(|| self.me.is_node.then_some((self.me.id, None)))
    }
}
