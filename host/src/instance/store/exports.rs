//! Enters a component that does not speak the contract, through its own exports.
//!
//! Its calls do not interleave: each message is dealt with to its end, before the next.

use isolatch_core::unstable::{METHODS, Payload};
use isolatch_core::{Result, err};
use wasmtime_wasi::I32Exit;

use super::Instance;
use crate::instance::code::Code;
use crate::instance::contract::{Arguments, Entry, Invocation, Message};
use crate::instance::data::StoreData;
use crate::wit::{self, GIVEN_AWAY, Object};

impl Instance {
    pub(super) async fn deliver_to_exports(
        &mut self,
        entry: Option<Entry>,
        code: &Code,
    ) -> wasmtime::Result<()> {
        self.started().await?;
        StoreData::refuel(&mut self.store)?;
        let message = match entry {
            Some(Entry::Call(_, call)) => Some(call),
            Some(Entry::Inbox) => self.data().shared.mailbox.take(),
            None => None,
        };
        let (id, call) = match message {
            Some(Message::Call(id, function, arguments)) => (id, Ok((function, arguments))),
            Some(Message::Invoke(id, call)) if call.method.name == METHODS => {
                let methods = self.object(call.object).map(|it| code.functions.signatures_of(&it));
                self.answer(id, methods.and_then(Payload::of));
                return Ok(());
            }
            Some(Message::Invoke(id, call)) => (id, self.resolve(*call, code)),
            Some(Message::Release(object)) => return Box::pin(self.release(object)).await,
            Some(Message::Reply(id, _)) => return Ok(_ = self.data().shared.outbox.remove(id)),
            Some(Message::Cancel(_)) | None => return Ok(()),
        };
        let outcome = match call {
            Ok((function, Arguments::Foreign(arguments))) => {
                self.call_export(id, function, arguments).await?
            }
            Ok((_, Arguments::Isolate)) => {
                let object = self.data().wit.add(Object::Isolate);
                self.data().shared.offer(object)?.and_then(Payload::of)
            }
            Ok(_) => Err(err!(Invalid, "a command or a request needs an isolate of its own")),
            Err(error) => Err(error),
        };
        self.answer(id, outcome);
        Ok(())
    }

    fn object(&mut self, number: u64) -> Result<Object> {
        self.data().wit.get(number).cloned().ok_or_else(|| err!(Mismatch, "{GIVEN_AWAY}"))
    }

    /// Finds what a call to an object means. A resource's handle gives no authority over the rest of
    /// the guest, so beside its methods it takes only the calls that the guest passes on to it.
    fn resolve(&mut self, call: Invocation, code: &Code) -> Result<(usize, Arguments)> {
        let Invocation { object: number, method, arguments, .. } = call;
        // Those always have a `#`, which no method has. A function in no interface has it in front.
        let name = method.name.strip_prefix('#').unwrap_or(&method.name);
        let is_passed_on = method.name.contains('#') && code.taking_resources(name).is_some();
        match self.object(number)? {
            Object::Resource(resource, kind) if !is_passed_on => {
                let function = code.functions.find_method(&kind, &method.name)?;
                let receiver = Some((number, Object::Resource(resource, kind)));
                Ok((function, code.check_export(function, receiver, arguments)?))
            }
            _ => {
                let function = code.functions.find(&name.to_owned().into())?;
                Ok((function, code.check(function, arguments)?))
            }
        }
    }

    async fn call_export(
        &mut self,
        id: u64,
        function: usize,
        arguments: Box<wit::Arguments>,
    ) -> wasmtime::Result<Result<Payload>> {
        let (instance, linked) = (self.started().await?.0, &self.reservation.linked);
        let export = linked.exports[function];
        let (is_command, memory) = (linked.command == Some(export), self.data().budget.memory);
        let outcome = wit::call(&mut self.store, (instance, export), arguments, memory).await;
        // It has succeeded, though its instance is beyond use.
        if is_command
            && outcome.as_ref().is_err_and(|it| matches!(it.downcast_ref(), Some(I32Exit(0))))
        {
            self.answer(id, Payload::of(()));
        }
        outcome
    }

    /// Runs a resource's destructor.
    async fn release(&mut self, object: u64) -> wasmtime::Result<()> {
        if let Some(Object::Resource(resource, _)) = self.data().wit.remove(object) {
            resource.resource_drop_async(&mut self.store).await?;
            self.data().shared.output.flush();
        }
        Ok(())
    }
}
