//! What a store holds beside its guest.

use std::sync::Arc;

use isolatch_core::Location;
use wasmtime::AsContextMut;
use wasmtime_wasi::{WasiCtxView, WasiView};

use super::IsolateState;
use super::budget::Budget;
use super::limiter::Limiter;
use crate::wasi::{HasWasi, Wasi};
use crate::wit::HostFuncs;

pub struct StoreData {
    pub shared: Arc<IsolateState>,
    pub budget: Budget,
    pub limiter: Limiter,
    pub wasi: Wasi,
    /// What the guest said before it trapped.
    pub panic: Option<(String, Option<Location>)>,
    pub host_funcs: HostFuncs,
}

impl StoreData {
    /// A worker has no one call to charge, so its fuel lasts from one look at its inbox to the next.
    pub fn refuel(mut store: impl AsContextMut<Data = Self>) -> wasmtime::Result<()> {
        let mut store = store.as_context_mut();
        let Self { budget, shared, .. } = store.data();
        budget.fuel.filter(|_| shared.is_worker()).map_or(Ok(()), |fuel| store.set_fuel(fuel))
    }
}

impl HasWasi for StoreData {
    fn wasi(&mut self) -> &mut Wasi {
        &mut self.wasi
    }
}

impl WasiView for StoreData {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        self.wasi.ctx()
    }
}

#[cfg(feature = "http")]
impl wasmtime_wasi_http::WasiHttpView for StoreData {
    fn http(&mut self) -> wasmtime_wasi_http::WasiHttpCtxView<'_> {
        self.wasi.http()
    }
}

impl AsMut<HostFuncs> for StoreData {
    fn as_mut(&mut self) -> &mut HostFuncs {
        &mut self.host_funcs
    }
}
