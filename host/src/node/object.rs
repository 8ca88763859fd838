//! The object behind a [`Node`](isolatch_core::Node): decodes each request, checks it, and does it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use isolatch_core::node::{DurableClass, Exit, Status};
use isolatch_core::unstable::durable::Name;
use isolatch_core::unstable::{
    Context, Method, Object, Payload, RawError, RawHandle, Reader, Reply, Request, new,
};
use isolatch_core::{Error, ErrorKind, Handle, Result, Worker, bail, err};
use serde::Serialize;
use tokio_util::task::AbortOnDropHandle;

use super::authority::Authority;
use super::channel::{self, Allowance};
use super::guest::{GuestState, while_loaded};
use super::path::parse;
use super::services::Permanent;
use super::{NodeState, export, random, remote};
use crate::durable::GuestWorkers;
use crate::instance::{Caller, Credentials};
use crate::workers::{Entry, Owner, Reference, WorkerState, acid, gone};

pub struct NodeObject {
    pub node: Arc<NodeState>,
    /// The guest whose authority it has, or `None` for the embedder.
    pub holder: Option<Arc<GuestState>>,
}

/// One request to it.
struct Operation<'a> {
    node: &'a Arc<NodeState>,
    holder: Option<&'a GuestState>,
    authority: Authority,
    context: Context,
}

type Redact = fn(Exit) -> Exit;

fn now(value: impl Serialize) -> Result<Reply> {
    Ok(Reply::Ready(Payload::of(value)))
}

fn later<T: Serialize>(value: impl Future<Output = Result<T>> + Send + 'static) -> Result<Reply> {
    Ok(Reply::later(async move { Payload::of(value.await?) }))
}

impl Object for NodeObject {
    fn start(self: Arc<Self>, method: &Method, request: Request) -> Reply {
        let Request { arguments, limits, context, .. } = request;
        let (node, holder) = (&self.node, self.holder.as_deref());
        let guest = holder.map(|holder| holder.credentials.clone());
        let authority = Authority { guest, isolate: Caller::isolate(&context).cloned() };
        let reply = Operation { node, holder, authority, context }.route(&method.name, arguments);
        let (reply, timeout) = match (reply.unwrap_or_else(Reply::from), limits.timeout) {
            (Reply::Later(reply), Some(timeout)) => (reply, timeout),
            (reply, _) => return reply,
        };
        // The caller may have any runtime, or none.
        let timer = node.registry.runtime.spawn(async move { tokio::time::sleep(timeout).await });
        let timer = AbortOnDropHandle::new(timer);
        Reply::later(async move {
            let late = || format!("the call ran past its timeout of {timeout:?}");
            tokio::select! {
                biased;
                outcome = reply => outcome,
                _ = timer => Err(Error::new(ErrorKind::Timeout, late())),
            }
        })
    }
}

