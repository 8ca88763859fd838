//! An HTTP request on its way into a guest, with the way back for its response.

use std::sync::Arc;

use isolatch_core::unstable::{Method, Object, Payload, RawHandle, Reply, Request};
use isolatch_core::{Handle, Result, err};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use wasmtime::component::Resource;
use wasmtime_wasi_http::WasiHttpView;
use wasmtime_wasi_http::p2::bindings::http::types::{
    ErrorCode, IncomingRequest, ResponseOutparam, Scheme,
};
use wasmtime_wasi_http::p2::body::{HyperIncomingBody, HyperOutgoingBody};

use super::Wasi;

pub struct Exchange {
    pub request: http::Request<HyperIncomingBody>,
    pub respond: oneshot::Sender<Result<http::Response<HyperOutgoingBody>, ErrorCode>>,
    /// The instance keeps this, and drops it before the response's body. Wasmtime ends a body in the
    /// same way whether it is finished or its instance is dropped, and this tells the two apart.
    pub responding: Arc<()>,
}

/// Carries an exchange among a call's arguments.
struct Carrier(Mutex<Option<Exchange>>);

impl Object for Carrier {
    fn start(self: Arc<Self>, _: &Method, _: Request) -> Reply {
        err!(NotFound, "a request has no methods").into()
    }
}

impl Exchange {
    pub fn into_argument(self) -> Handle {
        Handle::from_object(Arc::new(Carrier(Mutex::new(Some(self)))))
    }

    pub fn take(arguments: Payload) -> Result<Box<Self>> {
        let handle: Handle = arguments.into_result()?;
        let exchange = handle.downcast().and_then(|Carrier(exchange)| exchange.lock().take());
        exchange.map(Box::new).ok_or_else(|| err!(Mismatch, "that is no request of this host's"))
    }
}

impl Wasi {
    /// Gives the arguments of the guest's `handle`.
    pub fn receive(
        &mut self,
        Exchange { request, respond, responding }: Exchange,
    ) -> wasmtime::Result<(Resource<IncomingRequest>, Resource<ResponseOutparam>)> {
        self.responding = Some(responding);
        let is_secure = request.uri().scheme() == Some(&http::uri::Scheme::HTTPS);
        let (mut http, scheme) =
            (self.http(), if is_secure { Scheme::Https } else { Scheme::Http });
        Ok((http.new_incoming_request(scheme, request)?, http.new_response_outparam(respond)?))
    }
}
