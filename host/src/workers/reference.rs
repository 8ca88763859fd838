//! What a handle to a worker's object refers to.

use std::borrow::Cow;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};

use futures::FutureExt;
use isolatch_core::__private::{Audience, Method, Object, Payload, Reply, Request, cut};
use isolatch_core::{Error, ErrorKind, Frame, Handle, Result};

use super::driver::Begun;
use super::resident::{Resident, gone};
use crate::receipt::Receipt;
use crate::sandbox::{self, Invocation, Nesting, Wait};

/// An object that a worker has sent out. It is released when this is dropped.
struct Offered {
    resident: Arc<Resident>,
    number: u64,
}

impl Drop for Offered {
    fn drop(&mut self) {
        self.resident.link.mailbox.release(self.number);
    }
}

/// One holder's claim on such an object.
pub struct Reference(Arc<Offered>);

impl Reference {
    pub fn first(resident: Arc<Resident>, number: u64) -> Handle {
        Self::to(Arc::new(Offered { resident, number }))
    }

    fn to(object: Arc<Offered>) -> Handle {
        object.resident.references.fetch_add(1, Ordering::SeqCst);
        Handle::__of(Arc::new(Self(object)))
    }

    /// The worker whose object a handle refers to, if it does.
    pub fn owner(handle: &Handle) -> Option<&Arc<Resident>> {
        handle.__downcast().map(|Self(object)| &object.resident)
    }

    /// The guest is sent only the identity of the caller's signature, and cannot show its text.
    fn explain(&self, mut error: Error, method: &Method) -> Error {
        if let Some(expected) = &method.expected
            && error.kind() == ErrorKind::Mismatch
            && error.path().len() == 0
        {
            error.__details().message +=
                &format!(", and the caller expects `{}{}`", method.name, expected.text);
        }
        self.locate(error, &method.name)
    }

    fn count(&self, failure: Option<ErrorKind>) {
        self.0.resident.link.meters().methods.count(failure);
    }

    fn send(&self, method: &Method, Request { arguments, limits, .. }: Request) -> Result<Begun> {
        let Offered { resident, number } = &*self.0;
        let Resident { link, inbox, address, driver, .. } = &**resident;
        sandbox::check(&arguments, "the arguments", link.limits())?;
        let timeout = limits.timeout.into_iter().fold(link.limits().timeout, Ord::min);
        let mut invocation =
            Box::new(Invocation { object: *number, method: method.clone(), arguments });
        if link.mailbox.has_released(*number) {
            return Err(Error::unreachable("the object has been dropped", false));
        }
        // A guest's call begins on another guest's turn, and those must not stack up.
        if resident.quickness.is_quick()
            && link.policy().pool.in_place
            && Nesting::current().is_none()
            && Audience::current().is_none()
            && let Some(Some(driver)) = resident.seat.try_lock().as_deref_mut()
        {
            match driver.call_here(invocation, timeout) {
                Ok(begun) => return Ok(begun),
                Err(unsent) => invocation = unsent,
            }
        }
        let (id, receipt) =
            inbox.send(link, invocation, timeout).map_err(|exit| gone(*address, &exit, false))?;
        driver.wake();
        Ok(Begun::Open(id, receipt))
    }
}

impl Object for Reference {
    fn start(self: Arc<Self>, method: &Method, request: Request) -> Reply {
        match self.send(method, request).unwrap_or_else(|error| Begun::Answered(Err(error))) {
            Begun::Open(id, receipt) => {
                let _wait = Wait::on_isolate().map(|wait| wait.reaches(&self.0.resident.link));
                Reply::later(Sent {
                    id: Some(id),
                    receipt,
                    method: method.clone(),
                    target: self,
                    _wait,
                })
            }
            Begun::Answered(outcome) => {
                self.count(outcome.as_ref().err().map(Error::kind));
                Reply::Ready(outcome.map_err(|error| self.explain(error, method)))
            }
        }
    }

    fn locate(&self, error: Error, method: &str) -> Error {
        let Resident { address, owner, .. } = &*self.0.resident;
        let method = sandbox::clip(method.to_owned(), sandbox::MAX_NAME);
        error
            .__within(Frame::__method(format!("guest `{}`, worker {address}", owner.guest), method))
    }

    fn title(&self, method: &str, _: &Request) -> Cow<'static, str> {
        cut(format_args!("{}.{method}", self.0.resident.owner.guest)).into()
    }

    fn fork(&self) -> Option<Handle> {
        Some(Self::to(self.0.clone()))
    }
}

impl Drop for Reference {
    fn drop(&mut self) {
        let resident = &self.0.resident;
        // Only a worker that holds handles itself can be part of a cycle.
        if resident.references.fetch_sub(1, Ordering::SeqCst) > 1
            && !resident.link.held.lock().is_empty()
        {
            resident.workers.suspicion.notify_one();
        }
    }
}

/// A call in flight, which keeps its object alive.
struct Sent {
    /// `None` once there is nothing to cancel.
    id: Option<u64>,
    receipt: Receipt,
    method: Method,
    target: Arc<Reference>,
    /// That of the guest which made the call.
    _wait: Option<Wait>,
}

impl Future for Sent {
    type Output = Result<Payload>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<Payload>> {
        let outcome = ready!(self.receipt.poll_unpin(cx));
        self.id = None;
        self.target.count(outcome.as_ref().err().map(Error::kind));
        Poll::Ready(outcome.map_err(|error| self.target.explain(error, &self.method)))
    }
}

impl Drop for Sent {
    fn drop(&mut self) {
        if let Some(id) = self.id {
            let Resident { inbox, link, driver, .. } = &*self.target.0.resident;
            self.target.count(Some(ErrorKind::Cancelled));
            inbox.cancel(link, id);
            driver.wake();
        }
    }
}

/// No call is quick in a debug build, so this test says that one has been.
#[cfg(test)]
mod tests {
    use std::time::Duration;

    use isolatch_core::__private::Tighter;

    use super::*;
    use crate::{Config, Host};

    /// How those calls ended that did so on this thread. Every other one has a nanosecond.
    async fn ended_in_place(in_place: bool) -> Vec<(Duration, Option<ErrorKind>)> {
        let mut config = Config::default();
        (config.guest("servant").pool.in_place, config.cache.enabled) = (Some(in_place), false);
        let guest = Host::new(config).unwrap().load(isolatch_guests::SERVANT).await.unwrap();
        let (_, servant) = guest.spawn::<Handle>("start", ()).await.unwrap();
        let (resident, mut ends) = (Reference::owner(&servant).unwrap(), Vec::new());
        for timeout in [Duration::MAX, Duration::from_nanos(1)].repeat(25) {
            while resident.resting().is_none() {
                tokio::task::yield_now().await;
            }
            resident.quickness.note(Duration::ZERO, 0);
            let limits = Tighter { timeout: Some(timeout), ..Tighter::default() };
            let nothing = Method { name: "nothing".into(), expected: None };
            match servant
                .__object()
                .clone()
                .start(&nothing, Request { limits, ..Request::default() })
            {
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