impl Operation<'_> {
    /// Sends a request about another host's worker there, with the authority that it was made with.
    fn route(self, method: &str, arguments: Payload) -> Result<Reply> {
        let is_addressed = matches!(method, "dial" | "kill" | "wait" | "status" | "remains");
        let address = is_addressed.then(|| arguments.first()).flatten();
        let Some(node) = address.and_then(|address| self.node.remote_node(address)) else {
            return self.dispatch(method, Reader::new(arguments));
        };
        let arguments = arguments.after(method)?.after(self.authority.guest);
        remote::forward(&node, "visit", arguments, self.context)
    }

    fn dispatch(self, method: &str, mut reader: Reader) -> Result<Reply> {
        macro_rules! read {
            ($name:ident: $ty:ty) => {
                reader.argument::<$ty>(stringify!($name), stringify!($ty))?
            };
        }

        let (node, authority) = (self.node, &self.authority);
        let is_embedders = authority.guest.is_none();
        match method {
            "address" => now(self.caller()?.map_or(node.address, |worker| worker.address)),
            "host_address" => now(node.address),
            "guest" => now(self.guest(&read!(name: String))?),
            "durable_class" => {
                now(self.durable_class(&read!(guest: String), read!(class: String))?)
            }
            "listen" => {
                let (name, object) = (read!(name: String), read!(object: Handle));
                now(node.pin(self.caller()?.as_deref(), &object, Some(name)).map(drop)?)
            }
            "dial" => now(self.dial(read!(address: Worker), &read!(name: String))?),
            "permanent" => {
                let object = read!(object: Handle);
                match node.ask_peers(|peers| peers.home(&object)).filter(|_| is_embedders) {
                    Some(home) => {
                        remote::forward(&home, "permanent", Payload::of(object), self.context)
                    }
                    None => now(self.permanent(object)?),
                }
            }
            // These two are for other hosts. The first is a request that `route` sent on.
            "visit" if is_embedders => {
                let guest = read!(guest: Option<Arc<Credentials>>);
                let method = Some(read!(method: String)).filter(|method| method != "visit");
                let authority = Authority { guest, ..self.authority };
                Self { authority, ..self }.dispatch(&method.unwrap_or_default(), reader)
            }
            "retire" if is_embedders => {
                later(node.retire(read!(address: Worker), read!(grace: Duration)).map(Ok))
            }
            "export" => {
                let worker = authority.isolate.as_ref().and_then(|it| it.address.get().copied());
                let origin = new::origin(node.name.lock().clone(), worker.unwrap_or(node.address));
                Ok(export::export(reader.rest(), origin))
            }
            "import" => export::import(&read!(bytes: Bytes), node, !is_embedders),
            "anchor" => now(self.anchor(&read!(path: String))?),
            "list" => self.list(read!(path: String), read!(recursive: bool)),
            "watch" => {
                let (path, since) = (read!(path: String), read!(since: u64));
                let (node, authority) = (node.clone(), self.authority);
                later(async move { node.anchors.watch(&path, since, &authority).await })
            }
            "channel" => {
                let own = self.holder.map(|holder| holder.channels.clone());
                let allowance = own.unwrap_or_else(|| Allowance::new(&node.limits));
                now(channel::open(read!(capacity: usize), allowance, &node.registry.runtime)?)
            }
            "kill" => {
                let worker = self.find(read!(address: Worker), Authority::may_manage)?.worker();
                worker.iter().for_each(|worker| worker.signal(|signals| signals.kill = true));
                later(async move {
                    ended(worker).await;
                    Ok(())
                })
            }
            "wait" => {
                let (worker, redact) = self.follow(read!(address: Worker))?;
                later(async move { Ok(redact(ended(worker).await)) })
            }
            "status" => {
                let (worker, redact) = self.follow(read!(address: Worker))?;
                now(worker.map_err(redact).map_or_else(Status::Ended, |_| Status::Running))
            }
            "remains" => match self.find(read!(address: Worker), Authority::may_manage)? {
                Entry::Dead(ended) => now(&ended.remains),
                _ => now(None::<()>),
            },
            #[cfg(feature = "http")]
            "fetch" if let Some(isolate) = &authority.isolate => {
                let (method, url) = (read!(method: String), read!(url: String));
                let (headers, body) = (read!(headers: Vec<(String, String)>), read!(body: Bytes));
                later(crate::wasi::fetch(isolate.wasi.clone(), (method, url, headers, body)))
            }
            #[cfg(not(feature = "http"))]
            "fetch" => Err(err!(Denied, "HTTP needs `grants.http`, and the cargo feature `http`")),
            _ => Err(err!(NotFound, "a node has no method `{method:.80}`")),
        }
    }

    /// The calling isolate as a worker, or `None` for the embedder.
    fn caller(&self) -> Result<Option<Arc<WorkerState>>> {
        if let Some(isolate) = &self.authority.isolate
            && let Some(guest) =
                GuestState::of(isolate).filter(|it| Arc::ptr_eq(&it.node, self.node))
        {
            return guest.worker(isolate).map(Some);
        }
        if self.authority.guest.is_none() && Caller::guest(&self.context).is_none() {
            return Ok(None);
        }
        Err(err!(Denied, "a node knows only its own host and isolates as callers"))
    }

    fn find(
        &self,
        address: Worker,
        may: fn(&Authority, Worker, &Owner) -> Result<()>,
    ) -> Result<Entry> {
        let entry = self.node.registry.find(address);
        entry.owner().map_or(Ok(()), |owner| may(&self.authority, address, owner)).map(|()| entry)
    }

    /// A worker, and how much of its end the caller may be told.
    fn follow(&self, address: Worker) -> Result<(Result<Arc<WorkerState>, Exit>, Redact)> {
        let entry = self.find(address, Authority::may_reach)?;
        let manages =
            entry.owner().is_some_and(|owner| self.authority.may_manage(address, owner).is_ok());
        Ok((entry.worker(), if manages { std::convert::identity } else { cause_only }))
    }

    fn guest(&self, name: &str) -> Result<Handle> {
        if let Some(own) = self.holder.filter(|holder| *holder.credentials.name == *name) {
            return Ok(while_loaded(own.object.clone()));
        }
        self.authority.may_use_guest(name)?;
        let guest = self.node.guest(name);
        guest.map(while_loaded).ok_or_else(|| err!(NotFound, "no guest `{name:.80}` is loaded"))
    }

    fn durable_class(&self, guest: &str, class: String) -> Result<DurableClass> {
        if self.holder.is_some_and(|holder| *holder.credentials.name == *guest) {
            return Ok(new::durable_class(self.guest(guest)?, class));
        }
        self.authority.may_use_guest(guest)?;
        Name::new(guest, &class, "")?;
        let workers = GuestWorkers::named(&self.node.durables, guest);
        Ok(new::durable_class(Handle::from_object(Arc::new(workers)), class))
    }

    fn dial(&self, address: Worker, name: &str) -> Result<Handle> {
        if address == self.node.address {
            self.authority.may_dial_host(name)?;
            return self.node.pins.service(name);
        }
        let may = if name == acid::NAME { Authority::may_manage } else { Authority::may_reach };
        let worker =
            self.find(address, may)?.worker().map_err(|exit| gone(address, &exit, false))?;
        if name != acid::NAME {
            return worker.pins.service(name);
        }
        let fresh = random()?;
        Ok(Permanent::handle(self.node, address, *worker.acid.get_or_init(|| fresh)))
    }

    fn permanent(&self, object: Handle) -> Result<Handle> {
        if Permanent::of(&object).is_some() {
            return Ok(object);
        }
        let owner = Reference::owner(&object);
        let callers = owner.zip(self.authority.isolate.as_ref());
        let is_own = callers.is_some_and(|(owner, caller)| Arc::ptr_eq(&owner.isolate, caller));
        if self.authority.guest.is_some() && !is_own {
            bail!(Denied, "a guest can make only its own objects permanent");
        }
        // The owner may be on another host of this process.
        let home = owner.and_then(|owner| GuestState::of(&owner.isolate));
        home.map_or(self.node, |guest| &guest.node).pin(owner.map(|owner| &**owner), &object, None)
    }

    fn list(self, path: String, recursive: bool) -> Result<Reply> {
        let (node, authority) = (self.node.clone(), self.authority);
        let Some(fetched) = node.fetch_anchors(parse(&path)?) else {
            return now(node.anchors.list(&path, recursive, &authority)?);
        };
        later(async move {
            let unanswered = fetched.await;
            let mut listing = node.anchors.list(&path, recursive, &authority)?;
            listing.unanswered = unanswered;
            Ok(listing)
        })
    }

    fn anchor(&self, path: &str) -> Result<()> {
        self.authority.may_anchor(path)?;
        let worker = self
            .caller()?
            .ok_or_else(|| err!(Invalid, "only a worker has anchors: give them to `spawn`"))?;
        self.node.anchors.add(&worker, path)
    }
}

async fn ended(worker: Result<Arc<WorkerState>, Exit>) -> Exit {
    match worker {
        Ok(worker) => worker.ended().await,
        Err(exit) => exit,
    }
}

/// Reading a worker's output and stack is inspecting it, whether it is alive or dead.
fn cause_only(mut exit: Exit) -> Exit {
    if let Exit::Failed(error) = &mut exit {
        let details = error.details();
        (details.output, details.backtrace) = Default::default();
    }
    exit
}
