//! What a handle to a worker's object refers to.

use std::borrow::Cow;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};

use futures::FutureExt;
use isolatch_core::unstable::text::cut;
use isolatch_core::unstable::{Method, Object, Payload, RawError, RawHandle, Reply, Request, new};
use isolatch_core::{Error, ErrorKind, Handle, Result};

use super::WorkerState;
use super::driver::Begun;
use super::end::gone;
use crate::instance::{Callee, Caller, Invocation, IsolateState, Wait};
use crate::limits;
use crate::pool::reply::ReplyReceiver;

/// An object that a worker has sent out. It is released when this is dropped.
struct Offered {
    worker: Arc<WorkerState>,
    number: u64,
}

impl Drop for Offered {
    fn drop(&mut self) {
        self.worker.isolate.mailbox.release(self.number);
    }
}

/// One holder's claim on such an object.
pub struct Reference(Arc<Offered>);

impl Reference {
    pub fn first(worker: Arc<WorkerState>, number: u64) -> Handle {
        Self::to(Arc::new(Offered { worker, number }))
    }

    fn to(object: Arc<Offered>) -> Handle {
        object.worker.references.fetch_add(1, Ordering::SeqCst);
        Handle::from_object(Arc::new(Self(object)))
    }

    /// The worker whose object a handle refers to, if it does.
    pub fn owner(handle: &Handle) -> Option<&Arc<WorkerState>> {
        handle.downcast().map(|Self(object)| &object.worker)
    }

    /// The number of the object that a handle refers to, if that is in this isolate.
    pub fn number_in(isolate: &Arc<IsolateState>, handle: &Handle) -> Option<u64> {
        let Self(object) = handle.downcast()?;
        Arc::ptr_eq(&object.worker.isolate, isolate).then_some(object.number)
    }

    /// The guest is sent only the identity of the caller's signature, and cannot show its text.
    fn explain(&self, mut error: Error, method: &Method) -> Error {
        if let Some(expected) = &method.expected
            && error.kind() == ErrorKind::Mismatch
            && error.path().len() == 0
        {
            error.details().message +=
                &format!(", and the caller expects `{}{}`", method.name, expected.text);
        }
        self.locate(error, &method.name)
    }

    fn count(&self, failure: Option<ErrorKind>) {
        self.0.worker.isolate.meters.methods.count(failure);
    }

    #[inline]
    fn send(&self, method: &Method, request: Request) -> Result<Begun> {
        let Request { arguments, limits, context, .. } = request;
        let Offered { worker, number } = &*self.0;
        let WorkerState { isolate, inbox, address, waker, .. } = &**worker;
        limits::check(&arguments, "the arguments", isolate.limits())?;
        let timeout = limits.timeout.into_iter().fold(isolate.limits().timeout, Ord::min);
        let mut invocation = Box::new(Invocation {
            object: *number,
            method: method.clone(),
            arguments,
            deadline: None,
        });
        if isolate.mailbox.has_released(*number) {
            return Err(Error::unreachable("the object has been dropped", false));
        }
        // A guest's call begins on another guest's turn, and those must not stack up.
        if worker.speed.is_quick()
            && isolate.policy.pool.in_place
            && context.caller.is_none()
            && context.audience.is_none()
            && let Some(Some(driver)) = worker.driver.try_lock().as_deref_mut()
        {
            match driver.call_in_place(invocation, timeout) {
                Ok(begun) => return Ok(begun),
                Err(unsent) => invocation = unsent,
            }
        }
        let (id, reply) = inbox
            .send(isolate, invocation, timeout, context.audience)
            .map_err(|exit| gone(*address, &exit, false))?;
        waker.wake();
        Ok(Begun::Open(id, reply))
    }
}

impl Object for Reference {
    fn start(self: Arc<Self>, method: &Method, request: Request) -> Reply {
        let callee = || Callee::Isolate(Arc::downgrade(&self.0.worker.isolate));
        let _wait = Caller::of(&request.context).and_then(|caller| caller.wait_on(callee()));
        match self.send(method, request).unwrap_or_else(|error| Begun::Answered(Err(error))) {
            Begun::Open(id, reply) => Reply::later(Sent {
                id: Some(id),
                reply,
                method: method.clone(),
                target: self,
                _wait,
            }),
            Begun::Answered(outcome) => {
                self.count(outcome.as_ref().err().map(Error::kind));
                Reply::Ready(outcome.map_err(|error| self.explain(error, method)))
            }
        }
    }

