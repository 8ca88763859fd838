//! What a store holds beside its guest.

use std::sync::Arc;

use isolatch_core::Location;
use wasmtime::AsContextMut;
use wasmtime::component::ResourceTable;
use wasmtime_wasi::{WasiCtx, WasiCtxView, WasiView};

use super::limiter::Limiter;
use super::output::Stream;
use super::wasi::Descriptors;
use super::{Budget, Link};

/// Making random bytes cannot be interrupted, so a guest gets only so many at a time.
const MAX_RANDOM_BYTES: u64 = 4 << 20;

pub struct State {
    pub link: Arc<Link>,
    pub budget: Budget,
    pub limiter: Limiter,
    pub table: ResourceTable,
    pub descriptors: Descriptors,
    /// What the guest said before it trapped.
    pub panic: Option<(String, Option<Location>)>,
    pub foreign: super::foreign::HostFuncs,
    /// Made on first use: many calls never touch WASI, and this costs as much as they do.
    wasi: Option<Box<WasiCtx>>,
    #[cfg(feature = "http")]
    http: Option<Box<(wasmtime_wasi_http::WasiHttpCtx, super::wasi::Gatekeeper)>>,
}

impl State {
    pub fn new(link: Arc<Link>, memory: u64) -> Self {
        let mut table = ResourceTable::new();
        table.set_max_capacity(link.limits().handles);
        Self {
            budget: Budget::new(link.limits()),
            limiter: Limiter::new(memory, link.clone()),
            link,
            table,
            descriptors: Descriptors::default(),
            panic: None,
            foreign: Default::default(),
            wasi: None,
            #[cfg(feature = "http")]
            http: None,
        }
    }

    /// A worker has no one call to charge, so its fuel lasts from one look at its inbox to the next.
    pub fn refuel(mut store: impl AsContextMut<Data = Self>) -> wasmtime::Result<()> {
        let mut store = store.as_context_mut();
        let Self { budget, link, .. } = store.data();
        budget.fuel.filter(|_| link.is_worker()).map_or(Ok(()), |fuel| store.set_fuel(fuel))
    }
}

impl WasiView for State {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        let ctx = self.wasi.get_or_insert_with(|| {
            let mut wasi = WasiCtx::builder();
            let output = &self.link.output;
            wasi.stdout(output.pipe(Stream::Stdout)).stderr(output.pipe(Stream::Stderr));
            wasi.max_random_size(MAX_RANDOM_BYTES);
            super::wasi::grant(&self.link.program.policy.grants, &mut wasi);
            Box::new(wasi.build())
        });
        WasiCtxView { ctx, table: &mut self.table }
    }
}

#[cfg(feature = "http")]
impl wasmtime_wasi_http::WasiHttpView for State {
    fn http(&mut self) -> wasmtime_wasi_http::WasiHttpCtxView<'_> {
        let (ctx, hooks) = &mut **self.http.get_or_insert_with(|| {
            let gatekeeper = super::wasi::Gatekeeper(self.link.program.clone());
            Box::new((super::wasi::http::context(), gatekeeper))
        });
        wasmtime_wasi_http::WasiHttpCtxView { ctx, hooks, table: &mut self.table }
    }
}
