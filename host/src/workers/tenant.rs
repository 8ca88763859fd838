//! One guest, as the maker and the owner of workers.

use std::borrow::Cow;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use isolatch_core::__private::{BoxFuture, Escaped, Method, Object, Payload, Reply, Request};
use isolatch_core::observe::EventKind;
use isolatch_core::{Error, ErrorKind, Handle, Result, Worker};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tracing::instrument::{Instrument, WithSubscriber};

use super::Workers;
use super::abroad::{pass, visitor};
use super::authority::{Authority, Owner, Pass};
use super::channel::Allowance;
use super::driver::Driver;
use super::node::NodeObject;
use super::reference::Reference;
use super::resident::{Life, Resident};
use crate::config::Policy;
use crate::meters::Level;
use crate::method_threads::MethodThreads;
use crate::sandbox::{self, Birth, Deadline, Isolate, Link, MethodQueue, Outside};

pub struct Tenant {
    pub name: Arc<str>,
    pub(super) pass: Arc<Pass>,
    spawn_limit: usize,
    pub(super) channels: Allowance,
    workers: Arc<Workers>,
    guest: Weak<dyn Object>,
    spawns: Arc<Semaphore>,
    method_threads: Arc<MethodThreads>,
}

impl Tenant {
    /// A guest that is not the embedder's own cannot be found by its name.
    pub fn new(
        workers: &Arc<Workers>,
        name: &str,
        policy: &Policy,
        guest: Weak<dyn Object>,
        is_own: bool,
    ) -> Arc<Self> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        if is_own {
            let mut guests = workers.guests.lock();
            guests.retain(|_, guest| guest.strong_count() > 0);
            guests.insert(name.to_owned(), guest.clone());
        }
        let id = is_own.then(|| NEXT.fetch_add(1, Ordering::Relaxed));
        Arc::new(Self {
            name: name.into(),
            pass: Arc::new(Pass::new(id, name.into(), &policy.grants)),
            spawn_limit: policy.limits.spawns,
            channels: Allowance::new(&policy.limits),
            workers: workers.clone(),
            guest,
            spawns: Arc::new(Semaphore::new(policy.limits.spawns)),
            method_threads: MethodThreads::new(&policy.pool),
        })
    }

    /// The guest that an isolate belongs to.
    pub(super) fn of(link: &Link) -> Option<Arc<Self>> {
        (link.outside.clone()? as Arc<dyn std::any::Any + Send + Sync>).downcast().ok()
    }

    pub(super) fn is_on(&self, workers: &Arc<Workers>) -> bool {
        Arc::ptr_eq(&self.workers, workers)
    }

    /// Checks a spawn of this guest's code against whoever asks for it. Gives what makes the
    /// isolate a worker, and what ends that worker if its address never reaches the asker.
    pub fn conceive(self: &Arc<Self>, anchors: Vec<String>) -> Result<(Birth, Undelivered)> {
        let parent = sandbox::caller();
        // A guest on another host has no places here, so it takes those of the guest that it spawns.
        let spawner =
            parent.as_deref().and_then(Self::of).or_else(|| visitor().map(|_| self.clone()));
        let authority = pass().map_or(Authority::Host, Authority::Guest);
        anchors.iter().try_for_each(|path| authority.may_anchor(path))?;
        let life = Life {
            anchors,
            _permit: spawner.map(|spawner| spawner.permit()).transpose()?,
            ..Life::default()
        };
        let parent = parent.as_ref().map(Arc::downgrade).unwrap_or_default();
        let (tenant, child) = (self.clone(), Arc::new(OnceLock::new()));
        let undelivered = Undelivered(Some(child.clone()));
        let birth = move |link: &Arc<Link>| {
            tenant.enrol(link, parent, life).map(|resident| drop(child.set(resident)))
        };
        Ok((Box::new(birth), undelivered))
    }

    /// The worker that an isolate is, or hereby becomes.
    pub(super) fn resident(&self, link: &Arc<Link>) -> Result<Arc<Resident>> {
        match link.address.get() {
            Some(&address) => self.workers.living(address),
            None => self.enrol(
                link,
                Weak::new(),
                Life { _permit: Some(self.permit()?), ..Life::default() },
            ),
        }
    }

    fn permit(&self) -> Result<OwnedSemaphorePermit> {
        self.spawns.clone().try_acquire_owned().map_err(|_| {
            let (name, limit) = (&self.name, self.spawn_limit);
            Error::new(
                ErrorKind::Limit,
                format!("guest `{name}` keeps `limits.spawns` of {limit} workers alive already"),
            )
        })
    }

    fn enrol(&self, link: &Arc<Link>, parent: Weak<Link>, life: Life) -> Result<Arc<Resident>> {
        let workers = &self.workers;
        let owner = Owner { tenant: self.pass.tenant, guest: self.name.clone(), parent };
        let _metered = Some(Level::of(&link.meters().workers, 1));
        let life = Life { _guest: self.guest.upgrade(), _metered, ..life };
        let resident = workers
            .registry
            .enrol(|address| Resident::new(address, owner, link.clone(), workers.clone(), life))?;
        link.address.get_or_init(|| resident.address);
        link.output.outlive_call();
        workers.anchors.add(&resident, &format!("/host/{}", workers.name))?;
        Ok(resident)
    }
}

