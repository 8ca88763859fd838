//! Bare wasmtime at its best ordinary settings: the floor under Isolatch.
//!
//! Epoch interruption is on and the async ABI off, and instances come from the pooling allocator
//! with keep-resident and the pagemap scan.

pub mod http;
pub mod wizer;

use wasmtime::component::{
    Component, ComponentExportIndex, ComponentNamedList, InstancePre, Lift, Linker, Lower,
    ResourceTable, TypedFunc,
};
use wasmtime::{Config, Enabled, Engine, PoolingAllocationConfig, Store};
use wasmtime_wasi::{WasiCtx, WasiCtxView, WasiView};
use wasmtime_wasi_http::WasiHttpCtx;

use crate::Result;

/// One export of a guest, linked and looked up.
pub struct Export {
    pre: InstancePre<State>,
    index: ComponentExportIndex,
}

/// With a function that takes a `P` and gives an `R`.
pub struct Instance<P = Vec<u8>, R = Vec<u8>> {
    store: Store<State>,
    function: TypedFunc<(P,), (R,)>,
}

#[derive(Default)]
pub struct State {
    /// These two are made on first use, as Isolatch makes its own.
    wasi: Option<WasiCtx>,
    http: Option<Box<WasiHttpCtx>>,
    table: ResourceTable,
}

impl WasiView for State {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        WasiCtxView { ctx: self.wasi.get_or_insert_default(), table: &mut self.table }
    }
}

/// One with WASI, for an engine with the pooling allocator.
pub fn linker() -> Result<Linker<State>> {
    let mut pool = PoolingAllocationConfig::new();
    pool.total_memories(32).linear_memory_keep_resident(8 << 20).table_keep_resident(64 << 10);
    pool.pagemap_scan(Enabled::Auto);
    linker_with(Config::new().allocation_strategy(pool))
}

fn linker_with(config: &mut Config) -> Result<Linker<State>> {
    let engine = Engine::new(config.epoch_interruption(true).concurrency_support(false))?;
    let mut linker = Linker::new(&engine);
    wasmtime_wasi::p2::add_to_linker_async(&mut linker)?;
    Ok(linker)
}

fn store(engine: &Engine) -> Store<State> {
    let mut store = Store::new(engine, State::default());
    store.epoch_deadline_async_yield_and_update(1);
    store.set_epoch_deadline(1);
    store
}

impl Export {
    /// One of the guest `bare`.
    pub fn new(name: &str) -> Result<Self> {
        Self::of(&linker()?, &std::fs::read(isolatch_guests::BARE)?, name)
    }

    /// The same for idle instances, which take less memory without the pool.
    pub fn unpooled(name: &str) -> Result<Self> {
        Self::of(&linker_with(&mut Config::new())?, &std::fs::read(isolatch_guests::BARE)?, name)
    }

    pub fn of(linker: &Linker<State>, wasm: &[u8], name: &str) -> Result<Self> {
        let component = Component::new(linker.engine(), wasm)?;
        let index = component.get_export_index(None, name).ok_or("no such export")?;
        Ok(Self { pre: linker.instantiate_pre(&component)?, index })
    }

    pub async fn instantiate<P, R>(&self) -> Result<Instance<P, R>>
    where
        (P,): ComponentNamedList + Lower,
        (R,): ComponentNamedList + Lift,
    {
        let mut store = store(self.pre.engine());
        let instance = self.pre.instantiate_async(&mut store).await?;
        Ok(Instance { function: instance.get_typed_func(&mut store, self.index)?, store })
    }
}

impl<P: Lower, R: Lift + 'static> Instance<P, R> {
    pub async fn call(&mut self, argument: P) -> Result<R> {
        Ok(self.function.call_async(&mut self.store, (argument,)).await?.0)
    }
}

impl Instance {
    pub async fn add(&mut self, a: i64, b: i64) -> Result<i64> {
        add_as_cbor(a, b, async |arguments| self.call(arguments).await).await
    }
}

/// Encodes the arguments of the guest `bare`'s `add`, and decodes its result.
pub async fn add_as_cbor(
    a: i64,
    b: i64,
    call: impl AsyncFnOnce(Vec<u8>) -> Result<Vec<u8>>,
) -> Result<i64> {
    let mut arguments = Vec::new();
    ciborium::into_writer(&(a, b), &mut arguments)?;
    Ok(ciborium::from_reader_with_buffer(&call(arguments).await?[..], &mut [0; 128])?)
}
