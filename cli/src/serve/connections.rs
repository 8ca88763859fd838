//! Accepting HTTP/1 connections, within bounds.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::Service;
use hyper::{Request, Response};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::sleep;

use super::pace::PacedWrites;

/// The bytes of a request's line and headers. A larger head gets 431, as do more headers than this.
const LARGEST_HEAD: usize = 64 << 10;
const MOST_HEADERS: usize = 128;
/// Accepting fails while the process has no descriptor left.
const AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(50);

/// Serves so many connections at once. A client may take `patience` over a head, or over reading.
pub async fn accept<S, B>(
    listener: TcpListener,
    service: S,
    connections: usize,
    patience: Duration,
    graceful: &GracefulShutdown,
) where
    S: Service<Request<Incoming>, Response = Response<B>> + Clone + Send + 'static,
    S::Future: Send,
    S::Error: Into<Box<dyn Error + Send + Sync>>,
    B: Body<Data: Send, Error: Into<Box<dyn Error + Send + Sync>>> + Send + 'static,
{
    let (places, mut http) = (Arc::new(Semaphore::new(connections)), http1::Builder::new());
    http.timer(TokioTimer::new()).header_read_timeout(patience);
    http.max_header_size(LARGEST_HEAD).max_headers(MOST_HEADERS);
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            sleep(AFTER_FAILED_ACCEPT).await;
            continue;
        };
        // Without it a response is only later.
        let _ = socket.set_nodelay(true);
        let socket = TokioIo::new(PacedWrites::new(socket, patience));
        let connection = graceful.watch(http.serve_connection(socket, service.clone()));
        // How a connection ends is its client's doing, or else has been logged.
        tokio::spawn(async move { drop((connection.await, place)) });
    }
}
