//! Moves payloads in and out of a guest, turning handles into its resources and back.
//!
//! Each function has two ways to fail. The inner error fails one call, and the outer is a trap.

use isolatch_core::unstable::{Attachment, Payload};
use isolatch_core::{Handle, Result};
use wasmtime::component::Resource;

use super::bindings::{self, Held, wit};
use super::mailbox::{Arguments, Invocation, Message};
use crate::instance::data::StoreData;
use crate::limits;

impl StoreData {
    pub fn hold_handle(&self, handle: &Handle) -> wasmtime::Result<Resource<Held>> {
        self.shared.hold(handle).map(Resource::new_own)
    }

    /// Gives `None` for a call that the guest has no room for, which is answered here.
    #[inline(always)]
    pub fn lower_call(&self, call: Message) -> wasmtime::Result<Option<wit::Entry>> {
        Ok(match call {
            Message::Call(id, function, Arguments::Contract(arguments)) => {
                let (function, listening) = (function as u32, self.shared.listening(id));
                let call = |arguments| wit::FunctionCall { id, function, arguments, listening };
                self.lower_arguments(id, arguments)?.map(call).map(wit::Entry::Call)
            }
            Message::Invoke(id, invocation) => {
                let Invocation { object, method, arguments, .. } = *invocation;
                self.lower_arguments(id, arguments)?.map(|arguments| {
                    wit::Entry::Invoke(wit::MethodCall {
                        id,
                        object,
                        identity: method.expected.and_then(|expected| expected.identity),
                        method: method.name.into_owned(),
                        arguments,
                        listening: self.shared.listening(id),
                    })
                })
            }
            _ => None,
        })
    }

    /// The same for any message.
    pub fn lower(&self, message: Message) -> wasmtime::Result<Option<wit::Message>> {
        Ok(Some(match message {
            Message::Call(.., Arguments::Contract(_)) | Message::Invoke(..) => {
                match self.lower_call(message)? {
                    Some(wit::Entry::Call(call)) => wit::Message::Call(call),
                    Some(wit::Entry::Invoke(call)) => wit::Message::Invoke(call),
                    _ => return Ok(None),
                }
            }
            // A foreign component's calls go to its exports, even if it imports the inbox.
            Message::Cancel(id) | Message::Call(id, ..) => wit::Message::Cancel(id),
            Message::Release(object) => wit::Message::Release(object),
            Message::Reply(id, outcome) => {
                self.shared.outbox.remove(id);
                let outcome = match outcome {
                    Ok(payload) => self.lower_payload(payload)?,
                    Err(error) => Err(error),
                };
                wit::Message::Reply((id, outcome.map_err(Into::into)))
            }
        }))
    }

    #[inline(always)]
    fn lower_arguments(
        &self,
        call: u64,
        arguments: Payload,
    ) -> wasmtime::Result<Option<wit::Payload>> {
        if arguments.attachments.is_empty() {
            return Ok(Some(wit::Payload { cbor: arguments.cbor, attachments: None }));
        }
        let lowered = self.lower_payload(arguments)?;
        Ok(lowered.map_err(|error| self.shared.mailbox.answer(call, Err(error))).ok())
    }

    fn lower_payload(
        &self,
        Payload { cbor, attachments }: Payload,
    ) -> wasmtime::Result<Result<wit::Payload>> {
        if attachments.is_empty() {
            return Ok(Ok(wit::Payload { cbor, attachments: None }));
        }
        let handles = attachments.iter().filter(|it| matches!(it, Attachment::Handle(_))).count();
        if handles > 0 && self.shared.handles.lock().len() + handles > self.shared.limits().handles
        {
            return Ok(Err(self.shared.too_many("hold more handles")));
        }
        let attachments = attachments.into_iter().map(|attachment| match attachment {
            Attachment::Bytes(bytes) => Ok(wit::Attachment::Bytes(bytes)),
            Attachment::Handle(handle) => self.hold_handle(&handle).map(wit::Attachment::Handle),
        });
        Ok(Ok(wit::Payload { cbor, attachments: Some(attachments.collect::<Result<_, _>>()?) }))
    }

    /// Takes in a payload that the guest sent. `what` names it in an error.
    #[inline]
    pub fn lift(&self, payload: wit::Payload, what: &str) -> wasmtime::Result<Result<Payload>> {
        let attachments = match payload.attachments {
            Some(attachments) => self.lift_attachments(attachments)?,
            None => Ok(Vec::new()),
        };
        Ok(attachments.and_then(|attachments| {
            let payload = Payload { cbor: payload.cbor, attachments };
            limits::check(&payload, what, self.shared.limits()).map(|()| payload)
        }))
    }

    /// Every attachment is taken before any is refused, so that each is released.
    fn lift_attachments(
        &self,
        attachments: Vec<wit::Attachment>,
    ) -> wasmtime::Result<Result<Vec<Attachment>>> {
        let attachments = attachments.into_iter().map(|attachment| match attachment {
            wit::Attachment::Bytes(bytes) => Ok(Ok(Attachment::Bytes(bytes))),
            wit::Attachment::Handle(resource) => {
                Ok(Ok(Attachment::Handle(self.shared.take(resource.rep())?)))
            }
            wit::Attachment::Object(object) => {
                Ok(self.shared.offer(object)?.map(Attachment::Handle))
            }
        });
        Ok(attachments.collect::<wasmtime::Result<Vec<_>>>()?.into_iter().collect())
    }

    pub fn lift_outcome(&self, outcome: wit::Outcome) -> wasmtime::Result<Result<Payload>> {
        match outcome {
            Ok(payload) => self.lift(payload, "the result"),
            Err(error) => Ok(Err(bindings::trim(error, self.shared.limits()))),
        }
    }
}
