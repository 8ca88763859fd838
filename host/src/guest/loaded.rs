//! A guest as an object, whose methods are its functions.

use std::borrow::Cow;
use std::sync::{Arc, Weak};

use isolatch_core::unstable::text::cut;
use isolatch_core::unstable::{
    Attachment, METHODS, Method, Object, Payload, RawHandle, Reader, Reply, Request, SPAWN,
};
use isolatch_core::{Error, Handle, Result, err};
use tokio::sync::watch;

use crate::host::Host;
use crate::instance::{Caller, Code, Role};
use crate::node::GuestState;
use crate::pool::Version;

/// A guest through all of its versions. It lasts until no handle to it and no worker of it is left.
pub struct LoadedGuest {
    state: Arc<GuestState>,
    current: watch::Sender<Arc<Version>>,
}

impl LoadedGuest {
    /// `is_own` says whether the embedder loaded it.
    pub async fn new(host: &Host, code: Code, is_own: bool) -> Result<Arc<Self>> {
        let loaded = Arc::new_cyclic(|this: &Weak<Self>| {
            let state = GuestState::new(host.node_state(), &code.policy, this.clone(), is_own);
            let current = watch::Sender::new(Version::new(host.pool(), code, state.clone()));
            Self { state, current }
        });
        let version = loaded.version();
        version.take_snapshot().await?;
        version.open();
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
        next.open();
        self.current.send_replace(next);
        Ok(())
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
}

/// The embedder's reference to one, which keeps the host's threads running while a call is made.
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

    /// An isolate that kept its own host alive could never be dropped with it.
    fn fork(&self) -> Option<Handle> {
        Some(Handle::from_object(self.loaded.clone()))
    }
}
