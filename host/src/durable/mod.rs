//! Durable workers: found by name, asleep when idle, and alive after a crash. It may use `workers` and
//! the folders before that.
//!
//! A `handle` holds only a name. A `call` takes that name's turn, wakes the worker from its `record`
//! in a `storage` unless it is `awake`, runs the method in the pool, and commits what changed. In a
//! cluster, a [`Router`] first takes the call to the node that is to have the worker.

mod alarms;
mod awake;
mod call;
#[cfg(feature = "durable")]
mod database;
mod guest;
mod handle;
mod record;
pub mod storage;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::task::{Context, Waker};
use std::time::Duration;

use alarms::Alarms;
use awake::Workers;
use call::DurableCall;
pub use guest::{DurableGuest, Naming};
pub use handle::{DurableHandle, GuestWorkers, locate};
use isolatch_core::unstable::durable::{KEYS, Name};
use isolatch_core::unstable::{BoxFuture, Method, Payload, Reader, Reply, Request, time_limit};
use isolatch_core::{Error, Result, bail, err};
use parking_lot::{Mutex, RwLock};
use storage::Storage;
use tokio::sync::Semaphore;
use tokio_util::task::TaskTracker;

use crate::compile::Wasm;
use crate::config::Config;
use crate::pool::reply;
use crate::pool::shut_down::ShutDown;
use crate::threads::spawn;
use crate::workers::Registry;

/// Puts a worker to sleep after the calls that it has, so that another node can claim it.
pub const RELEASE: &str = "$release";
/// Gives the bytes by which an exported handle shows that it was not made up.
const TOKEN: &str = "$token";
const MAX_KEYS_LISTED: usize = 10_000;
/// In a cluster, each may hold all the keys of a class.
const LISTINGS_AT_ONCE: usize = 4;

/// Takes calls to durable workers to the node of a cluster that is to have them.
pub trait Router: Send + Sync {
    /// Calls to one worker must begin there in the order of this, and then of their first polls.
    fn route(
        self: Arc<Self>,
        name: Arc<Name>,
        origin: Option<Arc<DurableGuest>>,
        method: &Method,
        request: Request,
    ) -> Reply;

    /// The cluster's storage, while this host is one of its nodes.
    fn storage(&self) -> Option<Arc<dyn Storage>>;

    /// Replaces the code of a guest's workers, if the cluster has the `old` code under its name.
    /// Gives how long it may take until every node runs the new.
    fn replace(self: Arc<Self>, old: Arc<Wasm>, new: Arc<Wasm>) -> BoxFuture<Result<Duration>>;
}

/// One host's durable workers.
pub struct Durables {
    registry: Arc<Registry>,
    /// The host's own, until it shuts down.
    database: RwLock<Option<Arc<dyn Storage>>>,
    /// It stays after its cluster has gone, since the state is then out of reach, and not in the database.
    router: RwLock<Option<Weak<dyn Router>>>,
    /// The latest that the embedder has loaded under each name.
    guests: Mutex<BTreeMap<Arc<str>, Weak<DurableGuest>>>,
    workers: Workers,
    alarms: Alarms,
    listings: Semaphore,
    calls: TaskTracker,
    has_stopped: AtomicBool,
    /// How long a worker's call waits for a key.
    timeout: Duration,
}

impl Durables {
    pub(crate) fn open(config: &Config, registry: Arc<Registry>) -> Result<Arc<Self>> {
        let database = match &config.durable.directory {
            #[cfg(feature = "durable")]
            Some(directory) => Some(database::Database::open(directory)? as Arc<dyn Storage>),
            #[cfg(not(feature = "durable"))]
            Some(_) => bail!(Config, "`durable.directory` needs the cargo feature `durable`"),
            None => None,
        };
        let (router, guests, alarms, calls, has_stopped) = Default::default();
        let (workers, timeout) = (Workers::new(config.durable.clone()), config.limits.timeout);
        let database = RwLock::new(database);
        let durables = Arc::new(Self {
            registry,
            database,
            router,
            guests,
            workers,
            alarms,
            listings: Semaphore::new(LISTINGS_AT_ONCE),
            calls,
            has_stopped,
            timeout,
        });
        let this = durables.clone();
        let maintain = async move { tokio::join!(this.workers.expire(), this.watch_alarms()) };
        spawn(&durables.registry.runtime, maintain).detach();
        Ok(durables)
    }

    /// Makes a guest the code of the workers of its name.
    pub(crate) fn add_guest(&self, guest: &Arc<DurableGuest>) {
        let mut guests = self.guests.lock();
        guests.retain(|_, guest| guest.strong_count() > 0);
        guests.insert(guest.name.clone(), Arc::downgrade(guest));
        self.look_for_alarms();
    }

    fn guest(&self, name: &str) -> Option<Arc<DurableGuest>> {
        self.guests.lock().get(name)?.upgrade()
    }

    /// Says that the storage may have alarms for this host that it did not have before.
    pub fn look_for_alarms(&self) {
        self.alarms.news.notify_one();
    }

