//! Serves HTTP with a guest that exports `wasi:http/incoming-handler`. It needs the cargo feature
//! `http`.
//!
//! ```no_run
//! # async fn run(host: isolatch::Host) -> isolatch::Result<()> {
//! let hook = host.load("hook.wasm").await?.http()?;
//! let app = axum::Router::<()>::new().nest_service("/hook", hook);
//! # Ok(()) }
//! ```

mod body;

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

pub use body::Body;
use bytes::Bytes;
use futures::future::BoxFuture;
use http::header::HOST;
use http::{HeaderValue, Request, Response, StatusCode};
use http_body_util::BodyExt;
use isolatch_core::{BoxError, Error, ErrorKind, Result, err};
use tokio::sync::oneshot;
use wasmtime_wasi_http::p2::body::HyperIncomingBody;

use super::Guest;
use crate::instance::Role;
use crate::wasi::Exchange;

impl Guest {
    /// The guest as an [HTTP service](crate::http).
    ///
    /// # Errors
    ///
    /// [`NotFound`](ErrorKind::NotFound) if it does not export `wasi:http/incoming-handler`.
    pub fn http(&self) -> Result<Service> {
        self.function(Role::Http.method()).map(|_| Service(self.clone()))
    }
}

/// A `tower::Service` that makes a call of each request, in a fresh instance.
///
/// Both bodies are streamed, and `limits.timeout` lasts until the response's is written. Dropping the
/// future, or a body that has not ended, cancels the call.
///
/// It never fails. A call that does is logged, and gives 504 for a `timeout`, 503 if it is
/// `overloaded` or the host is shutting down, and otherwise 500. That response says nothing of the
/// guest, but has the [`Error`] among its extensions. If the response had begun, its body fails.
#[derive(Clone, Debug)]
pub struct Service(Guest);

impl<B> tower_service::Service<Request<B>> for Service
where
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    /// The pool has a queue of its own, which `pool.queue` bounds.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let incomplete = |_| wasmtime_wasi_http::Error::HttpProtocolError;
        let (guest, request) =
            (self.0.clone(), request.map(|body| body.map_err(incomplete).boxed_unsync()));
        Box::pin(async move { Ok(respond(guest, request).await.unwrap_or_else(failure)) })
    }
}

async fn respond(guest: Guest, mut request: Request<HyperIncomingBody>) -> Result<Response<Body>> {
    // A guest must be told an authority, which HTTP/1.0 does not send.
    let host = request.headers_mut().entry(HOST).or_insert(HeaderValue::from_static("localhost"));
    if host.to_str().is_err() {
        return Ok(plain(StatusCode::BAD_REQUEST));
    }
    let ((respond, mut head), responding) = (oneshot::channel(), Arc::new(()));
    let (method, instance) = (request.method().clone(), Arc::downgrade(&responding));
    let exchange = Exchange { request, respond, responding }.into_argument();
    let mut call = guest.call::<()>(Role::Http.method(), (exchange,));
    let (head, call) = tokio::select! {
        biased;
        ended = &mut call => (ended.map(|()| head.try_recv().ok())?, None),
        head = &mut head => (head.ok(), Some(call)),
    };
    let failed = |error| Err(guest.code().locate(error, Role::Http.method()));
    let Some(head) = head else {
        if let Some(call) = call {
            call.await?;
        }
        return failed(err!(Trap, "the guest returned without a response"));
    };
    match head {
        Ok(response) if response.status().is_informational() => {
            failed(err!(Trap, "the guest's response has the status {}", response.status()))
        }
        Ok(response) => Ok(Body::streamed(response, &method, call, instance, guest)),
        Err(code) => failed(err!(App, "the guest gave an error for its response: {code:.200}")),
    }
}

fn failure(error: Error) -> Response<Body> {
    log(&error);
    let mut response = plain(match error.kind() {
        ErrorKind::Timeout => StatusCode::GATEWAY_TIMEOUT,
        ErrorKind::Overloaded | ErrorKind::Cancelled => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    });
    response.extensions_mut().insert(error);
    response
}

/// A response that has only its status to tell.
fn plain(status: StatusCode) -> Response<Body> {
    let mut response = Response::new(Body::whole(format!("{status}\n")));
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(http::header::CONTENT_TYPE, HeaderValue::from_static("text/plain"));
    response
}

fn log(error: &Error) {
    tracing::warn!(%error, "an HTTP request failed");
}
