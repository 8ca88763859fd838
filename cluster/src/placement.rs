//! A guest that runs on a node which is chosen at each call.

use std::borrow::Cow;
use std::sync::{Arc, Weak};
use std::time::Duration;

use isolatch::gateway::Gateway;
use isolatch::unstable::{Method, Object, RawHandle, Reply, Request, SPAWN};
use isolatch::{Error, Handle, Result};

use crate::frame::Target;
use crate::membership::{Current, Membership, Session, not_joined};
use crate::pipe::Load;

/// A node's calls are known from its latest packet. After this long it is taken to have none, and
/// so is tried, which brings fresh news.
const FRESH: Duration = Duration::from_secs(2);

pub struct Placed {
    pub membership: Weak<Current>,
    pub guest: Handle,
    /// A node's name, or `None` for any.
    pub node: Option<String>,
}

impl Placed {
    /// Gives `None` for this host.
    fn choose(&self, membership: &Membership, is_spawn: bool) -> Result<Option<Arc<Session>>> {
        let me = &membership.me;
        if let Some(name) = &self.node {
            if me.is_node && me.name == *name {
                return Ok(None);
            }
            let node = membership.nodes().find(|node| node.peer.name == *name);
            return node
                .map(Some)
                .ok_or_else(|| Error::unreachable(format!("there is no node `{name}`"), false));
        }
        // A call goes where the pool is emptiest, and a spawn where the workers are fewest.
        let score = |Load { calls, workers }, open: usize, slots: u32| {
            let busy = (u64::from(calls).max(open as u64) << 16) / u64::from(slots.max(1));
            if is_spawn { (u64::from(workers) + open as u64, busy) } else { (busy, workers.into()) }
        };
        let here =
            me.is_node.then(|| (score(Membership::load(&membership.gateway), 0, me.slots), None));
        let elsewhere = membership.nodes().map(|node| {
            let load = node.load.lock().map(|(load, at)| {
                if at.elapsed() < FRESH { load } else { Load { calls: 0, ..load } }
            });
            (score(load.unwrap_or_default(), node.open_calls(), node.peer.slots), Some(node))
        });
        let best = here.into_iter().chain(elsewhere).min_by_key(|(score, _)| *score);
        best.map(|(_, node)| node)
            .ok_or_else(|| Error::unreachable("the cluster has no node", false))
    }

    fn send(&self, method: &Method, request: Request) -> Result<Reply> {
        let membership = self.membership.upgrade().and_then(|current| current.read().clone());
        let membership = membership.ok_or_else(not_joined)?;
        let Some(node) = self.choose(&membership, method.name == SPAWN)? else {
            return Ok(self.guest.start(method, request));
        };
        let wasm = Gateway::code_of(&self.guest).expect("the handle is a guest's");
        membership.code.offer(&wasm);
        let reply = node.call(
            Target::Code { name: wasm.name.to_string(), hash: wasm.hash },
            method,
            request,
        );
        Ok(Reply::later(async move { (reply.outcome().await, wasm).0 }))
    }
}

impl Object for Placed {
    fn start(self: Arc<Self>, method: &Method, request: Request) -> Reply {
        self.send(method, request).unwrap_or_else(Reply::from)
    }

    fn title(&self, method: &str, request: &Request) -> Cow<'static, str> {
        self.guest.object().title(method, request)
    }

    fn locate(&self, error: Error, method: &str) -> Error {
        self.guest.object().locate(error, method)
    }
}
