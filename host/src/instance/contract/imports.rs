//! The host's side of the WIT contract's `host` interface.

use std::sync::Arc;
use std::time::Duration;

use isolatch_core::unstable::contract::{REST_BEGINS, REST_ENDS};
use isolatch_core::unstable::events::Audience;
use isolatch_core::unstable::{CallLimits, Context, Request, Signature, durable, new};
use wasmtime::component::{HasSelf, Linker, Resource};
use wasmtime::{Result, StoreContextMut, format_err};
use wasmtime_wasi::p2::{DynPollable, Pollable};

use super::bindings::{self, Held, host, wit};
use super::outbox::Outgoing;
use crate::compile::inspect::contract_interface;
use crate::instance::data::StoreData;
use crate::instance::{Blame, Environment, IsolateState};
use crate::limits;
use crate::wasi::replace::replace;

/// A guest that is handed less at a time needs less memory to hold it.
const BYTES_PER_RECEIVE: usize = 1 << 20;

pub fn add_to(linker: &mut Linker<StoreData>) -> Result<()> {
    wit::add_to_linker::<_, HasSelf<_>>(linker, StoreData::use_host)?;
    host::add_to_linker::<_, HasSelf<_>>(linker, StoreData::use_host)?;
    // The bindings' version cannot reach the store, which holds the fuel.
    replace(linker, &contract_interface("host"), "receive", |it, name| {
        it.func_wrap(name, |mut store: StoreContextMut<'_, StoreData>, (): ()| {
            StoreData::refuel(&mut store)?;
            Ok((host::Host::receive(store.data_mut().use_host())?,))
        })
    })
}

impl StoreData {
    fn environment(&self) -> Result<Arc<dyn Environment>> {
        self.shared
            .environment
            .clone()
            .ok_or_else(|| format_err!("a guest has no handles while it lists its functions"))
    }

    /// That of a call which the guest makes, from this place in one of its own.
    #[inline]
    pub fn context(&mut self, place: Option<wit::Place>) -> Result<Context> {
        // Becoming a worker changes it.
        let caller = match self.caller.clone().filter(|_| !self.shared.is_worker()) {
            Some(caller) => caller,
            None => {
                let environment = self.environment()?;
                Arc::new(self.budget.caller(&self.shared, &*environment))
            }
        };
        if self.caller.is_none() {
            self.caller = Some(caller.clone());
        }
        let audience = self.shared.audience(place).as_ref().map(Audience::loosely);
        Ok(Context { caller: Some(caller), audience, ..Context::default() })
    }
}

impl wit::Host for StoreData {}

impl wit::HostHandle for StoreData {
    fn duplicate(&mut self, handle: Resource<Held>) -> Result<Resource<Held>> {
        self.hold_handle(&self.shared.held(handle.rep())?)
    }

    fn drop(&mut self, handle: Resource<Held>) -> Result<()> {
        self.shared.take(handle.rep()).map(drop)
    }
}

impl host::Host for StoreData {
    fn inbox(&mut self) -> Result<Resource<DynPollable>> {
        let (table, shared) = self.table_and_state();
        let inbox = table.push(Inbox(shared.clone()))?;
        wasmtime_wasi::p2::subscribe(table, inbox)
    }

    fn receive(&mut self) -> Result<Vec<wit::Message>> {
        let (mut messages, mut bytes) = (Vec::new(), 0);
        let held = self.shared.handles.lock().len();
        let handles = held + self.shared.limits().handles.saturating_sub(held) / 2;
        while bytes < BYTES_PER_RECEIVE
            && let Some(message) = self.shared.mailbox.take()
        {
            bytes += message.size();
            messages.extend(self.lower(message)?);
            if self.shared.handles.lock().len() > handles {
                break;
            }
        }
        Ok(messages)
    }

    fn reply(&mut self, id: u64, outcome: wit::Outcome) -> Result<()> {
        let outcome = self.lift_outcome(outcome)?;
        self.shared.answer(id, outcome);
        Ok(())
    }

    fn own_guest(&mut self) -> Result<Resource<Held>> {
        self.hold_handle(&self.environment()?.own_guest())
    }

    fn node(&mut self) -> Result<Resource<Held>> {
        self.hold_handle(&self.environment()?.node())
    }

    fn durable(
        &mut self,
        guest: Resource<Held>,
        class: String,
        key: String,
    ) -> Result<Resource<Held>> {
        self.hold_handle(&durable::handle(&self.shared.held(guest.rep())?, &class, &key))
    }

    fn start(
        &mut self,
        target: Resource<Held>,
        method: wit::Signature,
        arguments: wit::Payload,
        wit::Limits { timeout_nanoseconds, memory, fuel }: wit::Limits,
        place: Option<wit::Place>,
    ) -> Result<Result<u64, wit::Error>> {
        let target = self.shared.held(target.rep())?;
        let limits =
            CallLimits { timeout: timeout_nanoseconds.map(Duration::from_nanos), memory, fuel };
        let method = wit::Signature::from(bindings::signature(Signature::from(method))).into();
        // An object among the arguments makes the isolate a worker, whose calls have no deadline.
        let (arguments, context) = (self.lift(arguments, "the arguments")?, self.context(place)?);
        let queued = arguments.and_then(|arguments| {
            let request = Request { arguments, limits, batch: 0, context };
            self.shared.outbox.push(Outgoing { target, method, request }, self.shared.limits())
        });
        Ok(queued.map_err(Into::into))
    }

    fn cancel(&mut self, id: u64) -> Result<()> {
        match id {
            REST_BEGINS => self.shared.mailbox.set_resting(true),
            REST_ENDS => self.shared.mailbox.set_resting(false),
            call => self.shared.cancel_call(call),
        }
        Ok(())
    }

    fn emit(&mut self, call: u64, batch: Vec<u8>) -> Result<()> {
        self.shared.relays.accept(call, &batch, self.shared.limits().events);
        Ok(())
    }

    fn log(
        &mut self,
        level: u8,
        target: String,
        message: String,
        place: Option<wit::Place>,
    ) -> Result<()> {
        self.shared.log(level, target, message, place);
        Ok(())
    }

    fn panicked(
        &mut self,
        message: String,
        location: Option<wit::Location>,
        call: Option<u64>,
    ) -> Result<()> {
        if self.panic.is_none() {
            let location =
                location.map(|at| new::location(limits::clip(at.file, limits::MAX_NAME), at.line));
            self.panic = Some((limits::clip(message, limits::MAX_MESSAGE), location));
            *self.shared.blame.lock() = call.map_or(Blame::Background, Blame::Call);
        }
        Ok(())
    }
}

struct Inbox(Arc<IsolateState>);

#[wasmtime_wasi::async_trait]
impl Pollable for Inbox {
    async fn ready(&mut self) {
        self.0.mailbox.listen().await;
    }
}
