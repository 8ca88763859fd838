//! A guest as an object, whose methods are its functions.

use std::borrow::Cow;
use std::sync::{Arc, Weak};

use isolatch_core::__private::{
    METHODS, Method, Object, Payload, Reader, Reply, Request, SPAWN, cut,
};
use isolatch_core::{Error, Result};
use tokio::sync::watch;

use crate::pool::{Deployment, Pool};
use crate::sandbox::Code;
use crate::workers::{Tenant, Workers};

pub struct Loaded {
    tenant: Arc<Tenant>,
    current: watch::Sender<Arc<Deployment>>,
}

impl Loaded {
    pub fn new(pool: &Pool, workers: &Arc<Workers>, code: Code, is_own: bool) -> Arc<Self> {
        let loaded = Arc::new_cyclic(|this: &Weak<Self>| {
            let tenant = Tenant::new(workers, code.name(), code.policy(), this.clone(), is_own);
            Self {
                current: watch::Sender::new(Deployment::new(pool, code, tenant.clone())),
                tenant,
            }
        });
        loaded.deployment().open();
        loaded
    }

    pub fn name(&self) -> &str {
        &self.tenant.name
    }

    pub fn deployment(&self) -> Arc<Deployment> {
        self.current.borrow().clone()
    }

    /// Changes when the code does.
    pub fn versions(&self) -> watch::Receiver<Arc<Deployment>> {
        self.current.subscribe()
    }

    pub async fn replace(&self, code: Code) -> Result<()> {
        let next = self.deployment().successor(code).await?;
        next.open();
        self.current.send_replace(next);
        Ok(())
    }

    pub fn begin(&self, method: &Method, request: Request) -> Reply {
        let started = match &*method.name {
            METHODS => {
                Payload::of(self.deployment().code().signatures()).map(|all| Reply::Ready(Ok(all)))
            }
            SPAWN => self.spawn(request),
            _ => self.deployment().job(method, request).map(|job| job.start()),
        };
        started.unwrap_or_else(Reply::from)
    }

    fn spawn(&self, Request { arguments, limits, .. }: Request) -> Result<Reply> {
        let mut reader = Reader::new(arguments);
        let function: String = reader.argument("function", "String")?;
        let anchors = reader.argument("anchors", "Vec<String>")?;
        let (birth, undelivered) =
            self.tenant.conceive(anchors).map_err(|error| self.locate(error, &function))?;
        let function = Method { name: function.into(), expected: None };
        let reply = self
            .deployment()
            .job(&function, Request { arguments: reader.rest(), limits, ..Request::default() })?
            .spawn(birth);
        Ok(Reply::later(async move { undelivered.deliver(reply.outcome().await?) }))
    }
}

impl Object for Loaded {
    fn start(self: Arc<Self>, method: &Method, request: Request) -> Reply {
        self.begin(method, request)
    }

    fn title(&self, method: &str, request: &Request) -> Cow<'static, str> {
        let spawned = (method == SPAWN).then(|| request.arguments.first::<String>()).flatten();
        cut(format_args!("{}.{}", self.name(), spawned.as_deref().unwrap_or(method))).into()
    }

    fn locate(&self, error: Error, function: &str) -> Error {
        self.deployment().code().locate(error, function)
    }
}
