//! An object that is on its way, and keeps calls in order until it has come.

use std::sync::Arc;

use isolatch::unstable::events::Audience;
use isolatch::unstable::{Method, Object, RawHandle, Reply, Request};
use isolatch::{Error, Handle, Result};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tracing::Span;

type Queued = Box<dyn FnOnce(&Result<Handle>) + Send>;

/// Its queue is bounded by the calls that a member may have open.
#[derive(Default)]
pub struct PendingObject(Mutex<State>);

#[derive(Default)]
struct State {
    object: Option<Result<Handle>>,
    queued: Vec<(Arc<()>, Queued)>,
}

impl PendingObject {
    pub fn resolve(&self, object: Result<Handle>) {
        loop {
            let mut state = self.0.lock();
            if state.queued.is_empty() {
                state.object.get_or_insert(object);
                return;
            }
            let queued = std::mem::take(&mut state.queued);
            drop(state);
            queued
                .into_iter()
                .filter(|(caller, _)| Arc::strong_count(caller) > 1)
                .for_each(|(_, start)| start(&object));
        }
    }
}

fn forward(object: &Result<Handle>, method: &Method, request: Request) -> Reply {
    match object {
        Ok(object) => object.start(method, request),
        Err(error) => error.clone().into(),
    }
}

impl Object for PendingObject {
    fn start(self: Arc<Self>, method: &Method, request: Request) -> Reply {
        let mut state = self.0.lock();
        if let Some(object) = state.object.clone() {
            drop(state);
            return forward(&object, method, request);
        }
        let (method, span) = (method.clone(), Span::current());
        let (caller, (sender, started)) = (Arc::new(()), oneshot::channel());
        let is_full = state.queued.len() == state.queued.capacity();
        let _cancelled: Vec<_> = state
            .queued
            .extract_if(.., |(caller, _)| is_full && Arc::strong_count(caller) == 1)
            .collect();
        let start = move |object: &Result<Handle>| {
            let _entered = span.enter();
            let audience = request.context.audience.clone();
            let _ = sender
                .send(Audience::over(audience.as_ref(), || forward(object, &method, request)));
        };
        state.queued.push((caller.clone(), Box::new(start)));
        drop(state);
        Reply::later(async move {
            let _waiting = (caller, self);
            started
                .await
                .map_err(|_| Error::unreachable("the object never arrived", false))?
                .outcome()
                .await
        })
    }
}
