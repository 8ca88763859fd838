//! Handles that one member passes on to another, whose object is a third's.
//!
//! The giver tells the owner with a `Give`, and the taker with a `Claim`. Either may arrive first.

use std::collections::HashMap;
use std::sync::Arc;

use isolatch::unstable::RawHandle;
use isolatch::{Error, Handle, Result};
use parking_lot::Mutex;

use super::Membership;
use super::pending::PendingObject;
use super::session::{MAX_EXPORTS, Proxy, Session};
use crate::frame::{Frame, Target};

/// Transfers of which the owner has heard only one half, by their numbers, each with its giver and taker.
#[derive(Default)]
pub struct Transfers(Mutex<HashMap<u64, ([u64; 2], Half)>>);

enum Half {
    Given(Result<Handle>),
    Claimed(Arc<PendingObject>),
}

fn never_given() -> Error {
    Error::unreachable(
        "the node that passed this handle on was lost before its owner heard of that",
        false,
    )
}

impl Transfers {
    /// Gives the other half if that is there, and otherwise keeps this one.
    fn pair(&self, transfer: u64, parties: [u64; 2], half: Half) -> Option<(Half, Half)> {
        let mut halves = self.0.lock();
        match halves.remove(&transfer) {
            Some((_, other)) => Some((half, other)),
            None if halves.len() >= MAX_EXPORTS => Some((half, Half::Given(Err(never_given())))),
            None => halves.insert(transfer, (parties, half)).and(None),
        }
    }

    /// Drops the halves that a dead member was party to.
    pub fn forget(&self, member: u64) {
        let halves: Vec<_> =
            self.0.lock().extract_if(|_, (parties, _)| parties.contains(&member)).collect();
        for (_, (_, half)) in halves {
            if let Half::Claimed(pending) = half {
                pending.resolve(Err(never_given()));
            }
        }
    }
}

impl Membership {
    /// As the taker of a transfer.
    pub fn accept(self: &Arc<Self>, owner: u64, transfer: u64, from: u64) -> Handle {
        let claim = move |owner: Arc<Session>| {
            owner.write(&Frame::Claim { transfer, from });
            Proxy::handle(owner, Target::Object(transfer))
        };
        if let Some(owner) = self.session(owner) {
            return claim(owner);
        }
        // News of the owner may be on its way.
        let (pending, arrival) = (Arc::new(PendingObject::default()), self.arrival(owner));
        let handle = Handle::from_object(pending.clone());
        tokio::spawn(async move {
            pending.resolve(
                arrival
                    .await
                    .map(claim)
                    .ok_or_else(|| Error::unreachable("the object's node is gone", false)),
            );
        });
        handle
    }

    /// As its owner.
    pub fn give(&self, giver: &Session, object: u64, to: u64, transfer: u64) {
        if !self.is_dead(to)
            && let Some((Half::Given(object), Half::Claimed(pending))) = self.transfers.pair(
                transfer,
                [giver.peer.id, to],
                Half::Given(giver.exports.get(object)),
            )
        {
            pending.resolve(object.clone());
            if let Some((taker, object)) = self
                .session(to)
                .zip(object.ok())
                .filter(|(taker, _)| taker.exports.get(transfer).is_ok())
            {
                taker.exports.insert(Some(transfer), &object);
            }
        }
    }

    pub fn claim(&self, taker: &Session, transfer: u64, from: u64) {
        let pending = Arc::new(PendingObject::default());
        taker.exports.insert(Some(transfer), &Handle::from_object(pending.clone()));
        match self.transfers.pair(transfer, [from, taker.peer.id], Half::Claimed(pending.clone())) {
            Some((_, Half::Given(Ok(object)))) => _ = taker.exports.insert(Some(transfer), &object),
            Some(_) => pending.resolve(Err(never_given())),
            None if self.is_dead(from) => self.transfers.forget(from),
            None => {}
        }
    }
}