impl Outside for Tenant {
    fn own_guest(&self) -> Handle {
        while_loaded(self.guest.clone())
    }

    fn node(self: Arc<Self>) -> Handle {
        Handle::__of(Arc::new(NodeObject::new(self.workers.clone(), Some(self))))
    }

    fn method_queue(&self) -> Arc<MethodQueue> {
        MethodQueue::new(self.method_threads.clone(), self.workers.runtime.clone())
    }

    fn adopt(self: Arc<Self>, link: &Arc<Link>, object: u64) -> Result<Handle> {
        Ok(Reference::first(self.resident(link)?, object))
    }

    fn lodge(&self, isolate: Isolate, call: u64, deadline: Deadline) -> BoxFuture<Result<Payload>> {
        let resident = match self.resident(isolate.link()) {
            Ok(resident) => resident,
            Err(error) => return Box::pin(std::future::ready(Err(error))),
        };
        let receipt = resident.inbox.expect(call, deadline, true);
        isolate.link().relays.tell(call, EventKind::__worker_started(resident.address));
        // It outlives the call, whose span must not wait for it.
        let span = tracing::debug_span!(target: "isolatch", parent: None, "worker", guest = %Escaped(&self.name), address = %resident.address);
        span.follows_from(tracing::Span::current());
        let driver = Driver::new(isolate, resident.clone(), call).run();
        self.workers.runtime.spawn(driver.instrument(span).with_current_subscriber());
        let mut undelivered = Undelivered(Some(Arc::new(resident.into())));
        Box::pin(async move {
            let outcome = receipt.await;
            undelivered.disarm();
            outcome
        })
    }

    fn vacate(&self, address: Worker) {
        self.workers.registry.living(address).inspect(|resident| resident.bury());
    }
}

/// Ends a worker whose function's result is dropped on its way.
pub struct Undelivered(Option<Arc<OnceLock<Arc<Resident>>>>);

impl Undelivered {
    /// Puts the worker's address in front of the result.
    pub fn deliver(mut self, result: Payload) -> Result<Payload> {
        result.after(self.disarm())
    }

    fn disarm(&mut self) -> Option<Worker> {
        Some(self.0.take()?.get()?.address)
    }
}

impl Drop for Undelivered {
    fn drop(&mut self) {
        if let Some(resident) = self.0.as_ref().and_then(|child| child.get()) {
            resident.order(|orders| orders.abandon = true);
        }
    }
}

/// A handle to a guest that does not keep it loaded, as its own idle instances must not.
pub(super) fn while_loaded(guest: Weak<dyn Object>) -> Handle {
    struct WhileLoaded(Weak<dyn Object>);

    impl Object for WhileLoaded {
        fn start(self: Arc<Self>, method: &Method, request: Request) -> Reply {
            match self.0.upgrade() {
                Some(guest) => guest.start(method, request),
                None => Error::unreachable("the guest is no longer loaded", false).into(),
            }
        }

        fn title(&self, method: &str, request: &Request) -> Cow<'static, str> {
            self.0.upgrade().map_or_else(Cow::default, |guest| guest.title(method, request))
        }
    }

    Handle::__of(Arc::new(WhileLoaded(guest)))
}
