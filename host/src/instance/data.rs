//! What a store holds beside its guest.

use std::sync::Arc;

use isolatch_core::{Handle, Location, Result};
use wasmtime::AsContextMut;
use wasmtime_wasi::{WasiCtxView, WasiView};

use super::IsolateState;
use super::budget::Budget;
use super::limiter::Limiter;
use crate::limits::Deadline;
use crate::wasi::{HasWasi, Wasi};
use crate::wit::{Handles, StoreState};

pub struct StoreData {
    pub shared: Arc<IsolateState>,
    pub budget: Budget,
    pub limiter: Limiter,
    pub wasi: Wasi,
    /// What the guest said before it trapped.
    pub panic: Option<(String, Option<Location>)>,
    pub wit: StoreState,
    /// The call that the guest was last entered with, for which its imports are served. A worker's
    /// method has a deadline of its own.
    pub entered_with: (u64, Option<Deadline>),
    /// Set on the way to each import that a guest can call before it holds any resource.
    pub has_called_import: bool,
}

impl StoreData {
    /// Itself, for an import to use.
    pub fn for_import(&mut self) -> &mut Self {
        self.has_called_import = true;
        self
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
        &mut self.for_import().wasi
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
