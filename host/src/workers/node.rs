//! The object behind a [`Node`](isolatch_core::Node): decodes each request, checks it, and does it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use isolatch_core::__private::{Method, Object, Payload, Reader, Reply, Request};
use isolatch_core::node::{Exit, Origin, Status};
use isolatch_core::{Error, ErrorKind, Handle, Result, Worker};
use serde::Serialize;

use super::authority::{Authority, Owner, Pass};
use super::channel::{self, Allowance};
use super::reference::Reference;
use super::registry::Entry;
use super::resident::{Resident, gone};
use super::services::{Keeper, Permanent};
use super::tenant::while_loaded;
use super::{Tenant, Workers, abroad, acid, export, random};
use crate::sandbox::{self, Link};

pub struct NodeObject {
    workers: Arc<Workers>,
    authority: Authority,
    /// The guest of this host whose node it is.
    tenant: Option<Arc<Tenant>>,
}

type Tell = fn(Exit) -> Exit;

fn now(value: impl Serialize) -> Result<Reply> {
    Ok(Reply::Ready(Payload::of(value)))
}

fn later<T: Serialize>(value: impl Future<Output = Result<T>> + Send + 'static) -> Result<Reply> {
    Ok(Reply::later(async move { Payload::of(value.await?) }))
}

impl Object for NodeObject {
    fn start(
        self: Arc<Self>,
        method: &Method,
        Request { arguments, limits, .. }: Request,
    ) -> Reply {
        let reply = self.route(&method.name, arguments).unwrap_or_else(Reply::from);
        match (reply, limits.timeout) {
            (Reply::Later(reply), Some(timeout)) => self.within(timeout, reply),
            (reply, _) => reply,
        }
    }
}

impl NodeObject {
    pub fn new(workers: Arc<Workers>, tenant: Option<Arc<Tenant>>) -> Self {
        let authority =
            tenant.as_ref().map_or(Authority::Host, |tenant| Authority::Guest(tenant.pass.clone()));
        Self { workers, authority, tenant }
    }

    /// Sends a request about another host's worker there, with the authority that it was made with.
    fn route(self: &Arc<Self>, method: &str, arguments: Payload) -> Result<Reply> {
        let is_addressed = matches!(method, "dial" | "kill" | "wait" | "status" | "remains");
        let address = is_addressed.then(|| arguments.first()).flatten();
        let Some(node) = address.and_then(|address| self.workers.node_abroad(address)) else {
            return self.dispatch(method, Reader::new(arguments));
        };
        let pass = match &self.authority {
            Authority::Host => None,
            Authority::Guest(pass) => Some(pass),
        };
        abroad::call(&node, "visit", arguments.after(method)?.after(pass))
    }

    fn dispatch(self: &Arc<Self>, method: &str, mut reader: Reader) -> Result<Reply> {
        macro_rules! read {
            ($name:ident: $ty:ty) => {
                reader.argument::<$ty>(stringify!($name), stringify!($ty))?
            };
        }

        let Self { workers, authority, .. } = &**self;
        let is_embedders = matches!(authority, Authority::Host);
        match method {
            "address" => now(Keeper(workers, self.caller()?.as_deref()).address()),
            "host_address" => now(workers.address),
            "guest" => now(self.guest(&read!(name: String))?),
            "listen" => {
                let (name, object) = (read!(name: String), read!(object: Handle));
                now(Keeper(workers, self.caller()?.as_deref())
                    .pin(&object, Some(name))
                    .map(drop)?)
            }
            "dial" => now(self.dial(read!(address: Worker), &read!(name: String))?),
            "permanent" => {
                let object = read!(object: Handle);
                match workers.abroad(|peers| peers.home(&object)).filter(|_| is_embedders) {
                    Some(node) => abroad::call(&node, "permanent", Payload::of(object)),
                    None => now(self.permanent(object)?),
                }
            }
            // These two are for other hosts.
            "visit" if is_embedders => {
                let authority =
                    read!(pass: Option<Arc<Pass>>).map_or(Authority::Host, Authority::Guest);
                let method = Some(read!(method: String))
                    .filter(|method| method != "visit")
                    .unwrap_or_default();
                Arc::new(Self { workers: workers.clone(), authority, tenant: None })
                    .dispatch(&method, reader)
            }
            "retire" if is_embedders => {
                later(workers.retire(read!(address: Worker), read!(grace: Duration)).map(Ok))
            }
            "export" => {
                let worker = sandbox::caller().and_then(|link| link.address.get().copied());
                let origin = Origin::__new(workers.name.clone(), worker.unwrap_or(workers.address));
                now(export::export(reader.rest(), origin)?)
            }
            "import" => Ok(Reply::Ready(export::import(&read!(bytes: Bytes), workers))),
            "anchor" => now(self.anchor(&read!(path: String))?),
            "list" => now(workers.anchors.list(
                &read!(path: String),
                read!(recursive: bool),
                authority,
            )?),
            "watch" => {
                let (this, path, since) = (self.clone(), read!(path: String), read!(since: u64));
                later(
                    async move { this.workers.anchors.watch(&path, since, &this.authority).await },
                )
            }
            "channel" => {
                now(channel::open(read!(capacity: usize), self.allowance(), &workers.runtime)?)
            }
            "kill" => {
                let resident = self.find(read!(address: Worker), Authority::may_manage)?.resident();
                resident.iter().for_each(|resident| resident.order(|orders| orders.kill = true));
                later(async move {
                    ended(resident).await;
                    Ok(())
                })
            }
            "wait" => {
                let (resident, tell) = self.follow(read!(address: Worker))?;
                later(async move { Ok(tell(ended(resident).await)) })
            }
            "status" => {
                let (resident, tell) = self.follow(read!(address: Worker))?;
                now(resident.map_err(tell).map_or_else(Status::Ended, |_| Status::Running))
            }
            "remains" => match self.find(read!(address: Worker), Authority::may_manage)? {
                Entry::Dead(grave) => now(&grave.remains),
                _ => now(None::<()>),
            },
            _ => {
                Err(Error::new(ErrorKind::NotFound, format!("a node has no method `{method:.80}`")))
            }
        }
    }

