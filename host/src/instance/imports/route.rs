//! Makes the call that serves an import. The guest waits on its fiber, which holds no thread.

use std::sync::Arc;

use isolatch_core::unstable::cbor::decode_reference;
use isolatch_core::unstable::events::Audience;
use isolatch_core::unstable::{
    Attachment, BoxFuture, Context, ISOLATE, Method, Payload, RawHandle, Request, start_call,
};
use isolatch_core::{Handle, Result, err};

use super::Binding;
use crate::instance::IsolateState;
use crate::instance::contract::wit::Place;
use crate::instance::data::StoreData;
use crate::wit;

/// Where the calls of one imported function go.
pub enum Route {
    /// To the handle that is its first argument.
    Resource(Method),
    Bound(Target, Method),
}

pub struct Target {
    handle: Handle,
    /// Set if each importing isolate gets an isolate of that guest to itself, so that all the
    /// resources which it makes are in one. The number tells it from other such guests.
    isolate: Option<usize>,
}

impl Target {
    /// For a function that the binding at `index` serves.
    pub fn new(function: &wit::Signature, bindings: &[Binding], index: usize) -> Self {
        let Binding { target, methods, .. } = &bindings[index];
        let has_resources = methods.iter().any(|export| {
            // Only a component's own exports have no identity. A resource's functions are in brackets.
            export.identity.is_none() && (function.has_resources() || export.name.contains('['))
        });
        let first = bindings.iter().position(|it| Arc::ptr_eq(it.target.object(), target.object()));
        Self { handle: target.clone(), isolate: first.filter(|_| has_resources) }
    }

    async fn for_isolate(&self, isolate: &IsolateState, context: &Context) -> Result<Handle> {
        let Some(number) = self.isolate else { return Ok(self.handle.clone()) };
        let full = |_| isolate.too_many("hold more handles");
        if let Some(&key) = isolate.serving_isolates.lock().get(&number) {
            return isolate.held(key).map_err(full);
        }
        let handle = call(&self.handle, &ISOLATE.into(), Payload::default(), context)
            .await?
            .into_result()?;
        isolate.serving_isolates.lock().insert(number, isolate.hold(&handle).map_err(full)?);
        Ok(handle)
    }
}

impl Route {
    pub fn call(
        self: Arc<Self>,
        data: &mut StoreData,
        arguments: Payload,
    ) -> BoxFuture<Result<Payload>> {
        let (isolate, (call, deadline)) = (data.shared.clone(), data.entered_with);
        let context = data.context(Some(Place { call, scope: 0 }));
        let may_move = data.may_move;
        Box::pin(async move {
            if let Some(queue) = isolate.outbox.methods.get().filter(|_| may_move) {
                queue.move_guest_if_quicker().await;
            }
            let context = context.map_err(|why| err!(Trap, "{why}"))?;
            let _blocked = isolate.waits.enter_import();
            let served = self.serve(&isolate, arguments, &context);
            // A function's deadline drops its whole isolate, and this with it.
            let Some(deadline) = deadline else { return served.await };
            tokio::select! {
                biased;
                outcome = served => outcome,
                error = deadline.passed() => Err(error),
            }
        })
    }

    async fn serve(
        &self,
        isolate: &IsolateState,
        mut arguments: Payload,
        context: &Context,
    ) -> Result<Payload> {
        let (target, method) = match self {
            Self::Resource(method) => (take_receiver(&mut arguments), method),
            Self::Bound(target, method) => (target.for_isolate(isolate, context).await?, method),
        };
        call(&target, method, arguments, context).await
    }
}

async fn call(
    target: &Handle,
    method: &Method,
    arguments: Payload,
    context: &Context,
) -> Result<Payload> {
    let request = Request { arguments, context: context.clone(), ..Request::default() };
    let start = || start_call(target.object().clone(), method, request);
    Audience::over(context.audience.as_ref(), start).outcome().await
}

/// Takes a method's first argument out. An empty attachment keeps the others' indices right.
fn take_receiver(arguments: &mut Payload) -> Handle {
    let mut rest = &arguments.cbor[..];
    let index = decode_reference(&mut rest).expect("a method's first argument is its resource");
    arguments.cbor.drain(..arguments.cbor.len() - rest.len());
    match std::mem::replace(&mut arguments.attachments[index], Attachment::Bytes(Vec::new())) {
        Attachment::Handle(handle) => handle,
        Attachment::Bytes(_) => unreachable!("a resource is lifted as a handle"),
    }
}
