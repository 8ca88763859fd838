//! An object that lives here.

use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{Either, select};

use super::{METHODS, Method, Object, Payload, Reader, Reply, Request, Serve, interface};
use crate::error::{RawError, log_unreceived};
use crate::{Error, Frame, MaybeSend, MaybeSync, Result, err, runtime};

pub struct Local<I: ?Sized, T> {
    /// `None` only while this is dropped.
    object: Option<Arc<T>>,
    interface: PhantomData<fn() -> Box<I>>,
}

impl<I: ?Sized, T> Local<I, T> {
    pub fn new(object: Arc<T>) -> Self {
        Self { object: Some(object), interface: PhantomData }
    }
}

impl<I: Serve<T> + ?Sized, T: MaybeSend + MaybeSync + 'static> Object for Local<I, T> {
    fn start(self: Arc<Self>, method: &Method, request: Request) -> Reply {
        let Request { arguments, limits, context, .. } = request;
        if method.name == METHODS {
            return Reply::Ready(Payload::of(I::METHODS));
        }
        let index = match interface::find(I::METHODS, method) {
            Ok(index) => index,
            Err(error) => return self.locate(error, &method.name).into(),
        };
        let object = self.object.clone().expect("it is not being dropped");
        let mut call = I::dispatch(object, index, Reader::new(arguments));
        let deadline = limits.timeout.map(Deadline::after);
        // In a guest there is no panic to catch, and no frame to add.
        if cfg!(target_family = "wasm") && deadline.is_none() {
            return Reply::Later(call);
        }
        if let Some(caller) = context.caller.as_ref().filter(|_| deadline.is_none()) {
            let caught = catch_unwind(AssertUnwindSafe(|| caller.try_method(&mut call)));
            if let Poll::Ready(outcome) =
                caught.unwrap_or_else(|it| Poll::Ready(Err(Error::from_panic(&*it))))
            {
                return Reply::Ready(outcome.map_err(|error| self.locate(error, &method.name)));
            }
        }
        let call = async move {
            let caught = AssertUnwindSafe(call).catch_unwind().await;
            let outcome = caught.unwrap_or_else(|panic| Err(Error::from_panic(&*panic)));
            // No timer can interrupt a method that blocks.
            deadline.filter(Deadline::has_passed).map_or(outcome, |late| Err(late.error()))
        };
        let call = match context.caller {
            Some(caller) => Either::Left(caller.run_method(Box::pin(call))),
            None => Either::Right(call),
        };
        Reply::later(async move {
            let outcome = match deadline {
                Some(deadline) => {
                    select(pin!(call), pin!(deadline.passed())).await.factor_first().0
                }
                None => call.await,
            };
            outcome.map_err(|error| self.locate(error, &I::METHODS[index].name))
        })
    }

    fn locate(&self, error: Error, method: &str) -> Error {
        // A guest's objects are named by the host, which cannot be lied to.
        if cfg!(target_family = "wasm") {
            return error;
        }
        error.within(Frame::Method { owner: "the host".to_owned(), method: method.to_owned() })
    }
}

/// The last handle can go on any of the host's threads, which a destructor must not bring down.
impl<I: ?Sized, T> Drop for Local<I, T> {
    fn drop(&mut self) {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| drop(self.object.take()))) {
            log_unreceived(&Error::from_panic(&*panic));
        }
    }
}

#[derive(Clone, Copy)]
struct Deadline {
    start: Duration,
    timeout: Duration,
}

impl Deadline {
    fn after(timeout: Duration) -> Self {
        Self { start: runtime::now(), timeout }
    }

    fn left(&self) -> Duration {
        self.timeout.saturating_sub(runtime::now().saturating_sub(self.start))
    }

    fn has_passed(&self) -> bool {
        self.left().is_zero()
    }

    /// Sets no timer until it is polled, which spares one for a method that ends at once.
    async fn passed(self) -> Result<Payload> {
        runtime::time_limit(self.left()).await;
        Err(self.error())
    }

    fn error(self) -> Error {
        err!(Timeout, "the call ran past its timeout of {:?}", self.timeout)
    }
}
