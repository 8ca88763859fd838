//! One guest, as the maker and the owner of workers.

use std::any::Any;
use std::borrow::Cow;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use isolatch_core::unstable::{Context, Method, Object, RawHandle, Reply, Request};
use isolatch_core::{Error, Handle, Result, Worker, err};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::NodeState;
use super::authority::Authority;
use super::channel::Allowance;
use crate::config::{Grants, Policy};
use crate::instance::{Caller, Credentials, IsolateState};
use crate::pool::RegisterWorker;
use crate::stats::Level;
use crate::threads::MethodThreads;
use crate::workers::{Control, Owner, Reference, WorkerState};

/// What a node keeps for one guest. Its isolates hold this, so it lasts until the last is gone.
pub struct GuestState {
    pub credentials: Arc<Credentials>,
    pub node: Arc<NodeState>,
    /// The object whose methods are its functions.
    pub(super) object: Weak<dyn Object>,
    pub(super) channels: Allowance,
    pub(super) method_threads: Arc<MethodThreads>,
    spawns: Arc<Semaphore>,
    spawn_limit: usize,
}

impl GuestState {
    /// A guest that is not the embedder's own cannot be found by its name.
    pub fn new(
        node: &Arc<NodeState>,
        policy: &Policy,
        object: Weak<dyn Object>,
        is_own: bool,
    ) -> Arc<Self> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        if is_own {
            let mut guests = node.guests.lock();
            guests.retain(|_, guest| guest.strong_count() > 0);
            guests.insert(policy.guest.to_string(), object.clone());
        }
        let (id, name) =
            (is_own.then(|| NEXT.fetch_add(1, Ordering::Relaxed)), policy.guest.clone());
        let Grants { guests, manage, services, anchors, .. } = policy.grants.clone();
        Arc::new(Self {
            credentials: Arc::new(Credentials { id, name, guests, manage, services, anchors }),
            node: node.clone(),
            object,
            channels: Allowance::new(&policy.limits),
            method_threads: MethodThreads::new(&policy.pool),
            spawns: Arc::new(Semaphore::new(policy.limits.spawns)),
            spawn_limit: policy.limits.spawns,
        })
    }

    /// The guest that an isolate belongs to.
    pub(super) fn of(isolate: &IsolateState) -> Option<&Self> {
        (isolate.environment.as_deref()? as &dyn Any).downcast_ref()
    }

    /// Whether a handle is to an object of one of this guest's workers.
    pub fn owns(&self, handle: &Handle) -> bool {
        let owner = Reference::owner(handle).and_then(|worker| Self::of(&worker.isolate));
        owner.is_some_and(|owner| std::ptr::eq(owner, self))
    }

    /// Checks a spawn of this guest's code against whoever asks for it. Gives what makes the
    /// isolate a worker, and what ends that worker if its address never reaches the asker.
    pub fn prepare_spawn(
        self: &Arc<Self>,
        anchors: Vec<String>,
        context: &Context,
    ) -> Result<(RegisterWorker, AbandonOnDrop)> {
        let (guest, parent) = (Caller::guest(context), Caller::isolate(context));
        let authority = Authority { guest: guest.cloned(), isolate: None };
        anchors.iter().try_for_each(|path| authority.may_anchor(path))?;
        // A guest on another host has no places here, so it takes those of the guest that it spawns.
        let spawner = guest.map(|_| parent.and_then(|parent| Self::of(parent)).unwrap_or(self));
        let node = self.node.clone();
        let control = Control {
            on_ready: Some(Box::new(move |worker| {
                anchors.iter().try_for_each(|path| node.anchors.add(worker, path))
            })),
            _permit: spawner.map(Self::spawn_permit).transpose()?,
            ..Control::default()
        };
        let parent = parent.map(Arc::downgrade).unwrap_or_default();
        let (this, child) = (self.clone(), Arc::new(OnceLock::new()));
        let abandon = AbandonOnDrop(Some(child.clone()));
        let register = move |isolate: &Arc<IsolateState>| {
            this.register(isolate, parent, control).map(|worker| drop(child.set(worker)))
        };
        Ok((Box::new(register), abandon))
    }

    /// The worker that an isolate is, or hereby becomes.
    pub(super) fn worker(&self, isolate: &Arc<IsolateState>) -> Result<Arc<WorkerState>> {
        if let Some(&address) = isolate.address.get() {
            return self.node.living(address);
        }
        let control = Control { _permit: Some(self.spawn_permit()?), ..Control::default() };
        self.register(isolate, Weak::new(), control)
    }

    fn spawn_permit(&self) -> Result<OwnedSemaphorePermit> {
        self.spawns.clone().try_acquire_owned().map_err(|_| {
            let (name, limit) = (&self.credentials.name, self.spawn_limit);
            err!(Limit, "guest `{name}` keeps `limits.spawns` of {limit} workers alive already")
        })
    }

    fn register(
        &self,
        isolate: &Arc<IsolateState>,
        parent: Weak<IsolateState>,
        control: Control,
    ) -> Result<Arc<WorkerState>> {
        let Self { credentials, node, .. } = self;
        let owner = Owner { guest_id: credentials.id, guest: credentials.name.clone(), parent };
        let _metered = Some(Level::of(&isolate.meters.workers, 1));
        let control = Control { _guest: self.object.upgrade(), _metered, ..control };
        let worker = node.registry.register(isolate, owner, control)?;
        isolate.output.outlive_call();
        let path = format!("/host/{}", node.name.lock());
        node.anchors.add(&worker, &path)?;
        Ok(worker)
    }
}

/// Ends a worker whose function's result is dropped on its way.
pub struct AbandonOnDrop(pub(super) Option<Arc<OnceLock<Arc<WorkerState>>>>);

impl AbandonOnDrop {
    /// Lets the worker live, and gives its address.
    pub fn disarm(mut self) -> Option<Worker> {
        Some(self.0.take()?.get()?.address)
    }
}

impl Drop for AbandonOnDrop {
    fn drop(&mut self) {
        if let Some(worker) = self.0.as_ref().and_then(|child| child.get()) {
            worker.signal(|signals| signals.abandon = true);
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

        fn durable(&self, class: &str, key: &str) -> Option<Handle> {
            self.0.upgrade()?.durable(class, key)
        }
    }

    Handle::from_object(Arc::new(WhileLoaded(guest)))
}
