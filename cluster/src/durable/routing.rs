//! Takes each call to a durable worker to that worker's home, in the order in which it was made.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use isolatch::gateway::{DurableGuest, RELEASE, Router, Storage, Wasm, locate};
use isolatch::unstable::durable::Name;
use isolatch::unstable::{BoxFuture, Method, Object, RawHandle, Reply, Request, bail, err};
use isolatch::{Error, Handle, Result};
use parking_lot::Mutex;
use tokio::runtime;
use tokio::task::coop::unconstrained;
use tokio::time::{sleep, timeout};
use tokio_util::task::{AbortOnDropHandle, TaskTracker};
use tracing::Instrument;

use super::homes::{Home, place_of};
use super::storage::ClusterStorage;
use crate::frame::Target;
use crate::membership::{Current, LATE, Membership, joined};

pub struct Routing {
    membership: Arc<Current>,
    runtime: runtime::Handle,
    /// That of the latest membership that has needed it.
    storage: Mutex<Option<Arc<ClusterStorage>>>,
    /// For each worker to which this member has calls open, its own or another's.
    lines: Mutex<HashMap<LineKey, Weak<Line>>>,
}

/// The member that a call came from, unless that is this one.
type Sender = Option<u64>;
type LineKey = (Sender, Arc<Name>);

/// One sender's calls to one worker leave in order. One for another node than the last waits until those before it
/// have ended, since it could overtake them.
struct Line {
    routing: Arc<Routing>,
    sender: Sender,
    name: Arc<Name>,
    /// Each call holds this until it has left. It has the member that the last one went to.
    turn: tokio::sync::Mutex<u64>,
    sent: TaskTracker,
}

impl Routing {
    pub fn new(membership: Arc<Current>) -> Arc<Self> {
        let (storage, lines) = Default::default();
        Arc::new(Self { membership, runtime: runtime::Handle::current(), storage, lines })
    }

    /// `None` if the transport has no store for durable workers.
    pub fn storage_of(&self, membership: &Arc<Membership>) -> Option<Arc<ClusterStorage>> {
        let mut storage = self.storage.lock();
        if storage.as_ref().is_none_or(|it| it.id != membership.me.id) {
            let new = ClusterStorage::new(membership.local.transport.revision_store()?, membership);
            // A task of an earlier membership may be the one that asks.
            if membership.has_ended() {
                return Some(new);
            }
            *storage = Some(new);
        }
        storage.clone()
    }

    /// The object for a call that another member has sent here.
    pub fn worker(
        self: Arc<Self>,
        membership: &Arc<Membership>,
        sender: u64,
        name: Arc<Name>,
        hash: Option<[u8; 32]>,
    ) -> Result<Handle> {
        if hash.is_some_and(|hash| membership.local.gateway.own_guest(&name.guest, hash).is_none())
        {
            bail!(
                Denied,
                "node `{}` has not loaded this code as `{}`, so it has no state there",
                membership.me.name,
                name.guest
            );
        }
        let (line, membership) = (self.line(Some(sender), name), membership.clone());
        Ok(Handle::from_object(Arc::new(Received { line, membership })))
    }

    fn line(self: Arc<Self>, sender: Sender, name: Arc<Name>) -> Arc<Line> {
        let (mut lines, key) = (self.lines.lock(), (sender, name));
        lines.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let (turn, sent) = Default::default();
            let line =
                Arc::new(Line { routing: self.clone(), sender, name: key.1.clone(), turn, sent });
            line.sent.close();
            lines.insert(key, Arc::downgrade(&line));
            line
        })
    }

    /// A node that has just been killed is still listed, and a call that was sent to it could never be
    /// made again. So a call waits until its home answers, or has been replaced.
    async fn home(&self, name: &Name, has_deadline: bool) -> Result<(Arc<Membership>, u64, Home)> {
        let (place, start) = (place_of(name), Instant::now());
        loop {
            let membership = match joined(&self.membership) {
                Err(_) if has_deadline => {
                    sleep(LATE).await;
                    continue;
                }
                membership => membership?,
            };
            let changed = membership.local.changed.notified();
            match membership.home(place) {
                Some((_, Some(node))) if !node.has_answered_since(start) => node.ping(),
                Some((id, home)) => return Ok((membership.clone(), id, home)),
                None if has_deadline => {}
                None => {
                    return Err(Error::unreachable(
                        "the cluster has no node for durable workers",
                        false,
                    ));
                }
            }
            let _ = timeout(LATE, changed).await;
        }
    }

    fn serve(
        &self,
        membership: &Arc<Membership>,
        name: Arc<Name>,
        method: &Method,
        request: Request,
    ) -> Result<Reply> {
        let durables = membership.local.gateway.durables();
        match self.storage_of(membership) {
            Some(storage) => durables.serve(storage, name, None, method, request),
            None => durables.start(name, None, method, request),
        }
    }
}

