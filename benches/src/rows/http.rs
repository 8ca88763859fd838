//! Requests to a `wasi:http` guest over loopback.

use http_body_util::{BodyExt, Empty};
use hyper::body::{Body, Bytes, Incoming};
use hyper::service::{HttpService, service_fn};
use hyper::{Request, client, server};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use isolatch::BoxError;
use isolatch_guests::GREETING;
use tokio::net::{TcpListener, TcpStream};

use super::{expect, load};
use crate::Result;
use crate::bare::http::Handler;
use crate::measure::{Comparison, Work, compare};

pub async fn request() -> Result<Comparison> {
    let (ours, base) = (load(GREETING, |_| {}).await?.http()?, Handler::new(GREETING)?);
    let base = service_fn(move |request| base.clone().handle(request));
    compare(client_of(TowerToHyperService::new(ours)).await?, client_of(base).await?).await
}

/// Serves one connection, and gives work that makes a request on that.
async fn client_of<S>(service: S) -> Result<impl Work>
where
    S: HttpService<Incoming, Future: Send> + Send + 'static,
    S::ResBody: Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
{
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let near = TcpStream::connect(listener.local_addr()?).await?;
    let (far, _) = listener.accept().await?;
    near.set_nodelay(true).and(far.set_nodelay(true))?;
    tokio::spawn(server::conn::http1::Builder::new().serve_connection(TokioIo::new(far), service));
    let (mut sender, connection) = client::conn::http1::handshake(TokioIo::new(near)).await?;
    tokio::spawn(connection);
    Ok(async move || {
        let request =
            Request::get("/you").header("host", "localhost").body(Empty::<Bytes>::new())?;
        sender.ready().await?;
        let body = sender.send_request(request).await?.into_body().collect().await?;
        expect(&body.to_bytes()[..], b"Hello, /you")
    })
}