    /// From now on, all calls go to the cluster.
    pub fn connect(&self, router: Weak<dyn Router>) {
        if self.database.read().is_some() {
            tracing::warn!(
                "`durable.directory` is not used, since the cluster keeps the durable workers"
            );
        }
        *self.router.write() = Some(router);
    }

    pub(crate) fn router(&self) -> Option<Arc<dyn Router>> {
        self.router.read().as_ref()?.upgrade()
    }

    fn is_in_cluster(&self) -> bool {
        self.router.read().is_some()
    }

    /// That of the workers which wake on this host.
    fn storage(&self) -> Option<Arc<dyn Storage>> {
        if self.is_in_cluster() { self.router()?.storage() } else { self.database.read().clone() }
    }

    /// How many are awake.
    pub(crate) fn count(&self) -> usize {
        self.workers.count()
    }

    /// Calls a worker, wherever that is to wake. `origin` is the code whose handle is used.
    pub fn start(
        self: &Arc<Self>,
        name: Arc<Name>,
        origin: Option<Arc<DurableGuest>>,
        method: &Method,
        request: Request,
    ) -> Result<Reply> {
        if self.is_in_cluster() {
            let router = self
                .router()
                .ok_or_else(|| Error::unreachable("this host has left its cluster", false))?;
            return Ok(router.route(name, origin, method, request));
        }
        if origin.as_ref().is_some_and(|origin| !origin.is_trusted()) {
            bail!(
                Denied,
                "code that another member sent has no state here: load `{}` on this node",
                name.guest
            );
        }
        match self.storage() {
            Some(storage) => self.serve(storage, name, origin, method, request),
            None if self.calls.is_closed() => Err(ShutDown.into()),
            None => {
                Err(err!(Config, "durable workers need `durable.directory`, or a cluster on NATS"))
            }
        }
    }

    /// Calls a worker on this host.
    pub fn serve(
        self: &Arc<Self>,
        storage: Arc<dyn Storage>,
        name: Arc<Name>,
        origin: Option<Arc<DurableGuest>>,
        method: &Method,
        request: Request,
    ) -> Result<Reply> {
        let open = self.calls.token();
        if self.calls.is_closed() && request.context.caller.is_none() && method.name != RELEASE {
            return Err(ShutDown.into());
        }
        let (mut sender, receiver) = reply::channel();
        let mut call: BoxFuture<()> = match &*method.name {
            KEYS => {
                let this = self.clone();
                Box::pin(async move {
                    tokio::select! {
                        keys = this.list(&*storage, &name, request.arguments) => sender.send(keys),
                        () = sender.closed() => {}
                    }
                })
            }
            TOKEN => Box::pin(async move { sender.send(token(&*storage, &name).await) }),
            _ => {
                let call =
                    DurableCall::new(self, storage, self.workers.enter(name), origin, method);
                Box::pin(async move { (call.serve(request, sender).await, open).0 })
            }
        };
        // Most reads end here. Any other call gets a task, since it must give up its turn even if its
        // caller is slow to poll.
        let _runtime = self.registry.runtime.enter();
        if call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            spawn(&self.registry.runtime, call).detach();
        }
        Ok(Reply::later(receiver))
    }

    async fn list(
        &self,
        storage: &dyn Storage,
        prefix: &Name,
        arguments: Payload,
    ) -> Result<Payload> {
        let mut reader = Reader::new(arguments);
        let after: Option<String> = reader.argument("after", "Option<String>")?;
        let limit: usize = reader.argument("limit", "usize")?;
        if limit > MAX_KEYS_LISTED {
            bail!(Limit, "a page has at most {MAX_KEYS_LISTED} keys");
        }
        let _turn = self.listings.acquire().await;
        Payload::of(storage.keys(prefix, after.as_deref(), limit).await?)
    }

    /// Refuses the embedder's calls, and waits up to `grace` for those that have been made.
    pub(crate) async fn drain(&self, grace: Duration) {
        self.calls.close();
        tokio::select! {
            () = self.calls.wait() => {}
            () = time_limit(grace) => self.has_stopped.store(true, Ordering::SeqCst),
        }
    }

    fn has_stopped(&self) -> bool {
        self.has_stopped.load(Ordering::SeqCst)
    }

    /// After that, and once no guest runs, waits for the last commits.
    pub(crate) async fn committed(&self) {
        self.has_stopped.store(true, Ordering::SeqCst);
        self.calls.wait().await;
    }

    /// Puts every worker to sleep, and lets go of the database.
    pub(crate) fn close(&self) {
        self.calls.close();
        self.workers.close();
        let _database = self.database.write().take();
    }
}

async fn token(storage: &dyn Storage, name: &Name) -> Result<Payload> {
    let (mut hasher, mut token) = (blake3::Hasher::new_keyed(&storage.secret().await?), [0; 16]);
    hasher.update(&Payload::of(name)?.cbor).finalize_xof().fill(&mut token);
    Payload::of(token)
}