impl Line {
    fn call(
        self: Arc<Self>,
        origin: Option<Arc<DurableGuest>>,
        method: &Method,
        request: Request,
    ) -> Reply {
        let (runtime, method) = (self.routing.runtime.clone(), method.clone());
        let mut call = Box::pin(async move {
            let sent = self.clone().send(origin, &method, request).await;
            sent.map_err(|error| locate(&self.name, error, &method.name))?.outcome().await
        });
        let _entered = runtime.enter();
        if let Poll::Ready(outcome) = call.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return Reply::Ready(outcome);
        }
        // It must leave the line even if its caller is slow to poll.
        let task = AbortOnDropHandle::new(runtime.spawn(call.in_current_span()));
        Reply::later(async { task.await.map_err(|_| err!(Cancelled, "the cluster has stopped"))? })
    }

    async fn send(
        self: Arc<Self>,
        origin: Option<Arc<DurableGuest>>,
        method: &Method,
        request: Request,
    ) -> Result<Reply> {
        let Self { routing, name, turn, sent, .. } = &*self;
        // A task that has had its share of the thread would otherwise lose its place in line.
        let mut last = unconstrained(turn.lock()).await;
        let (membership, home, hash) = loop {
            let (membership, id, home) = routing.home(name, request.context.has_deadline).await?;
            let hash = match (&origin, routing.storage_of(&membership)) {
                (Some(origin), Some(storage)) => storage.code.check(origin).await.map(|()| None)?,
                (origin, _) => origin.as_ref().map(|origin| origin.wasm().hash),
            };
            if std::mem::replace(&mut *last, id) == id || sent.is_empty() {
                break (membership, home, hash);
            }
            // If this call is dropped meanwhile, the next must wait as well.
            *last = 0;
            sent.wait().await;
        };
        let reply = match home {
            None => routing.serve(&membership, name.clone(), method, request)?,
            Some(node) => {
                let answer =
                    node.send_call(Target::Durable(name.clone(), hash), method, request)?;
                let (name, method) = (name.clone(), method.name.clone());
                Reply::later(
                    async move { answer.await.map_err(|lost| locate(&name, lost, &method))? },
                )
            }
        };
        Ok(self.clone().count_until(reply))
    }

    /// Counts a call as sent, until it has this reply.
    fn count_until(self: Arc<Self>, reply: Reply) -> Reply {
        let open = (self.sent.token(), self);
        Reply::later(async move { (reply.outcome().await, open).0 })
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        let (mut lines, key) = (self.routing.lines.lock(), (self.sender, self.name.clone()));
        if lines.get(&key).is_some_and(|line| line.strong_count() == 0) {
            lines.remove(&key);
        }
    }
}

impl Router for Routing {
    fn route(
        self: Arc<Self>,
        name: Arc<Name>,
        origin: Option<Arc<DurableGuest>>,
        method: &Method,
        request: Request,
    ) -> Reply {
        self.line(None, name).call(origin, method, request)
    }

    fn storage(&self) -> Option<Arc<dyn Storage>> {
        let membership = joined(&self.membership).ok().filter(|it| it.me.is_node)?;
        Some(self.storage_of(&membership)?)
    }

    fn replace(self: Arc<Self>, old: Arc<Wasm>, new: Arc<Wasm>) -> BoxFuture<Result<Duration>> {
        let runtime = self.runtime.clone();
        let task = AbortOnDropHandle::new(runtime.spawn(async move {
            match self.storage_of(&joined(&self.membership)?) {
                Some(storage) => storage.code.replace(&old, &new).await,
                None => Ok(Duration::ZERO),
            }
        }));
        Box::pin(async { task.await.map_err(|_| err!(Cancelled, "the cluster has stopped"))? })
    }
}

/// A durable worker, for one call of another member's.
struct Received {
    line: Arc<Line>,
    membership: Arc<Membership>,
}

impl Object for Received {
    fn start(self: Arc<Self>, method: &Method, request: Request) -> Reply {
        let (line, membership) = (self.line.clone(), &self.membership);
        // A node that drains passes on the calls of those who have not heard of that yet.
        let is_passed_on = membership.local.is_draining() && method.name != RELEASE;
        if is_passed_on && line.routing.storage_of(membership).is_some() {
            return line.call(None, method, request);
        }
        let reply = line.routing.serve(membership, line.name.clone(), method, request);
        line.count_until(reply.unwrap_or_else(Reply::from))
    }
}
