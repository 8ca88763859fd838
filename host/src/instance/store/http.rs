//! Has a `wasi:http/proxy` component handle one request.

use isolatch_core::unstable::Payload;
use wasmtime::format_err;

use super::Instance;
use crate::wasi::{Exchange, HasWasi};

impl Instance {
    /// The response leaves through the exchange, as soon as the guest begins it.
    pub(super) async fn handle_request(
        &mut self,
        id: u64,
        exchange: Exchange,
    ) -> wasmtime::Result<()> {
        let (instance, _) = self.started().await?;
        let export =
            self.reservation.linked.http.ok_or_else(|| format_err!("it has no `handle`"))?;
        let handle = instance.get_typed_func::<_, ()>(&mut self.store, export)?;
        let arguments = self.data().wasi().receive(exchange)?;
        handle.call_async(&mut self.store, arguments).await?;
        self.answer(id, Payload::of(()));
        Ok(())
    }
}
