//! The one mechanism behind a function call, a spawn and a method call: only the target differs.

use std::any::Any;
use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use super::{Handle, Signature};
use crate::send::BoxFuture;
use crate::value::Payload;
use crate::{Error, MaybeSend, MaybeSync, Result};

/// The method by which any object lists its [`Signature`]s.
pub const METHODS: &str = "$methods";
/// The method by which a guest spawns. Its arguments are the function's name, a list of anchors,
/// and then the function's own. Its results are the worker, and then the function's own.
pub const SPAWN: &str = "$spawn";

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
        crate::observe::private::cut(format_args!("{method}")).into()
    }

    /// Another reference to the same object, if references to it are counted one by one.
    fn fork(&self) -> Option<Handle> {
        None
    }
}

/// Which method is meant.
#[derive(Clone)]
pub struct Method {
    /// Its name.
    pub name: Cow<'static, str>,
    /// The signature that a typed caller expects.
    pub expected: Option<Signature>,
}

/// What a call carries.
#[derive(Clone, Default)]
pub struct Request {
    /// The arguments.
    pub arguments: Payload,
    /// Limits for this call alone.
    pub limits: Tighter,
    /// How many calls its caller made after this one, before it sent this one.
    pub followers: usize,
    /// Where the method runs, if it is a host object's. With `None`, it runs where it is polled.
    pub executor: Option<Arc<dyn Executor>>,
}

/// Runs the methods of host objects away from their caller, which they then cannot block.
pub trait Executor: MaybeSend + MaybeSync {
    /// Gives a future that stands for `method`. Methods begin in the order of those futures' first polls.
    fn run(self: Arc<Self>, method: BoxFuture<Result<Payload>>) -> BoxFuture<Result<Payload>>;
}

/// Limits that hold where they are below the callee's own.
#[derive(Clone, Copy, Default)]
#[expect(missing_docs, reason = "each is documented on its method of `Call`")]
pub struct Tighter {
    pub timeout: Option<Duration>,
    pub memory: Option<u64>,
    pub fuel: Option<u64>,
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
