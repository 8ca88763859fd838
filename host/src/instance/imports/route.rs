//! Makes the call that serves an import. The guest waits on its fiber, which holds no thread.

use std::sync::Arc;

use isolatch_core::unstable::cbor::decode_reference;
use isolatch_core::unstable::events::Audience;
use isolatch_core::unstable::{
    Attachment, Context, ISOLATE, Method, Payload, RawHandle, Reply, Request, start_call,
};
use isolatch_core::{Handle, Result, err};

use super::Binding;
use crate::instance::contract::wit::Place;
use crate::instance::data::StoreData;
use crate::instance::{Caller, IsolateState};
use crate::wit;

/// Where the calls of one imported function go.
pub enum Route {
    /// To the handle that is its first argument.
    Resource(Method),
    Bound(Target, Method),
}

#[derive(Clone)]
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

    /// The isolate of that guest which serves this one.
    async fn serving(
        &self,
        number: usize,
        isolate: &IsolateState,
        context: &Context,
    ) -> Result<Handle> {
        let full = |_| isolate.too_many("hold more handles");
        if let Some(&key) = isolate.serving_isolates.lock().get(&number) {
            return isolate.held(key).map_err(full);
        }
        let reply = start(&self.handle, &ISOLATE.into(), Payload::default(), context.clone());
        let handle = reply.outcome().await?.into_result()?;
        isolate.serving_isolates.lock().insert(number, isolate.hold(&handle).map_err(full)?);
        Ok(handle)
    }
}

impl Route {
    pub fn call(self: &Arc<Self>, data: &mut StoreData, arguments: Payload) -> Reply {
        let (call, deadline) = data.entered_with;
        let context = match data.context(Some(Place { call, scope: 0 })) {
            Ok(context) => context,
            Err(why) => return err!(Trap, "{why}").into(),
        };
        let isolate = &data.shared;
        let _blocked = isolate.waits.enter_import();
        let moving =
            Caller::of(&context).filter(|_| data.may_move).and_then(Caller::move_if_quicker);
        let reply = match moving {
            None => self.start(isolate, arguments, context),
            Some(moving) => {
                let (this, isolate) = (self.clone(), isolate.clone());
                Reply::later(async move {
                    moving.await;
                    this.start(&isolate, arguments, context).outcome().await
                })
            }
        };
        let Reply::Later(reply) = reply else { return reply };
        let isolate = isolate.clone();
        Reply::later(async move {
            let _blocked = isolate.waits.enter_import();
            // A function's deadline drops its whole isolate, and this with it.
            let Some(deadline) = deadline else { return reply.await };
            tokio::select! {
                biased;
                outcome = reply => outcome,
                error = deadline.passed() => Err(error),
            }
        })
    }

    #[inline(always)]
    fn start(
        &self,
        isolate: &Arc<IsolateState>,
        mut arguments: Payload,
        context: Context,
    ) -> Reply {
        match self {
            Self::Resource(method) => {
                start(&take_receiver(&mut arguments), method, arguments, context)
            }
            Self::Bound(Target { handle, isolate: None }, method) => {
                start(handle, method, arguments, context)
            }
            Self::Bound(target @ Target { isolate: Some(number), .. }, method) => {
                let (target, number, method) = (target.clone(), *number, method.clone());
                let isolate = isolate.clone();
                Reply::later(async move {
                    let serving = target.serving(number, &isolate, &context).await?;
                    start(&serving, &method, arguments, context).outcome().await
                })
            }
        }
    }
}

#[inline(always)]
fn start(target: &Handle, method: &Method, arguments: Payload, context: Context) -> Reply {
    let (audience, object) = (context.audience.clone(), target.object().clone());
    Audience::over(audience.as_ref(), || {
        start_call(object, method, Request { arguments, context, ..Request::default() })
    })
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
