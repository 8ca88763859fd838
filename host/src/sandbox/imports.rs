//! The host's side of the WIT contract's `host` interface.

use std::sync::Arc;
use std::time::Duration;

use isolatch_core::__private::{Audience, REST_BEGINS, REST_ENDS, Request, Signature, Tighter};
use isolatch_core::Location;
use wasmtime::component::{HasSelf, Linker, Resource};
use wasmtime::{Result, StoreContextMut, format_err};
use wasmtime_wasi::p2::{DynPollable, Pollable};

use super::link::{Blame, Link, Outside};
use super::outbox::Outgoing;
use super::replace::replace;
use super::state::State;
use super::wire::{self, Held, host, wit};

/// A guest that is handed less at a time needs less memory to hold it.
const BYTES_PER_RECEIVE: usize = 1 << 20;

pub fn add_to(linker: &mut Linker<State>) -> Result<()> {
    wit::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    host::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    // The bindings' version cannot reach the store, which holds the fuel.
    replace(linker, &super::inspect::contract_interface("host"), "receive", |it, name| {
        it.func_wrap(name, |mut store: StoreContextMut<'_, State>, (): ()| {
            State::refuel(&mut store)?;
            Ok((host::Host::receive(store.data_mut())?,))
        })
    })?;
    super::probe::watch_waits(linker)
}

impl State {
    fn outside(&self) -> Result<Arc<dyn Outside>> {
        self.link
            .outside
            .clone()
            .ok_or_else(|| format_err!("a guest has no handles while it lists its functions"))
    }
}

impl wit::Host for State {}

impl wit::HostHandle for State {
    fn duplicate(&mut self, handle: Resource<Held>) -> Result<Resource<Held>> {
        self.hold(self.held(&handle)?)
    }

    fn drop(&mut self, handle: Resource<Held>) -> Result<()> {
        self.take(handle).map(drop)
    }
}

impl host::Host for State {
    fn inbox(&mut self) -> Result<Resource<DynPollable>> {
        let inbox = self.table.push(Inbox(self.link.clone()))?;
        wasmtime_wasi::p2::subscribe(&mut self.table, inbox)
    }

    fn receive(&mut self) -> Result<Vec<wit::Message>> {
        let (mut messages, mut bytes) = (Vec::new(), 0);
        let held = self.link.held.lock().len();
        let handles = held + self.link.limits().handles.saturating_sub(held) / 2;
        while bytes < BYTES_PER_RECEIVE
            && let Some(message) = self.link.mailbox.take()
        {
            bytes += wire::size(&message);
            messages.extend(self.lower(message)?);
            if self.link.held.lock().len() > handles {
                break;
            }
        }
        Ok(messages)
    }

    fn reply(&mut self, id: u64, outcome: wit::Outcome) -> Result<()> {
        let outcome = self.lift_outcome(outcome)?;
        // Half a line that this call printed must not begin a line of a worker's next.
        self.link.output.flush();
        self.link.mailbox.answer(id, outcome);
        Ok(())
    }

    fn own_guest(&mut self) -> Result<Resource<Held>> {
        self.hold(self.outside()?.own_guest())
    }

    fn node(&mut self) -> Result<Resource<Held>> {
        self.hold(self.outside()?.node())
    }

    fn start(
        &mut self,
        target: Resource<Held>,
        method: wit::Signature,
        arguments: wit::Payload,
        wit::Limits { timeout_nanoseconds, memory, fuel }: wit::Limits,
        place: Option<wit::Place>,
    ) -> Result<Result<u64, wit::Error>> {
        let target = self.held(&target)?;
        let limits =
            Tighter { timeout: timeout_nanoseconds.map(Duration::from_nanos), memory, fuel };
        let method = wit::Signature::from(wire::signature(Signature::from(method))).into();
        let filed = self.lift(arguments, "the arguments")?.and_then(|arguments| {
            let (request, lineage) = (
                Request { arguments, limits, ..Request::default() },
                self.budget.lineage(&self.link),
            );
            self.link.outbox.file(
                Outgoing {
                    target,
                    method,
                    request,
                    lineage,
                    audience: self.link.audience(place).as_ref().map(Audience::loosely),
                },
                self.link.limits(),
            )
        });
        Ok(filed.map_err(Into::into))
    }

    fn cancel(&mut self, id: u64) -> Result<()> {
        match id {
            REST_BEGINS => self.link.mailbox.set_resting(true),
            REST_ENDS => self.link.mailbox.set_resting(false),
            call => self.link.cancel_call(call),
        }
        Ok(())
    }

    fn emit(&mut self, call: u64, batch: Vec<u8>) -> Result<()> {
        self.link.relays.accept(call, &batch, self.link.limits().events);
        Ok(())
    }

    fn log(
        &mut self,
        level: u8,
        target: String,
        message: String,
        place: Option<wit::Place>,
    ) -> Result<()> {
        self.link.log(level, target, message, place);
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
                location.map(|at| Location::__new(wire::clip(at.file, wire::MAX_NAME), at.line));
            self.panic = Some((wire::clip(message, wire::MAX_MESSAGE), location));
            *self.link.blame.lock() = call.map_or(Blame::Background, Blame::Call);
        }
        Ok(())
    }
}

struct Inbox(Arc<Link>);

#[wasmtime_wasi::async_trait]
impl Pollable for Inbox {
    async fn ready(&mut self) {
        self.0.mailbox.listen().await;
    }
}
