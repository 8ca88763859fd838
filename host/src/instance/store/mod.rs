//! One store and the component instance in it: the only code that enters a guest.
//!
//! A guest that speaks the contract is entered here. The modules enter it in the other ways.

mod command;
mod exports;
#[cfg(feature = "http")]
mod http;
mod rewind;
mod script;

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use isolatch_core::unstable::{BoxFuture, Payload};
use isolatch_core::{Error, ErrorKind, Result, bail};
use rewind::Rewindable;
use wasmtime::component::{self, TypedFunc};
use wasmtime::{Store, UpdateDeadline};

use super::budget::Budget;
use super::code::{Allocation, Code, Reservation};
use super::contract::{Arguments, Entry, Message, wit};
use super::data::StoreData;
use super::limiter::Limiter;
use super::linked::{DESCRIBE, Linked, RUN};
use super::methods::let_guest_move;
use super::probe::Probe;
use super::{Environment, IsolateState, crash};
use crate::compile::Footprint;
use crate::stats::Discard;
use crate::wasi::Wasi;
use crate::wit::Converter;

/// What the host may copy in one transfer beyond `limits.payload`, for the parts around a payload.
const TRANSFER_SLACK: usize = 1 << 20;
/// With a `limits.stack` of this, a guest leaves its imports as much as a thread has.
const STACK_FOR_METHODS: u64 = 1 << 20;

type Run = TypedFunc<(wit::Entry,), (Option<wit::Payload>,)>;

pub type Turn = BoxFuture<Result<Box<Instance>>>;

pub struct Instance {
    store: Store<StoreData>,
    /// Instantiating runs guest code, so it waits for the first turn.
    started: Option<(component::Instance, Option<Run>)>,
    /// The error says why it cannot be rewound.
    rewindable: Result<Box<Rewindable>, Discard>,
    reservation: Reservation,
    footprint: Footprint,
    speaks_contract: bool,
}

impl Instance {
    pub fn new(
        code: &Code,
        budget: Budget,
        allocation: Allocation,
        environment: Option<Arc<dyn Environment>>,
    ) -> Result<Box<Self>> {
        let reservation = code.reserve(allocation, budget.is_nested)?;
        let (pre, limits) = (&reservation.linked.pre, &code.policy.limits);
        let data = new_data(code, &reservation.linked, environment);
        let mut store = Store::new(pre.engine(), data);
        store.limiter(|data| &mut data.limiter);
        store.set_hostcall_fuel(limits.payload as usize + TRANSFER_SLACK);
        // Handles and WASI's resources each have the limit to themselves.
        store.set_max_component_handles(2 * limits.handles);
        store.epoch_deadline_callback(|store| {
            Probe::interrupted(&store);
            Ok(UpdateDeadline::Yield(1))
        });
        let (footprint, speaks_contract) = (code.footprint, code.speaks_contract);
        let (started, rewindable) =
            (None, Err(code.obstacle_to_rewinding().unwrap_or(Discard::Full)));
        let mut this =
            Box::new(Self { store, started, rewindable, reservation, footprint, speaks_contract });
        this.allow(budget).map(|()| this)
    }

    /// Asks a throwaway instance what its guest offers.
    #[expect(unsafe_code, reason = "a converter points to its store")]
    pub async fn describe(code: &Code) -> Result<wit::Manifest> {
        // Listing functions is not a call, so a limit that is tight for calls must not prevent it.
        let mut limits = code.policy.limits.clone();
        let defaults = crate::config::Limits::default();
        limits.timeout = limits.timeout.max(defaults.timeout / 6);
        limits.fuel = limits.fuel.map(|_| u64::MAX);
        let mut budget = Budget::new(&limits);
        let deadline = budget.start(Instant::now());
        let mut this = Self::new(code, budget, Allocation::Pooled, None)?;
        let mut ask = pin!(async {
            let manifest = match this.converter(code) {
                // SAFETY: the store is boxed, and the work has the only reference to it.
                Some(converter) => unsafe { converter.during(this.ask_for_manifest()) }.await,
                None => this.ask_for_manifest().await,
            };
            manifest.map_err(|cause| crash::explain(&cause, this.store.data_mut()))
        });
        tokio::select! {
            biased;
            error = deadline.passed() => Err(error),
            manifest = poll_fn(|cx| enter(code, ask.as_mut(), cx)) => manifest,
        }
    }

