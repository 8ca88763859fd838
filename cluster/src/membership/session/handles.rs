//! Handles between members.
//!
//! A handle that is sent gets a number in its sender's table, until the receiver releases it or
//! dies. One that is passed on to a third member moves to a table that its owner keeps for that
//! one, so it neither goes through the forwarder nor dies with it.

use std::collections::HashMap;
use std::sync::Arc;

use isolatch::gateway::Gateway;
use isolatch::unstable::{Attachment, Method, Object, Payload, RawHandle, Reply, Request, bail};
use isolatch::{Error, Handle, Result};
use parking_lot::Mutex;

use super::Session;
use crate::frame::{Attached, Frame, Target, Values};
use crate::membership::Membership;
use crate::random::random;
use crate::transport::Ability;

/// Objects that one member may hold of another's.
pub const MAX_EXPORTS: usize = 1 << 20;
/// More in one payload would not fit a frame.
const MAX_PER_PAYLOAD: usize = 1 << 18;
/// Set in the numbers of transfers, which their givers choose.
const TRANSFERRED: u64 = 1 << 63;

/// An object of another member's.
pub struct Proxy {
    pub session: Arc<Session>,
    target: Target,
}

impl Proxy {
    pub fn handle(session: Arc<Session>, target: Target) -> Handle {
        Handle::from_object(Arc::new(Self { session, target }))
    }

    pub fn of(handle: &Handle) -> Option<&Self> {
        handle.downcast()
    }
}

impl Object for Proxy {
    fn start(self: Arc<Self>, method: &Method, request: Request) -> Reply {
        match self.session.call(self.target.clone(), method, request) {
            // A call in flight keeps its object alive.
            Reply::Later(reply) => Reply::later(async move { (reply.await, self).0 }),
            ready => ready,
        }
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        if let Target::Object(number) = self.target
            && !self.session.is_closed()
        {
            self.session.write(&Frame::Release(number));
        }
    }
}

/// The objects that one peer holds.
#[derive(Default)]
pub struct Exports(Mutex<Table>);

#[derive(Default)]
struct Table {
    objects: HashMap<u64, Handle>,
    made: u64,
    closed: bool,
}

impl Exports {
    /// Adds an object under a transfer's number, or else under a new one.
    pub fn insert(&self, number: Option<u64>, object: &Handle) -> u64 {
        let object = object.fork();
        let mut table = self.0.lock();
        table.made += 1;
        let number = number.map_or(table.made, |transfer| transfer | TRANSFERRED);
        let _replaced =
            if table.closed { Some(object) } else { table.objects.insert(number, object) };
        drop(table);
        number
    }

    pub fn get(&self, number: u64) -> Result<Handle> {
        let object = self.0.lock().objects.get(&number).cloned();
        object.ok_or_else(|| Error::unreachable("the object has been released", false))
    }

    pub fn release(&self, number: u64) {
        let _object = self.0.lock().objects.remove(&number);
    }

    pub fn close(&self) {
        let _table =
            std::mem::replace(&mut *self.0.lock(), Table { closed: true, ..Table::default() });
    }
}

impl Session {
    /// Also gives the payload's handles, which must not be released before it has been written.
    pub fn lower(
        self: &Arc<Self>,
        Payload { cbor, attachments }: Payload,
    ) -> Result<(Values, Vec<Handle>)> {
        if attachments.len() > MAX_PER_PAYLOAD
            || (!attachments.is_empty() && self.exports.0.lock().objects.len() >= MAX_EXPORTS)
        {
            bail!(Limit, "node `{}` cannot be sent that many handles", self.peer.name);
        }
        let mut handles = Vec::new();
        let attachments = attachments.into_iter().map(|attachment| match attachment {
            Attachment::Bytes(bytes) => Attached::Bytes(bytes.into()),
            Attachment::Handle(handle) => self.lower_handle(handles.push_mut(handle)),
        });
        Ok((Values(cbor.into(), attachments.collect()), handles))
    }

    fn lower_handle(self: &Arc<Self>, handle: &Handle) -> Attached {
        if let Some((owner, token)) = Gateway::permanent_parts(handle) {
            return Attached::Pinned(owner, token);
        }
        if let Some(name) =
            Gateway::durable_name(handle).filter(|_| self.peer.can(Ability::Durable))
        {
            return Attached::Durable(name.clone());
        }
        if let Some(Proxy { session: owner, target: Target::Object(object) }) = Proxy::of(handle) {
            if Arc::ptr_eq(owner, self) {
                return Attached::Yours(*object);
            }
            // Only nodes are sure to know one another.
            let are_nodes = owner.peer.is_node
                && self.peer.is_node
                && owner.membership.ptr_eq(&self.membership);
            if are_nodes
                && !owner.is_closed()
                && let Ok(transfer) = random().map(|number| number | TRANSFERRED)
            {
                owner.write(&Frame::Give { object: *object, to: self.peer.id, transfer });
                return Attached::Theirs { owner: owner.peer.id, transfer };
            }
        }
        Attached::Mine(self.exports.insert(None, handle))
    }

    pub fn lift(
        self: &Arc<Self>,
        membership: &Arc<Membership>,
        Values(cbor, attachments): Values,
    ) -> Result<Payload> {
        let attachments = attachments.into_iter().map(|attached| {
            Ok(Attachment::Handle(match attached {
                Attached::Bytes(bytes) => return Ok(Attachment::Bytes(bytes.into())),
                Attached::Mine(number) => Proxy::handle(self.clone(), Target::Object(number)),
                Attached::Yours(number) => self.exports.get(number)?,
                Attached::Pinned(owner, token) => membership.local.gateway.permanent(owner, token),
                Attached::Durable(name) => membership.local.gateway.durable(name),
                Attached::Theirs { owner, transfer } => {
                    membership.accept(owner, transfer, self.peer.id)
                }
            }))
        });
        // Every attachment is taken before any is refused, so that each is released.
        let attachments: Vec<_> = attachments.collect();
        Ok(Payload {
            cbor: cbor.into(),
            attachments: attachments.into_iter().collect::<Result<_>>()?,
        })
    }
}
