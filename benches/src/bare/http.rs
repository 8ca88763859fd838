//! A `wasi:http` guest on bare wasmtime-wasi-http, with a new instance for each request.

use hyper::body::Incoming;
use hyper::{Request, Response};
use wasmtime::component::Component;
use wasmtime_wasi_http::p2::bindings::ProxyPre;
use wasmtime_wasi_http::p2::bindings::http::types::Scheme;
use wasmtime_wasi_http::p2::body::HyperOutgoingBody;
use wasmtime_wasi_http::{WasiHttpCtx, WasiHttpCtxView, WasiHttpView};

use super::{State, linker, store};
use crate::Result;

impl WasiHttpView for State {
    fn http(&mut self) -> WasiHttpCtxView<'_> {
        let ctx = self.http.get_or_insert_with(|| Box::new(WasiHttpCtx::new()));
        WasiHttpCtxView { ctx, hooks: Default::default(), table: &mut self.table }
    }
}

#[derive(Clone)]
pub struct Handler(ProxyPre<State>);

impl Handler {
    pub fn new(path: &str) -> Result<Self> {
        let mut linker = linker()?;
        wasmtime_wasi_http::p2::add_only_http_to_linker_async(&mut linker)?;
        let component = Component::from_file(linker.engine(), path)?;
        Ok(Self(ProxyPre::new(linker.instantiate_pre(&component)?)?))
    }

    /// The guest gets a task of its own, since it goes on to write the body.
    pub async fn handle(self, request: Request<Incoming>) -> Result<Response<HyperOutgoingBody>> {
        let (mut store, (respond, response)) =
            (store(self.0.engine()), tokio::sync::oneshot::channel());
        let request = store.data_mut().http().new_incoming_request(Scheme::Http, request)?;
        let out = store.data_mut().http().new_response_outparam(respond)?;
        tokio::spawn(async move {
            let proxy = self.0.instantiate_async(&mut store).await?;
            proxy.wasi_http_incoming_handler().call_handle(store, request, out).await
        });
        Ok(response.await??)
    }
}