    async fn ask_for_manifest(&mut self) -> wasmtime::Result<wit::Manifest> {
        self.store.set_epoch_deadline(1);
        let (instance, _) = self.instantiate().await?;
        let describe =
            instance.get_typed_func(&mut self.store, self.reservation.linked.exports[DESCRIBE])?;
        let (manifest,) = describe.call_async(&mut self.store, ()).await?;
        Ok(manifest)
    }

    pub fn data(&mut self) -> &mut StoreData {
        self.store.data_mut()
    }

    pub fn has_started(&self) -> bool {
        self.started.is_some()
    }

    /// Sets what the next call may spend.
    #[inline(always)]
    pub fn allow(&mut self, budget: Budget) -> Result<()> {
        if budget.fuel.is_some_and(|fuel| self.store.set_fuel(fuel).is_err()) {
            bail!(Config, "a call can be given fuel only if `limits.fuel` is set for its guest");
        }
        let data = self.data();
        (data.limiter.limit, data.limiter.refused) = (budget.memory, false);
        (data.budget, data.caller, data.panic) = (budget, None, None);
        Ok(())
    }

    /// Enters the guest with a message, and lasts until it returns. A crash poisons the whole
    /// store, so the instance comes back only without one.
    #[inline]
    pub fn turn(mut self: Box<Self>, entry: Option<Entry>, code: &Arc<Code>) -> Turn {
        // One tick could be over at once.
        self.store.set_epoch_deadline(2);
        if code.script.is_some() {
            return self.script_turn(entry, code);
        }
        // Two futures, so that a plain guest's has no room for what only the other needs.
        let Some(converter) = self.converter(code) else {
            // Room is made first, so that the future is built there and need not be copied.
            let turn = Box::write(Box::new_uninit(), async move {
                let delivered = self.deliver(entry).await;
                self.after(delivered)
            });
            return Box::into_pin(turn);
        };
        // A method that runs beside the guest has what is left of its fiber's stack.
        let may_move = code.has_bound_imports()
            && !self.speaks_contract
            && code.policy.limits.stack >= STACK_FOR_METHODS
            && !self.data().shared.is_worker();
        self.data().may_move = may_move;
        let (moving, code) =
            (may_move.then(|| (code.clone(), self.data().shared.clone())), code.clone());
        let turn: Turn = Box::pin(async move {
            #[expect(unsafe_code, reason = "a converter points to its store")]
            // SAFETY: the store is boxed, and the work has the only reference to it.
            let delivered = unsafe { converter.during(self.deliver_by_world(entry, &code)) }.await;
            self.after(delivered)
        });
        let Some((code, shared)) = moving else { return turn };
        Box::pin(let_guest_move(
            turn,
            move || shared.outbox.methods.get().cloned(),
            move |turn| enter(&code, turn.as_mut(), &mut Context::from_waker(Waker::noop())),
        ))
    }

    #[inline]
    fn after(mut self: Box<Self>, delivered: wasmtime::Result<()>) -> Result<Box<Self>> {
        delivered.map_err(|cause| crash::explain(&cause, self.data()))?;
        self.stop_rewinding_worker();
        Ok(self)
    }

    fn converter(&mut self, code: &Code) -> Option<Converter> {
        Some(Converter::new(&mut self.store, code.world.as_ref()?, code.policy.clone()))
    }

    /// For a guest with exports or imports that are not the contract's.
    async fn deliver_by_world(
        &mut self,
        entry: Option<Entry>,
        code: &Code,
    ) -> wasmtime::Result<()> {
        self.data().entered_with = match &entry {
            Some(Entry::Call(id, Message::Invoke(_, call))) if !self.speaks_contract => {
                (*id, call.deadline)
            }
            Some(Entry::Call(id, _)) => (*id, None),
            _ => (self.data().entered_with.0, None),
        };
        match entry {
            Some(Entry::Call(id, Message::Call(_, _, Arguments::Command(launch)))) => {
                Box::pin(self.run_command(id, *launch, code)).await
            }
            #[cfg(feature = "http")]
            Some(Entry::Call(id, Message::Call(_, _, Arguments::Http(exchange)))) => {
                Box::pin(self.handle_request(id, *exchange)).await
            }
            entry if self.speaks_contract => Box::pin(self.deliver(entry)).await,
            entry => self.deliver_to_exports(entry, code).await,
        }
    }

