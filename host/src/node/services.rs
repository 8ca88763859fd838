//! Permanent handles and services: objects that are found by a token, or by a name.

use std::sync::Arc;

use isolatch_core::unstable::{Method, Object, RawHandle, Reply, Request};
use isolatch_core::{Error, Handle, Result, Worker};

use super::{NodeState, random};
use crate::instance::Caller;
use crate::workers::{Token, WorkerState, acid};

impl NodeState {
    /// Pins an object of a worker's, or else of the host's, and offers it under `name` if there is one.
    pub(super) fn pin(
        self: &Arc<Self>,
        owner: Option<&WorkerState>,
        object: &Handle,
        name: Option<String>,
    ) -> Result<Handle> {
        let (address, pins, limits) = match owner {
            Some(worker) => (worker.address, &worker.pins, worker.isolate.limits()),
            None => (self.address, &self.pins, &self.limits),
        };
        let token = random()?;
        let (pin, permanent) = match Permanent::of(object) {
            Some(_) => (None, object.clone()),
            // The pin must count as a reference of its own, and must not keep the host alive.
            None => (Some((token, object.fork())), Permanent::handle(self, address, token)),
        };
        let service = name.map(|name| (name, permanent.clone()));
        pins.insert(address, limits.handles, pin, service).map(|()| permanent)
    }
}

/// What a permanent handle refers to. It holds nothing, and finds its object at each call.
pub struct Permanent {
    node: Arc<NodeState>,
    pub owner: Worker,
    pub token: Token,
}

impl Permanent {
    pub fn handle(node: &Arc<NodeState>, owner: Worker, token: Token) -> Handle {
        Handle::from_object(Arc::new(Self { node: node.clone(), owner, token }))
    }

    pub fn of(handle: &Handle) -> Option<&Self> {
        handle.downcast()
    }

    fn find(&self) -> Result<Handle> {
        let Self { node, owner, token } = self;
        let found = if *owner == node.address {
            node.pins.object(token)
        } else if node.is_remote(*owner) {
            let gone = || Error::unreachable(format!("the host of worker {owner} is gone"), false);
            return node.ask_peers(|peers| peers.pinned(*owner, *token)).ok_or_else(gone);
        } else {
            let worker = node.living(*owner)?;
            let is_acid = worker.acid.get() == Some(token);
            if is_acid { Some(acid::handle(worker)) } else { worker.pins.object(token) }
        };
        found.ok_or_else(|| Error::unreachable(format!("{owner} has no such object"), false))
    }
}

impl Object for Permanent {
    fn start(self: Arc<Self>, method: &Method, request: Request) -> Reply {
        match self.find() {
            Ok(target) => target.start(method, request),
            // Anybody can make up such a handle, so a guest must not learn from one what became of whom.
            Err(_) if Caller::guest(&request.context).is_some() => {
                let message = format!("{} has ended, or has no such object", self.owner);
                Error::unreachable(message, false).into()
            }
            Err(error) => error.into(),
        }
    }
}
