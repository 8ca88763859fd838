//! A guest as an object, whose methods are its functions.

use std::borrow::Cow;
use std::sync::{Arc, Weak};
use std::time::Duration;

use isolatch_core::unstable::text::cut;
use isolatch_core::unstable::{
    Attachment, METHODS, Method, Object, Payload, RawHandle, Reader, Reply, Request, SPAWN,
    durable, time_limit,
};
use isolatch_core::{Error, Handle, Result, err};
use tokio::sync::watch;

use crate::durable::{DurableGuest, GuestWorkers, Naming};
use crate::host::Host;
use crate::instance::{Caller, Code, Role};
use crate::node::GuestState;
use crate::pool::Version;

/// A guest through all of its versions. It lasts until no handle to it and no worker of it is left.
pub struct LoadedGuest {
    state: Arc<GuestState>,
    current: watch::Sender<Arc<Version>>,
    pub durable: Arc<DurableGuest>,
}

impl LoadedGuest {
    pub async fn new(host: &Host, code: Code, naming: Naming) -> Result<Arc<Self>> {
        let is_own = matches!(naming, Naming::Embedder | Naming::Unnamed);
        let loaded = Arc::new_cyclic(|this: &Weak<Self>| {
            let state = GuestState::new(host.node_state(), &code.policy, this.clone(), is_own);
            let current = watch::Sender::new(Version::new(host.pool(), code, state.clone()));
            let durable = DurableGuest::new(this.clone(), current.subscribe(), naming);
            Self { state, current, durable }
        });
        let version = loaded.version();
        version.take_snapshot().await?;
        version.open();
        if naming == Naming::Embedder {
            host.node_state().durables.add_guest(&loaded.durable);
        }
        Ok(loaded)
    }

    pub fn name(&self) -> &str {
        &self.state.credentials.name
    }

    pub fn version(&self) -> Arc<Version> {
        self.current.borrow().clone()
    }

    /// Whether a handle is to an object of one of its workers.
    pub fn owns(&self, handle: &Handle) -> bool {
        self.state.owns(handle)
    }

    /// Changes when the code does.
    pub fn versions(&self) -> watch::Receiver<Arc<Version>> {
        self.current.subscribe()
    }

    pub async fn replace(&self, code: Code) -> Result<()> {
        let next = self.version().successor(code).await?;
        let may_have_state = self.durable.has_classes() && self.durable.check_name().is_ok();
        let delay = match self.state.node.durables.router().filter(|_| may_have_state) {
            Some(cluster) => cluster.replace(self.durable.wasm(), next.code.wasm.clone()).await?,
            None => Duration::ZERO,
        };
        next.open();
        self.current.send_replace(next);
        if !delay.is_zero() {
            time_limit(delay).await;
        }
        Ok(())
    }

    fn durable_workers(&self) -> Result<GuestWorkers> {
        GuestWorkers::of(&self.state.node.durables, &self.durable)
    }

    /// The handle holds `guest`.
    fn durable_handle(&self, class: &str, key: &str, guest: Option<Handle>) -> Handle {
        let handle = self.durable_workers().and_then(|workers| workers.handle(class, key, guest));
        handle.unwrap_or_else(durable::failing)
    }

    #[inline(always)]
    fn dispatch(&self, method: &Method, request: Request) -> Reply {
        // Most calls are to a function of the guest's own, and pass no resource.
        if method.name.starts_with('$') || !request.arguments.attachments.is_empty() {
            return self.dispatch_any(method, request);
        }
        self.version().call(method, request, None).unwrap_or_else(Reply::from)
    }

    fn dispatch_any(&self, method: &Method, request: Request) -> Reply {
        let started = match &*method.name {
            METHODS => Ok(Reply::Ready(Payload::of(self.version().code.functions.signatures()))),
            SPAWN => self.spawn(request),
            durable::CALL | durable::MANAGE => {
                self.durable_workers().and_then(|workers| workers.pass_on(method, request))
            }
            _ => self.call(method, request),
        };
        started.unwrap_or_else(Reply::from)
    }

    fn call(&self, method: &Method, request: Request) -> Result<Reply> {
        let version = self.version();
        // Its variables and streams are the embedder's to give, as grants are.
        if Caller::guest(&request.context).is_some() && Role::of(&method.name) == Role::Command {
            return Err(self.locate(err!(Denied, "a guest cannot run a command"), &method.name));
        }
        // A call that takes one of this guest's resources runs in that resource's isolate.
        let resource =
            request.arguments.attachments.iter().find_map(|attachment| match attachment {
                Attachment::Handle(handle) if self.owns(handle) => Some(handle.clone()),
                _ => None,
            });
        match resource.and_then(|it| Some((it, version.code.taking_resources(&method.name)?))) {
            Some((resource, name)) => {
                let name = if name.contains('#') { name.to_owned() } else { format!("#{name}") };
                Ok(resource.start(&name.into(), request))
            }
            None => version.call(method, request, None),
        }
    }

    fn spawn(&self, request: Request) -> Result<Reply> {
        let mut reader = Reader::new(request.arguments);
        let function: String = reader.argument("function", "String")?;
        let anchors = reader.argument("anchors", "Vec<String>")?;
        if Role::of(&function) != Role::Function {
            return Err(self
                .locate(err!(Invalid, "only a guest's own functions can be spawned"), &function));
        }
        let prepared = self.state.prepare_spawn(anchors, &request.context);
        let (register, abandon) = prepared.map_err(|error| self.locate(error, &function))?;
        let request = Request { arguments: reader.rest(), ..request };
        let reply = self.version().call(&function.into(), request, Some(register))?;
        // The worker's address goes in front of the function's result.
        Ok(Reply::later(async move { reply.outcome().await?.after(abandon.disarm()) }))
    }
}

impl Object for LoadedGuest {
    fn start(self: Arc<Self>, method: &Method, request: Request) -> Reply {
        self.dispatch(method, request)
    }

    fn title(&self, method: &str, request: &Request) -> Cow<'static, str> {
        let spawned = (method == SPAWN).then(|| request.arguments.first::<String>()).flatten();
        cut(format_args!("{}.{}", self.name(), spawned.as_deref().unwrap_or(Role::show(method))))
            .into()
    }

    fn locate(&self, error: Error, function: &str) -> Error {
        self.version().code.locate(error, function)
    }

    fn durable(&self, class: &str, key: &str) -> Option<Handle> {
        Some(self.durable_handle(class, key, None))
    }
}

/// The embedder's reference to one, which keeps the host's threads running while a call is made.
#[derive(Clone)]
pub struct HostedGuest {
    pub loaded: Arc<LoadedGuest>,
    pub host: Host,
}

impl Object for HostedGuest {
    fn start(self: Arc<Self>, method: &Method, request: Request) -> Reply {
        self.loaded.dispatch(method, request)
    }

    fn title(&self, method: &str, request: &Request) -> Cow<'static, str> {
        self.loaded.title(method, request)
    }

    fn locate(&self, error: Error, function: &str) -> Error {
        self.loaded.locate(error, function)
    }

    fn durable(&self, class: &str, key: &str) -> Option<Handle> {
        let this = Handle::from_object(Arc::new(self.clone()));
        Some(self.loaded.durable_handle(class, key, Some(this)))
    }

    /// An isolate that kept its own host alive could never be dropped with it.
    fn fork(&self) -> Option<Handle> {
        Some(Handle::from_object(self.loaded.clone()))
    }
}
