//! Objects that live elsewhere, the calls that are under way to them, and the payloads of those.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::channel::oneshot;
use isolatch_core::unstable::{
    Attachment, CallLimits, Method, Object, Payload, RawHandle, Reply, Request, log_unreceived,
};
use isolatch_core::{Handle, Result};

use crate::current::LOOP;
use crate::offered;
use crate::wire::{host, wit};

thread_local! {
    static AWAITED: RefCell<BTreeMap<u64, oneshot::Sender<Result<Payload>>>> =
        const { RefCell::new(BTreeMap::new()) };
}

struct Remote(wit::Handle);

pub fn handle(resource: wit::Handle) -> Handle {
    Handle::from_object(Arc::new(Remote(resource)))
}

impl Object for Remote {
    fn start(
        self: Arc<Self>,
        method: &Method,
        Request { arguments, limits, .. }: Request,
    ) -> Reply {
        let CallLimits { timeout, memory, fuel } = limits;
        let timeout_nanoseconds = timeout.and_then(|timeout| timeout.as_nanos().try_into().ok());
        let limits = wit::Limits { timeout_nanoseconds, memory, fuel };
        match host::start(
            &self.0,
            &method.clone().into(),
            arguments.into(),
            limits,
            crate::events::place(),
        ) {
            Ok(id) => {
                let (sender, reply) = oneshot::channel();
                AWAITED.with_borrow_mut(|awaited| awaited.insert(id, sender));
                Reply::later(Sent { id, reply })
            }
            Err(error) => Reply::Ready(Err(error.into())),
        }
    }

    fn durable(&self, class: &str, key: &str) -> Option<Handle> {
        Some(handle(host::durable(&self.0, class, key)))
    }
}

struct Sent {
    id: u64,
    reply: oneshot::Receiver<Result<Payload>>,
}

impl Future for Sent {
    type Output = Result<Payload>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<Payload>> {
        self.reply.poll_unpin(cx).map(|sent| sent.expect("the sender waits for the reply"))
    }
}

impl Drop for Sent {
    fn drop(&mut self) {
        if AWAITED.with_borrow_mut(|awaited| awaited.remove(&self.id)).is_some() {
            host::cancel(self.id);
            LOOP.wake();
        } else if let Ok(Some(Err(error))) = self.reply.try_recv() {
            log_unreceived(&error);
        }
    }
}

pub fn any_awaited() -> bool {
    !AWAITED.with_borrow(BTreeMap::is_empty)
}

pub fn deliver(id: u64, outcome: Result<Payload>) {
    if let Some(sender) = AWAITED.with_borrow_mut(|awaited| awaited.remove(&id)) {
        // The receiver is dropped only after its entry is removed.
        let _ = sender.send(outcome);
    }
}

impl From<Payload> for wit::Payload {
    #[inline]
    fn from(Payload { cbor, attachments }: Payload) -> Self {
        if attachments.is_empty() {
            return Self { cbor, attachments: None };
        }
        let attachments = attachments.into_iter().map(|attachment| match attachment {
            Attachment::Bytes(bytes) => wit::Attachment::Bytes(bytes),
            Attachment::Handle(handle) => match handle.downcast() {
                Some(Remote(resource)) => wit::Attachment::Handle(resource.duplicate()),
                None => wit::Attachment::Object(offered::offer(handle)),
            },
        });
        Self { cbor, attachments: Some(attachments.collect()) }
    }
}

impl From<wit::Payload> for Payload {
    #[inline]
    fn from(wit::Payload { cbor, attachments }: wit::Payload) -> Self {
        let Some(attachments) = attachments else { return Self { cbor, attachments: Vec::new() } };
        let attachments = attachments.into_iter().map(|attachment| match attachment {
            wit::Attachment::Bytes(bytes) => Attachment::Bytes(bytes),
            wit::Attachment::Handle(resource) => Attachment::Handle(handle(resource)),
            wit::Attachment::Object(_) => unreachable!("the host sends only handles"),
        });
        Self { cbor, attachments: attachments.collect() }
    }
}

pub fn lower(outcome: Result<Payload>) -> wit::Outcome {
    outcome.map(Into::into).map_err(Into::into)
}

pub fn lift(outcome: wit::Outcome) -> Result<Payload> {
    outcome.map(Into::into).map_err(Into::into)
}