    fn locate(&self, error: Error, method: &str) -> Error {
        let WorkerState { address, owner, .. } = &*self.0.worker;
        let method = limits::clip(method.to_owned(), limits::MAX_NAME);
        error
            .within(new::method_frame(format!("guest `{}`, worker {address}", owner.guest), method))
    }

    fn title(&self, method: &str, _: &Request) -> Cow<'static, str> {
        cut(format_args!("{}.{method}", self.0.worker.owner.guest)).into()
    }

    fn fork(&self) -> Option<Handle> {
        Some(Self::to(self.0.clone()))
    }
}

impl Drop for Reference {
    fn drop(&mut self) {
        let worker = &self.0.worker;
        // Only a worker that holds handles itself can be part of a cycle.
        if worker.references.fetch_sub(1, Ordering::SeqCst) > 1
            && !worker.isolate.handles.lock().is_empty()
        {
            worker.registry.may_have_garbage.notify_one();
        }
    }
}

/// A call in flight, which keeps its object alive.
struct Sent {
    /// `None` once there is nothing to cancel.
    id: Option<u64>,
    reply: ReplyReceiver,
    method: Method,
    target: Arc<Reference>,
    /// That of the guest which made the call.
    _wait: Option<Wait>,
}

impl Future for Sent {
    type Output = Result<Payload>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<Payload>> {
        let outcome = ready!(self.reply.poll_unpin(cx));
        self.id = None;
        self.target.count(outcome.as_ref().err().map(Error::kind));
        Poll::Ready(outcome.map_err(|error| self.target.explain(error, &self.method)))
    }
}

impl Drop for Sent {
    fn drop(&mut self) {
        if let Some(id) = self.id {
            let WorkerState { inbox, isolate, waker, .. } = &*self.target.0.worker;
            self.target.count(Some(ErrorKind::Cancelled));
            inbox.cancel(isolate, id);
            waker.wake();
        }
    }
}

/// No call is quick in a debug build, so this test says that one has been.
#[cfg(test)]
mod tests {
    use std::time::Duration;

    use isolatch_core::unstable::CallLimits;

    use super::*;
    use crate::{Config, Host};

    /// How those calls ended that did so on this thread. Every other one has a nanosecond.
    async fn ended_in_place(in_place: bool) -> Vec<(Duration, Option<ErrorKind>)> {
        let mut config = Config::default();
        (config.guest("servant").pool.in_place, config.cache.enabled) = (Some(in_place), false);
        let guest = Host::new(config).unwrap().load(isolatch_guests::SERVANT).await.unwrap();
        let (_, servant) = guest.spawn::<Handle>("start", ()).await.unwrap();
        let (worker, mut ends) = (Reference::owner(&servant).unwrap(), Vec::new());
        for timeout in [Duration::MAX, Duration::from_nanos(1)].repeat(25) {
            while worker.resting().is_none() {
                tokio::task::yield_now().await;
            }
            worker.speed.note(Duration::ZERO, 0);
            let limits = CallLimits { timeout: Some(timeout), ..CallLimits::default() };
            match servant.start(&"nothing".into(), Request { limits, ..Request::default() }) {
                Reply::Ready(outcome) => ends.push((timeout, outcome.err().map(|it| it.kind()))),
                Reply::Later(reply) => drop(reply.await),
            }
        }
        ends.sort();
        ends.dedup();
        ends
    }

    #[tokio::test]
    async fn a_quick_method_runs_in_place_and_within_its_deadline_unless_that_is_turned_off() {
        let late = (Duration::from_nanos(1), Some(ErrorKind::Timeout));
        assert_eq!(ended_in_place(true).await, [late, (Duration::MAX, None)]);
        assert_eq!(ended_in_place(false).await, []);
    }
}
