//! Sends the `wasi:http` requests that a guest is granted.

use std::pin::Pin;
use std::sync::Arc;

use wasmtime_wasi_http::{Error, RequestOptions, WasiBody, WasiHttpHooks, default_hooks};

use super::{GuestWasi, descriptors};

/// Two of these can wait in each outgoing body.
const BODY_CHUNK: usize = 32 << 10;

type Later<T> = Box<dyn Future<Output = Result<T, Error>> + Send>;

/// Refuses requests to other hosts. Left alone, wasmtime would send any.
pub struct HttpClient(pub Arc<GuestWasi>);

impl HttpClient {
    fn allows(&self, uri: &http::Uri) -> bool {
        let Some(authority) = uri.authority() else { return false };
        let of_scheme = if uri.scheme() == Some(&http::uri::Scheme::HTTPS) { 443 } else { 80 };
        let (host, port) = (authority.host(), authority.port_u16());
        // The text itself is what gets dialled, so it must hold nothing else.
        let plain = port.map_or_else(|| host.to_owned(), |port| format!("{host}:{port}"));
        let port = port.unwrap_or(of_scheme);
        authority.as_str() == plain
            && self.0.policy.grants.http.iter().any(|rule| rule.matches(host, port, of_scheme))
    }
}

impl WasiHttpHooks for HttpClient {
    fn send_request(
        &mut self,
        request: http::Request<WasiBody>,
        options: Option<RequestOptions>,
        sent: Later<()>,
    ) -> Later<(http::Response<WasiBody>, Later<()>)> {
        if !self.allows(request.uri()) {
            return Box::new(std::future::ready(Err(Error::HttpRequestDenied)));
        }
        let Ok(socket) = descriptors::take(&self.0.shares, 1) else {
            return Box::new(std::future::ready(Err(Error::ConnectionLimitReached)));
        };
        // Wasmtime asks rustls for the process's provider, which panics if none is set and the
        // embedder's other dependencies have compiled in a second.
        if rustls::crypto::CryptoProvider::get_default().is_none() {
            #[allow(deprecated, reason = "it is the provider that wasmtime compiles in")]
            let _ = rustls::crypto::ring::default_provider().install_default();
        }
        let sending = Pin::from(default_hooks().send_request(request, options, sent));
        Box::new(async move {
            let (response, connection) = sending.await?;
            let connection: Later<()> = Box::new(async move {
                let _socket = socket;
                Pin::from(connection).await
            });
            Ok((response, connection))
        })
    }

    fn p2_outgoing_body_chunk_size(&mut self) -> usize {
        BODY_CHUNK
    }
}