    async fn started(&mut self) -> wasmtime::Result<(component::Instance, Option<Run>)> {
        match self.started {
            Some(started) => Ok(started),
            // Boxed, since every turn's future would otherwise have room for it.
            None => Box::pin(self.instantiate()).await,
        }
    }

    #[inline]
    fn answer(&self, id: u64, outcome: Result<Payload>) {
        self.store.data().shared.answer(id, outcome);
    }

    async fn deliver(&mut self, entry: Option<Entry>) -> wasmtime::Result<()> {
        let (_, run) = self.started().await?;
        let (Some(run), Some(entry)) = (run, entry) else { return Ok(()) };
        StoreData::refuel(&mut self.store)?;
        let Entry::Call(id, call) = entry else { return Box::pin(self.show_inbox(run)).await };
        let Some(call) = self.data().lower_call(call)? else { return Ok(()) };
        if let (Some(result),) = run.call_async(&mut self.store, (call,)).await? {
            let outcome = self.data().lift(result, "the result")?;
            self.answer(id, outcome);
        }
        Ok(())
    }

    /// Enters the guest for a message that is no call. If the guest does not look at that, it is dropped.
    async fn show_inbox(&mut self, run: Run) -> wasmtime::Result<()> {
        let looks = self.data().shared.mailbox.looks();
        let (result,) = run.call_async(&mut self.store, (wit::Entry::Inbox,)).await?;
        let data = self.data();
        // It answers no call, but its handles must be released.
        result.map(|it| data.lift(it, "the result")).transpose()?;
        if data.shared.mailbox.looks() == looks {
            data.shared.drop_message();
        }
        Ok(())
    }

    async fn instantiate(&mut self) -> wasmtime::Result<(component::Instance, Option<Run>)> {
        self.store.data_mut().limiter.charge_overhead(&self.footprint)?;
        // Starting has fuel of its own, since it takes none in a rewound instance or a ready one.
        // Copying a byte of data in can take one more.
        let fuel = self.data().budget.fuel;
        let to_start = fuel.map(|fuel| fuel.saturating_add(self.footprint.initial));
        to_start.map_or(Ok(()), |fuel| self.store.set_fuel(fuel))?;
        let instance = match self.reservation.rewinding.clone() {
            Some(rewinding) => self.instantiate_rewindable(&rewinding).await?,
            None => self.reservation.linked.pre.instantiate_async(&mut self.store).await?,
        };
        fuel.map_or(Ok(()), |fuel| self.store.set_fuel(fuel))?;
        let linked = &self.reservation.linked;
        self.store.data().shared.instantiated.get_or_init(Instant::now);
        let run = self
            .speaks_contract
            .then(|| instance.get_typed_func(&mut self.store, linked.exports[RUN]));
        Ok(*self.started.insert((instance, run.transpose()?)))
    }
}

/// The host's side of an instance that has served no call.
fn new_data(code: &Code, linked: &Linked, environment: Option<Arc<dyn Environment>>) -> StoreData {
    let shared = Arc::new(IsolateState::new(code, linked.pre.component().clone(), environment));
    let shares = code.engines.settings.small_reservations.then(|| code.wasi.shares.clone());
    let limiter = Limiter::new(code.policy.limits.memory, shared.clone(), shares);
    let wasi = Wasi::new(code.wasi.clone(), shared.output.clone());
    StoreData::new(shared, code.budget(), limiter, wasi)
}

/// Polls a future that runs guest code.
pub fn enter<T>(
    code: &Code,
    guest: Pin<&mut (impl Future<Output = Result<T>> + ?Sized)>,
    cx: &mut Context<'_>,
) -> Poll<Result<T>> {
    // `wasi:io/poll` polls all of its pollables each time, so under Tokio's budget those at the end
    // of a long list would never be reached.
    let guest = pin!(tokio::task::unconstrained(guest));
    let _io = code.wasi.io_threads.enter();
    let (kind, message) =
        match code.engines.clock.during(|| catch_unwind(AssertUnwindSafe(|| guest.poll(cx)))) {
            Some(Ok(poll)) => return poll,
            Some(Err(_)) => (ErrorKind::Trap, "the guest made one of the host's imports panic"),
            None => (ErrorKind::Cancelled, "the host has stopped"),
        };
    Poll::Ready(Err(Error::new(kind, message)))
}
