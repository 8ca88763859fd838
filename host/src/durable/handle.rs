//! What a handle to a durable worker refers to, and the object that makes those for one guest.

use std::borrow::Cow;
use std::sync::{Arc, Weak};

use isolatch_core::unstable::durable::{CALL, DELETE, KEYS, MANAGE, Name, STATE, failing};
use isolatch_core::unstable::text::cut;
use isolatch_core::unstable::{
    CallLimits, IDEMPOTENT, METHODS, Method, Object, RawError, RawHandle, Reader, Reply, Request,
    new,
};
use isolatch_core::{Error, Handle, Result, bail, err};

use super::guest::DurableGuest;
use super::{Durables, TOKEN};
use crate::instance::Caller;
use crate::limits::{MAX_NAME, clip};

/// The share of its caller's time that a guest's call gets. So in a deadlock, the call that waits for
/// a key times out first, and says which.
const SHARE_OF_TIME: f32 = 0.9;

/// The durable workers of one guest's name.
#[derive(Clone)]
pub struct GuestWorkers {
    durables: Arc<Durables>,
    guest: Arc<str>,
    /// The code that asks for them, if they are not asked for by name.
    origin: Option<Weak<DurableGuest>>,
    is_trusted: bool,
}

/// It holds only a name, and so keeps nothing awake.
#[derive(Clone)]
pub struct DurableHandle {
    workers: GuestWorkers,
    name: Arc<Name>,
    /// Keeps the guest loaded, and its host running.
    _guest: Option<Handle>,
}

impl GuestWorkers {
    pub fn named(durables: &Arc<Durables>, guest: &str) -> Self {
        Self { durables: durables.clone(), guest: guest.into(), origin: None, is_trusted: true }
    }

    pub fn of(durables: &Arc<Durables>, guest: &Arc<DurableGuest>) -> Result<Self> {
        guest.check_name()?;
        let (origin, is_trusted) = (Some(Arc::downgrade(guest)), guest.is_trusted());
        Ok(Self { durables: durables.clone(), guest: guest.name.clone(), origin, is_trusted })
    }

    /// A handle to one of them, which holds `_guest`.
    pub fn handle(self, class: &str, key: &str, _guest: Option<Handle>) -> Result<Handle> {
        let name = Arc::new(Name::new(&self.guest, class, key)?);
        Ok(Handle::from_object(Arc::new(DurableHandle { workers: self, name, _guest })))
    }

    /// Serves a guest's methods [`CALL`] and [`MANAGE`].
    pub fn pass_on(self, carrier: &Method, request: Request) -> Result<Reply> {
        let mut reader = Reader::new(request.arguments);
        let (class, key): (String, String) = reader.argument("worker", "(String, String)")?;
        let method = carrier.renamed(reader.argument::<String>("method", "String")?);
        let request = Request { arguments: reader.rest(), ..request };
        if carrier.name == CALL {
            return Ok(self.handle(&class, &key, None)?.start(&method, request));
        }
        if let Some(caller) = Caller::guest(&request.context)
            && caller.name != self.guest
            && !caller.manage.iter().any(|granted| granted == "*" || **granted == *self.guest)
        {
            let (caller, guest) = (&caller.name, &self.guest);
            bail!(
                Denied,
                "guest `{caller}` may not list, read or delete the keys of `{guest}` without `grants.manage`"
            );
        }
        if ![KEYS, STATE, DELETE].contains(&&*method.name) {
            bail!(NotFound, "a class has no method `{:.80}`", method.name);
        }
        self.send(Arc::new(Name::new(&self.guest, &class, &key)?), &method, request)
    }

    fn send(&self, name: Arc<Name>, method: &Method, mut request: Request) -> Result<Reply> {
        if let Some(caller) = Caller::of(&request.context) {
            if let Some(chain) =
                caller.chain.as_ref().filter(|chain| method.name != KEYS && chain.contains(&name))
            {
                let chain: Vec<_> = chain.iter().chain([&*name]).map(Name::to_string).collect();
                bail!(
                    Invalid,
                    "a durable worker cannot be reached from its own call: {}",
                    chain.join(" > ")
                );
            }
            let timeout = caller.time_left().map(|left| left.mul_f32(SHARE_OF_TIME));
            request.limits = request.limits.min(CallLimits { timeout, ..Default::default() });
        }
        let origin = self.origin.as_ref().and_then(Weak::upgrade);
        if origin.is_none() && !self.is_trusted {
            return Err(Error::unreachable("the guest is no longer loaded", false));
        }
        self.durables.start(name, origin, method, request)
    }
}

impl Object for GuestWorkers {
    fn start(self: Arc<Self>, method: &Method, request: Request) -> Reply {
        match &*method.name {
            CALL | MANAGE => {
                Self::clone(&self).pass_on(method, request).unwrap_or_else(Reply::from)
            }
            other => err!(NotFound, "a class has no method `{other:.80}`").into(),
        }
    }

    fn durable(&self, class: &str, key: &str) -> Option<Handle> {
        Some(self.clone().handle(class, key, None).unwrap_or_else(failing))
    }
}

impl DurableHandle {
    pub fn to(durables: &Arc<Durables>, name: Name) -> Handle {
        let workers = GuestWorkers::named(durables, &name.guest);
        Handle::from_object(Arc::new(Self { workers, name: Arc::new(name), _guest: None }))
    }

    /// The worker that a handle is to. One that code from another member has made gives none until
    /// that code is known to be the name's, since whoever has the name can reach the worker.
    pub fn name_of(handle: &Handle) -> Option<&Name> {
        let Self { workers, name, .. } = handle.downcast()?;
        let is_trusted = workers.is_trusted || workers.origin.as_ref()?.upgrade()?.is_trusted();
        is_trusted.then_some(name)
    }

    /// Bytes that can be had for its worker only through a handle that reaches it.
    pub async fn token_of(handle: &Handle) -> Result<[u8; 16]> {
        let Self { workers, name, .. } = handle.downcast().expect("it is a durable worker's");
        let reply = workers.send(name.clone(), &TOKEN.into(), Request::default())?;
        reply.outcome().await?.into_result()
    }
}

impl Object for DurableHandle {
    fn start(self: Arc<Self>, method: &Method, request: Request) -> Reply {
        let started = match &*method.name {
            name if name.starts_with('$') && name != METHODS && name != IDEMPOTENT => {
                Err(err!(NotFound, "there is no method `{name:.80}`"))
            }
            _ => self.workers.send(self.name.clone(), method, request),
        };
        started.unwrap_or_else(|error| self.locate(error, &method.name).into())
    }

    fn locate(&self, error: Error, method: &str) -> Error {
        locate(&self.name, error, method)
    }

    /// The key is left out, so that a profile adds up the calls to all.
    fn title(&self, method: &str, request: &Request) -> Cow<'static, str> {
        let carried = (method == IDEMPOTENT).then(|| request.arguments.first::<(String, String)>());
        let method = carried.iter().flatten().next().map_or(method, |(_, method)| method);
        cut(format_args!("{}.{}.{method}", self.name.guest, self.name.class)).into()
    }

    /// An isolate that kept its own host alive could never be dropped with it.
    fn fork(&self) -> Option<Handle> {
        self._guest.as_ref()?;
        Some(Handle::from_object(Arc::new(Self { _guest: None, ..self.clone() })))
    }
}

/// Puts a call to a durable worker on the error's path.
pub fn locate(name: &Name, error: Error, method: &str) -> Error {
    let method = clip(method.trim_start_matches('$').to_owned(), MAX_NAME);
    error.within(new::method_frame(clip(format!("durable worker {name}"), MAX_NAME), method))
}
