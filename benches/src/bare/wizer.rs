//! Pre-initialises a component with Wizer.

use wasmtime::Store;
use wasmtime::component::{Component, Instance, Lift};
use wasmtime_wizer::{ComponentInstanceState, Wizer};

use super::{State, linker, store};
use crate::Result;

/// Gives a component that starts in the state which the export `init` leaves.
pub async fn pre_initialise(wasm: &[u8], init: &str) -> Result<Vec<u8>> {
    let (wizer, linker) = (Wizer::new(), linker()?);
    let (context, instrumented) = wizer.instrument_component(wasm)?;
    let (component, mut store) =
        (Component::new(linker.engine(), instrumented)?, store(linker.engine()));
    let instance = linker.instantiate_async(&mut store, &component).await?;
    instance.get_typed_func::<(), ()>(&mut store, init)?.call_async(&mut store, ()).await?;
    Ok(wizer.snapshot_component(&context, &mut Initialised { store, instance }).await?)
}

struct Initialised {
    store: Store<State>,
    instance: Instance,
}

impl Initialised {
    async fn get<R: Lift + 'static>(&mut self, interface: &str, function: &str) -> R {
        let Self { store, instance } = self;
        let interface = instance.get_export_index(&mut *store, None, interface);
        let function = instance.get_export_index(&mut *store, interface.as_ref(), function);
        let function =
            instance.get_typed_func::<(), (R,)>(&mut *store, function.expect("Wizer added it"));
        function.expect("it has that type").call_async(store, ()).await.expect("it only reads").0
    }
}

impl ComponentInstanceState for Initialised {
    async fn call_func_ret_list_u8(
        &mut self,
        interface: &str,
        function: &str,
        take: impl FnOnce(&[u8]) + Send,
    ) {
        take(&self.get::<Vec<u8>>(interface, function).await);
    }

    async fn call_func_ret_s32(&mut self, interface: &str, function: &str) -> i32 {
        self.get(interface, function).await
    }

    async fn call_func_ret_s64(&mut self, interface: &str, function: &str) -> i64 {
        self.get(interface, function).await
    }

    async fn call_func_ret_f32(&mut self, interface: &str, function: &str) -> u32 {
        self.get::<f32>(interface, function).await.to_bits()
    }

    async fn call_func_ret_f64(&mut self, interface: &str, function: &str) -> u64 {
        self.get::<f64>(interface, function).await.to_bits()
    }
}
