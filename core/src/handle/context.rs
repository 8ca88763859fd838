//! Who makes a call.
//!
//! A [`Request`](super::Request) carries that. A host object's method is the one exception: it is the
//! embedder's code, whose calls take no such argument. So while it is polled, its caller is on the
//! thread, where [`Call`](super::Call) finds it.

use std::any::Any;
use std::cell::RefCell;
use std::future::poll_fn;
use std::sync::Arc;

use super::payload::Payload;
use crate::observe::Audience;
use crate::send::BoxFuture;
use crate::{MaybeSend, MaybeSync, Result};

thread_local! {
    static METHOD_CALLER: RefCell<Option<Arc<dyn Caller>>> = const { RefCell::new(None) };
}

/// Who makes a call, and who listens to it.
#[derive(Clone, Default)]
pub struct Context {
    /// `None` if it is the embedder.
    pub caller: Option<Arc<dyn Caller>>,
    /// `None` if nobody listens.
    pub audience: Option<Audience>,
    /// Whether it was made outside the host's runtime, and handed to a task there to be started.
    pub is_handed_in: bool,
}

/// The guest that a call is made for, with its authority, deadline and depth. The host defines it.
pub trait Caller: Any + MaybeSend + MaybeSync {
    /// Gives a future that runs a host object's method for this caller. Methods begin in the order
    /// of those futures' first polls.
    fn run_method(
        self: Arc<Self>,
        method: BoxFuture<Result<Payload>>,
    ) -> BoxFuture<Result<Payload>>;
}

/// Makes `caller` the caller of every call that `method` makes.
pub fn on_behalf_of(
    caller: Arc<dyn Caller>,
    mut method: BoxFuture<Result<Payload>>,
) -> BoxFuture<Result<Payload>> {
    Box::pin(poll_fn(move |cx| {
        let outer = METHOD_CALLER.replace(Some(caller.clone()));
        let _restore = scopeguard::guard(outer, |outer| METHOD_CALLER.set(outer));
        method.as_mut().poll(cx)
    }))
}

/// The caller of the host object's method that is being polled, if one is.
pub(super) fn method_caller() -> Option<Arc<dyn Caller>> {
    METHOD_CALLER.try_with(|caller| caller.borrow().clone()).ok().flatten()
}