    /// The caller may have any runtime, or none.
    fn within(
        &self,
        timeout: Duration,
        reply: impl Future<Output = Result<Payload>> + Send + 'static,
    ) -> Reply {
        let timer = self.workers.runtime.spawn(async move { tokio::time::sleep(timeout).await });
        let timer = tokio_util::task::AbortOnDropHandle::new(timer);
        Reply::later(async move {
            tokio::select! {
                biased;
                outcome = reply => outcome,
                _ = timer => Err(Error::new(ErrorKind::Timeout, format!("the call ran past its timeout of {timeout:?}"))),
            }
        })
    }

    /// The calling isolate as a worker, or `None` for the embedder.
    fn caller(&self) -> Result<Option<Arc<Resident>>> {
        let of_this_host =
            |link: &Arc<Link>| Tenant::of(link).filter(|tenant| tenant.is_on(&self.workers));
        match (sandbox::caller(), &self.authority) {
            (Some(link), _) if let Some(tenant) = of_this_host(&link) => {
                tenant.resident(&link).map(Some)
            }
            (None, Authority::Host) if abroad::visitor().is_none() => Ok(None),
            _ => Err(Error::new(
                ErrorKind::Denied,
                "a node knows only its own host and isolates as callers",
            )),
        }
    }

    fn find(
        &self,
        address: Worker,
        may: fn(&Authority, Worker, &Owner) -> Result<()>,
    ) -> Result<Entry> {
        let entry = self.workers.registry.find(address);
        entry.owner().map_or(Ok(()), |owner| may(&self.authority, address, owner)).map(|()| entry)
    }

    /// A worker, and how much of its end the caller may be told.
    fn follow(&self, address: Worker) -> Result<(Result<Arc<Resident>, Exit>, Tell)> {
        let entry = self.find(address, Authority::may_reach)?;
        let manages =
            entry.owner().is_some_and(|owner| self.authority.may_manage(address, owner).is_ok());
        Ok((entry.resident(), if manages { std::convert::identity } else { cause_only }))
    }

    fn guest(&self, name: &str) -> Result<Handle> {
        if let Some(own) = self.tenant.as_ref().filter(|tenant| *tenant.name == *name) {
            return Ok(sandbox::Outside::own_guest(&**own));
        }
        self.authority.may_use_guest(name)?;
        let guest = self.workers.guest(name);
        guest.map(while_loaded).ok_or_else(|| {
            Error::new(ErrorKind::NotFound, format!("no guest `{name:.80}` is loaded"))
        })
    }

    fn dial(&self, address: Worker, name: &str) -> Result<Handle> {
        if address == self.workers.address {
            self.authority.may_dial_host(name)?;
            return self.workers.services.find(name);
        }
        let may = if name == acid::NAME { Authority::may_manage } else { Authority::may_reach };
        let resident =
            self.find(address, may)?.resident().map_err(|exit| gone(address, &exit, false))?;
        if name != acid::NAME {
            return resident.services.find(name);
        }
        let fresh = random()?;
        Ok(Permanent::handle(&self.workers, address, *resident.acid.get_or_init(|| fresh)))
    }

    fn permanent(&self, object: Handle) -> Result<Handle> {
        if Permanent::of(&object).is_some() {
            return Ok(object);
        }
        let owner = Reference::owner(&object);
        let is_own = owner
            .zip(sandbox::caller())
            .is_some_and(|(owner, link)| Arc::ptr_eq(&owner.link, &link));
        if matches!(self.authority, Authority::Guest(_)) && !is_own {
            return Err(Error::new(
                ErrorKind::Denied,
                "a guest can make only its own objects permanent",
            ));
        }
        let workers = owner.map_or(&self.workers, |owner| &owner.workers);
        Keeper(workers, owner.map(|owner| &**owner)).pin(&object, None)
    }

    fn anchor(&self, path: &str) -> Result<()> {
        self.authority.may_anchor(path)?;
        let resident = self.caller()?.ok_or_else(|| {
            Error::new(ErrorKind::Invalid, "only a worker has anchors: give them to `spawn`")
        })?;
        self.workers.anchors.add(&resident, path)
    }

    fn allowance(&self) -> Allowance {
        self.tenant
            .as_ref()
            .map_or_else(|| Allowance::new(&self.workers.limits), |tenant| tenant.channels.clone())
    }
}

async fn ended(resident: Result<Arc<Resident>, Exit>) -> Exit {
    match resident {
        Ok(resident) => resident.ended().await,
        Err(exit) => exit,
    }
}

/// Reading a worker's output and stack is inspecting it, whether it is alive or dead.
fn cause_only(mut exit: Exit) -> Exit {
    if let Exit::Failed(error) = &mut exit {
        let details = error.__details();
        (details.output, details.backtrace) = Default::default();
    }
    exit
}
