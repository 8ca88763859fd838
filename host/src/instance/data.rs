//! What a store holds beside its guest.

use std::sync::Arc;

use isolatch_core::{Handle, Location, Result};
use wasmtime::AsContextMut;
use wasmtime::component::ResourceTable;
use wasmtime_wasi::{WasiCtxView, WasiView};

use super::IsolateState;
use super::budget::Budget;
use super::caller::Caller;
use super::limiter::Limiter;
use crate::limits::Deadline;
use crate::wasi::{HasWasi, KeptResources, Wasi};
use crate::wit::{Handles, StoreState};

pub struct StoreData {
    pub shared: Arc<IsolateState>,
    pub budget: Budget,
    pub limiter: Limiter,
    /// Private, so that no use of it goes unnoticed.
    wasi: Wasi,
    /// What the guest said before it trapped.
    pub panic: Option<(String, Option<Location>)>,
    pub wit: StoreState,
    /// The call that the guest was last entered with, for which its imports are served. A worker's
    /// method has a deadline of its own.
    pub entered_with: (u64, Option<Deadline>),
    /// Counts the guest's calls to imports, and all else that touches its WASI.
    host_uses: u64,
    /// Whether the guest may move to a method thread, until it next returns.
    pub may_move: bool,
    /// That of the calls which the guest makes within this budget, once it has made one.
    pub caller: Option<Arc<Caller>>,
}

impl StoreData {
    pub fn new(shared: Arc<IsolateState>, budget: Budget, limiter: Limiter, wasi: Wasi) -> Self {
        let (panic, wit, entered_with, host_uses, may_move, caller) = Default::default();
        Self {
            shared,
            budget,
            limiter,
            wasi,
            panic,
            wit,
            entered_with,
            host_uses,
            may_move,
            caller,
        }
    }

    /// Itself. Every import that is not WASI's comes through here.
    pub fn use_host(&mut self) -> &mut Self {
        self.host_uses += 1;
        self
    }

    pub fn host_uses(&self) -> u64 {
        self.host_uses
    }

    /// Gives WASI a snapshot's resources, in place of all that it has.
    pub fn restore(&mut self, resources: &KeptResources) -> wasmtime::Result<()> {
        self.wasi.renew(resources)
    }

    pub fn table_and_state(&mut self) -> (&mut ResourceTable, &Arc<IsolateState>) {
        let Self { wasi, shared, .. } = self.use_host();
        (&mut wasi.table, shared)
    }

    /// A worker has no one call to charge, so its fuel lasts from one look at its inbox to the next.
    pub fn refuel(mut store: impl AsContextMut<Data = Self>) -> wasmtime::Result<()> {
        let mut store = store.as_context_mut();
        let Self { budget, shared, .. } = store.data();
        budget.fuel.filter(|_| shared.is_worker()).map_or(Ok(()), |fuel| store.set_fuel(fuel))
    }
}

impl HasWasi for StoreData {
    fn wasi(&mut self) -> &mut Wasi {
        &mut self.use_host().wasi
    }
}

impl WasiView for StoreData {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        self.wasi().ctx()
    }
}

#[cfg(feature = "http")]
impl wasmtime_wasi_http::WasiHttpView for StoreData {
    fn http(&mut self) -> wasmtime_wasi_http::WasiHttpCtxView<'_> {
        self.wasi().http()
    }
}

impl Handles for StoreData {
    fn state(&mut self) -> &mut StoreState {
        &mut self.wit
    }

    fn offer(&self, object: u64) -> wasmtime::Result<Result<Handle>> {
        self.shared.offer(object)
    }

    fn object_of(&self, handle: &Handle) -> Option<u64> {
        self.shared.environment.as_ref()?.object_of(&self.shared, handle)
    }

    fn room(&self) -> usize {
        self.shared.limits().handles.saturating_sub(self.shared.handles.lock().len())
    }

    fn hold(&self, handle: &Handle) -> wasmtime::Result<u32> {
        self.shared.hold(handle)
    }

    fn held(&self, key: u32) -> wasmtime::Result<Handle> {
        self.shared.held(key)
    }

    fn take(&self, key: u32) -> wasmtime::Result<Handle> {
        self.shared.take(key)
    }
}
