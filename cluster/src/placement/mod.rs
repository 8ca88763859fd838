//! A guest that runs on a node which is chosen at each call.

mod choice;

use std::borrow::Cow;
use std::sync::{Arc, Weak};

use isolatch::gateway::{Gateway, ShutDown};
use isolatch::unstable::events::Audience;
use isolatch::unstable::text::listing;
use isolatch::unstable::{
    Attachment, Method, Object, Payload, RawHandle, Reply, Request, SPAWN, err,
};
use isolatch::{Error, ErrorKind, Handle, Result};

use self::choice::Choice;
use crate::frame::Target;
use crate::membership::{Answer, Current, Proxy, Session, joined, not_joined};
use crate::transport::Ability;

pub struct Placed {
    pub membership: Weak<Current>,
    /// Whether this host is a node, and so can run the guest itself.
    pub is_node: bool,
    pub guest: Handle,
    /// A node's name, or `None` for any.
    pub node: Option<String>,
}

impl Placed {
    fn place(self: Arc<Self>, method: &Method, request: Request) -> Result<Reply> {
        let node = match &self.node {
            Some(name) => self.named(name)?,
            None => match self.home_of_resources(method, &request) {
                Some(home) => home,
                None if self.is_node && !Gateway::bindings_of(&self.guest).is_empty() => None,
                None => return Ok(Reply::later(self.anywhere(method.clone(), request))),
            },
        };
        let Some(node) = node else { return Ok(self.guest.start(method, request)) };
        let answer = self.send(&node, method, request)?;
        Ok(Reply::later(async { answer.await? }))
    }

    /// Gives `None` for this host.
    fn named(&self, name: &str) -> Result<Option<Arc<Session>>> {
        let membership = joined(&*self.membership.upgrade().ok_or_else(not_joined)?)?;
        if self.is_node && membership.me.name == name {
            return Ok(None);
        }
        let node = membership.nodes().find(|node| node.peer.name == name);
        node.map(Some)
            .ok_or_else(|| Error::unreachable(format!("there is no node `{name}`"), false))
    }

    /// Tries one node after another, until the call may have begun on one.
    async fn anywhere(self: Arc<Self>, method: Method, request: Request) -> Result<Payload> {
        let (is_spawn, has_deadline) = (method.name == SPAWN, request.context.has_deadline);
        let mut choice =
            Choice { membership: &self.membership, is_spawn, has_deadline, tried: Vec::new() };
        loop {
            let Some(node) = choice.next().await? else {
                let audience = request.context.audience.clone();
                let start = || self.guest.start(&method, request);
                return Audience::over(audience.as_ref(), start).outcome().await;
            };
            match async { self.send(&node, &method, request.clone())?.await }.await {
                Ok(Err(error)) if is_refusal_of_first_release(&node, &error) => {}
                Ok(outcome) => return outcome,
                Err(error) if error.may_have_run() => return Err(error),
                Err(_) => {}
            }
            node.meters.calls_placed_again.increment(1);
            choice.tried.push(node.peer.id);
        }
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
        Gateway::takes_resources(&self.guest, &method.name).then_some(home)
    }

    fn send(
        &self,
        node: &Arc<Session>,
        method: &Method,
        request: Request,
    ) -> Result<impl Future<Output = Answer> + use<>> {
        let bindings = Gateway::bindings_of(&self.guest);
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
        node.membership.upgrade().inspect(|membership| membership.code.offer(&wasm));
        let target = Target::Code { name: wasm.name.to_string(), hash: wasm.hash };
        let answer = node.send_call(target, method, request)?;
        Ok(async move { (answer.await, wasm).0 })
    }
}

/// Such a node cannot decline a call, so while it drains, its host's own words must do.
fn is_refusal_of_first_release(node: &Session, error: &Error) -> bool {
    !node.peer.can(Ability::Decline)
        && node.is_leaving()
        && (error.kind(), error.path().len()) == (ErrorKind::Cancelled, 1)
        && error.message() == ShutDown.to_string()
}

impl Object for Placed {
    fn start(self: Arc<Self>, method: &Method, request: Request) -> Reply {
        self.place(method, request).unwrap_or_else(Reply::from)
    }

    fn title(&self, method: &str, request: &Request) -> Cow<'static, str> {
        self.guest.object().title(method, request)
    }

    fn locate(&self, error: Error, method: &str) -> Error {
        self.guest.object().locate(error, method)
    }

    /// The cluster chooses where those wake.
    fn durable(&self, class: &str, key: &str) -> Option<Handle> {
        self.guest.object().durable(class, key)
    }
}
