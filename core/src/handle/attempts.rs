//! A call's deadline and its retries. They wrap the callee, so a call with neither pays nothing.

use std::any::Any;
use std::borrow::Cow;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{Either, select};

use super::{Method, Object, Payload, Reply, Request};
use crate::observe::Audience;
use crate::runtime::time_limit;
use crate::{Error, ErrorKind, Result, err};

/// The pause before the first retry. It doubles for each further one.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

#[derive(Clone)]
struct Attempts {
    object: Arc<dyn Object>,
    deadline: Option<Duration>,
    retries: u32,
}

/// The same object, with each call to it ending within `deadline`.
pub fn with_deadline(object: &Arc<dyn Object>, deadline: Duration) -> Arc<dyn Object> {
    let attempts = Attempts::at(object);
    let deadline = attempts.deadline.into_iter().chain([deadline]).min();
    Arc::new(Attempts { deadline, ..attempts })
}

/// The same object, with each call that is lost on its way made again up to `retries` times.
pub fn with_retries(object: &Arc<dyn Object>, retries: u32) -> Arc<dyn Object> {
    Arc::new(Attempts { retries, ..Attempts::at(object) })
}

impl Attempts {
    /// One wrapper holds both settings, so the deadline covers all attempts whichever was set first.
    fn at(object: &Arc<dyn Object>) -> Self {
        let wrapped = (&**object as &dyn Any).downcast_ref().cloned();
        wrapped.unwrap_or_else(|| Self { object: object.clone(), deadline: None, retries: 0 })
    }

    async fn retry(&self, mut reply: Reply, method: &Method, request: Request) -> Result<Payload> {
        let mut pause = FIRST_PAUSE;
        for _ in 0..self.retries {
            match reply.outcome().await {
                Err(error) if was_cut_short(&error) => time_limit(pause).await,
                outcome => return outcome,
            }
            pause = LONGEST_PAUSE.min(2 * pause);
            let start = || self.object.clone().start(method, request.clone());
            reply = Audience::over(request.context.audience.as_ref(), start);
        }
        reply.outcome().await
    }
}

fn was_cut_short(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Cancelled)
}

impl Object for Attempts {
    fn start(self: Arc<Self>, method: &Method, mut request: Request) -> Reply {
        let timer = self.deadline.map(|deadline| (deadline, time_limit(deadline)));
        request.context.has_deadline |= timer.is_some();
        let spare = if self.retries > 0 { request.clone() } else { Request::default() };
        let (first, method) = (self.object.clone().start(method, request), method.clone());
        Reply::later(async move {
            let attempts = pin!(self.retry(first, &method, spare));
            let Some((deadline, timer)) = timer else { return attempts.await };
            match select(attempts, timer).await {
                Either::Left((outcome, _)) => outcome,
                Either::Right(_) => Err(self.locate(
                    err!(Timeout, "the call did not end within its deadline of {deadline:?}"),
                    &method.name,
                )),
            }
        })
    }

    fn locate(&self, error: Error, method: &str) -> Error {
        self.object.locate(error, method)
    }

    fn title(&self, method: &str, request: &Request) -> Cow<'static, str> {
        self.object.title(method, request)
    }
}
