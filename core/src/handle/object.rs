//! The one mechanism behind a function call, a spawn and a method call: only the target differs.

use std::any::Any;
use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use super::Handle;
use super::context::Context;
use super::method::Method;
use super::payload::Payload;
use crate::send::BoxFuture;
use crate::{Error, MaybeSend, MaybeSync, Result};

/// What a handle refers to.
pub trait Object: Any + MaybeSend + MaybeSync {
    /// Begins a call without waiting. Calls begin in the order of this, and then of first polls.
    fn start(self: Arc<Self>, method: &Method, request: Request) -> Reply;

    /// Puts a call to this object on the error's path.
    fn locate(&self, error: Error, _method: &str) -> Error {
        error
    }

    /// What events call a call to this object.
    fn title(&self, method: &str, _request: &Request) -> Cow<'static, str> {
        crate::text::cut(format_args!("{method}")).into()
    }

    /// Another reference to the same object, if references to it are counted one by one.
    fn fork(&self) -> Option<Handle> {
        None
    }

    /// A handle to one of its durable workers, if it is a guest that can make one without a call.
    fn durable(&self, _class: &str, _key: &str) -> Option<Handle> {
        None
    }
}

/// Something that refers to an [`Object`]: a `Handle`, a `GuestHandle` or a `Node`.
pub trait RawHandle {
    /// Makes one for any object.
    fn from_object(object: Arc<dyn Object>) -> Self;

    /// What it refers to.
    fn object(&self) -> &Arc<dyn Object>;

    /// Passes a request to that object.
    fn start(&self, method: &Method, request: Request) -> Reply {
        self.object().clone().start(method, request)
    }

    /// A handle that counts as a holder of its own.
    fn fork(&self) -> Handle {
        self.object().fork().unwrap_or_else(|| Handle::from_object(self.object().clone()))
    }

    /// The object, if it is a `T`.
    fn downcast<T: Object>(&self) -> Option<&T> {
        (&**self.object() as &dyn Any).downcast_ref()
    }
}

/// What a call carries.
#[derive(Clone, Default)]
pub struct Request {
    /// The arguments.
    pub arguments: Payload,
    /// Limits for this call alone.
    pub limits: CallLimits,
    /// How many more calls its caller is known to be making beside this one.
    pub batch: usize,
    /// Who makes it, and who listens to it.
    pub context: Context,
}

/// Limits that hold where they are below the callee's own.
#[derive(Clone, Copy, Default)]
#[expect(missing_docs, reason = "each is documented on its method of `Call`")]
pub struct CallLimits {
    pub timeout: Option<Duration>,
    pub memory: Option<u64>,
    pub fuel: Option<u64>,
}

impl CallLimits {
    /// The lower of each limit.
    #[must_use]
    pub fn min(self, other: Self) -> Self {
        Self {
            timeout: self.timeout.into_iter().chain(other.timeout).min(),
            memory: self.memory.into_iter().chain(other.memory).min(),
            fuel: self.fuel.into_iter().chain(other.fuel).min(),
        }
    }
}

/// How a call that has begun will end.
pub enum Reply {
    /// It has ended.
    Ready(Result<Payload>),
    /// Dropping this cancels it.
    Later(BoxFuture<Result<Payload>>),
}

impl Reply {
    /// A call that ends when `outcome` does.
    pub fn later(outcome: impl Future<Output = Result<Payload>> + MaybeSend + 'static) -> Self {
        Self::Later(Box::pin(outcome))
    }

    /// Waits for the end.
    pub async fn outcome(self) -> Result<Payload> {
        match self {
            Self::Ready(outcome) => outcome,
            Self::Later(outcome) => outcome.await,
        }
    }
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        Self::Ready(Err(error))
    }
}
