//! Who makes a call.
//!
//! A [`Request`](super::Request) carries that. A host object's method is the one exception: it is the
//! embedder's code, whose calls take no such argument. So while it is polled, its caller is on the
//! thread, where [`Call`](super::Call) finds it.

use std::any::Any;
use std::cell::RefCell;
use std::sync::Arc;
use std::task::Poll;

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
    /// Whether it ends at a deadline, and so may wait for a callee that is not there yet.
    pub has_deadline: bool,
}

/// The guest that a call is made for, with its authority, deadline and depth. The host defines it.
pub trait Caller: Any + MaybeSend + MaybeSync {
    /// Polls a host object's method once, if it may run on this thread. One that has not ended is
    /// then for [`run_method`](Self::run_method).
    fn try_method(&self, method: &mut BoxFuture<Result<Payload>>) -> Poll<Result<Payload>>;

    /// Gives a future that runs a host object's method for this caller. Methods begin in the order
    /// of those futures' first polls.
    fn run_method(
        self: Arc<Self>,
        method: BoxFuture<Result<Payload>>,
    ) -> BoxFuture<Result<Payload>>;
}

/// Makes `caller` the caller of every call that is sent during `poll`.
#[inline]
pub fn on_behalf_of<T>(caller: Arc<dyn Caller>, poll: impl FnOnce() -> T) -> T {
    let swap = |caller| METHOD_CALLER.with(|current| current.replace(caller));
    let _restore = scopeguard::guard(swap(Some(caller)), |outer| drop(swap(outer)));
    poll()
}

/// The caller of the host object's method that is being polled, if one is.
#[inline]
pub(super) fn method_caller() -> Option<Arc<dyn Caller>> {
    METHOD_CALLER.try_with(|caller| caller.borrow().clone()).ok().flatten()
}
