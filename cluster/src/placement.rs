//! A guest that runs on a node which is chosen at each call.

use std::borrow::Cow;
use std::sync::{Arc, Weak};
use std::time::Duration;

use isolatch::gateway::Gateway;
use isolatch::unstable::text::listing;
use isolatch::unstable::{Attachment, Method, Object, RawHandle, Reply, Request, SPAWN, err};
use isolatch::{Error, Handle, Result};

use crate::frame::Target;
use crate::membership::{Current, Membership, Proxy, Session, not_joined};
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

    /// A call that could go anywhere goes where its resources are, which with `Some(None)` is here.
    fn home_of_resources(
        &self,
        method: &Method,
        request: &Request,
    ) -> Option<Option<Arc<Session>>> {
        let mut homes =
            request.arguments.attachments.iter().filter_map(|attachment| match attachment {
                Attachment::Handle(handle) if Gateway::is_object_of(&self.guest, handle) => {
                    Some(None)
                }
                Attachment::Handle(handle) => Some(Some(Proxy::of(handle)?.session.clone())),
                Attachment::Bytes(_) => None,
            });
        let home = homes.find(|home| home.as_ref().is_none_or(|it| it.peer.is_node))?;
        (self.node.is_none() && Gateway::takes_resources(&self.guest, &method.name)).then_some(home)
    }

    fn send(&self, method: &Method, request: Request) -> Result<Reply> {
        let membership = self.membership.upgrade().and_then(|current| current.read().clone());
        let membership = membership.ok_or_else(not_joined)?;
        let bindings = Gateway::bindings_of(&self.guest);
        let node = match self.home_of_resources(method, &request) {
            Some(home) => home,
            None if self.node.is_none() && membership.me.is_node && !bindings.is_empty() => None,
            None => self.choose(&membership, method.name == SPAWN)?,
        };
        let Some(node) = node else { return Ok(self.guest.start(method, request)) };
        if !bindings.is_empty() {
            let error = err!(
                Load,
                "the guest cannot run on node `{}`, since its imports are bound here ({}): load it \
                 on that node with its bindings, and here with `grants.trap_missing_imports`",
                node.peer.name,
                listing(&bindings)
            );
            return Err(self.locate(error, &method.name));
        }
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
