//! A `wasi:http` guest as a service, mounted in axum and called by hyper's client.

use std::net::SocketAddr;

use axum::Router;
use http_body_util::BodyExt;
use http_body_util::channel::{Channel, Sender};
use hyper::body::Incoming;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use isolatch::{Bytes, Config, ErrorKind, Host};
use isolatch_guests::{HOOK, MATH};
use tokio::net::{TcpListener, TcpStream};

use crate::support::{SOON, at_rest, fails, load, until};

async fn mounted(change: impl FnOnce(&mut Config)) -> (Host, SocketAddr) {
    let (host, guest) = load(HOOK, change).await;
    let app = Router::new().nest_service("/hook", guest.http().unwrap());
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, app).into_future());
    (host, address)
}

/// Sends a request on a new connection, whose body is still open.
pub async fn open(
    address: SocketAddr,
    method: &str,
    action: &str,
) -> (Sender<Bytes>, Response<Incoming>) {
    let socket = TokioIo::new(TcpStream::connect(address).await.unwrap());
    let (mut client, connection) = hyper::client::conn::http1::handshake(socket).await.unwrap();
    tokio::spawn(connection);
    let (sender, body) = Channel::new(1);
    let request = Request::builder().method(method).uri(format!("/hook/{action}"));
    let request = request.header("host", "test").header("x-name", "Ada").body(body).unwrap();
    (sender, client.send_request(request).await.unwrap())
}

pub async fn get(address: SocketAddr, action: &str) -> (u16, String) {
    let (_, response) = open(address, "GET", action).await;
    let status = response.status().as_u16();
    (status, String::from_utf8(response.collect().await.unwrap().to_bytes().into()).unwrap())
}

pub async fn next(response: &mut Response<Incoming>) -> Bytes {
    response.frame().await.unwrap().unwrap().into_data().unwrap()
}

#[tokio::test]
async fn each_request_has_a_fresh_instance() {
    let (host, address) = mounted(|config| config.pool.reuse = 100).await;
    for _ in 0..3 {
        assert_eq!(get(address, "a?b=c").await, (200, "Method::Get /a?b=c Ada".to_owned()));
        assert_eq!(open(address, "HEAD", "sized").await.1.headers()["x-requests"], "1");
        assert_eq!(get(address, "sized").await, (200, "ok".to_owned()));
    }
    // A guest may work on after its response.
    assert_eq!(at_rest(&host).await.succeeded, 9);
    fails(
        host.load(MATH).await.unwrap().http(),
        ErrorKind::NotFound,
        &["wasi:http/incoming-handler"],
    );
}

#[tokio::test]
async fn bodies_are_streamed_both_ways() {
    let (_host, address) = mounted(|config| config.limits.payload = 64 << 10).await;
    let (mut sender, mut response) = open(address, "POST", "echo").await;
    for word in ["one", "two"] {
        sender.send_data(word.into()).await.unwrap();
        assert_eq!(next(&mut response).await, word);
    }
    tokio::spawn(async move {
        for _ in 0..200 {
            sender.send_data(vec![7; 10_000].into()).await.unwrap();
        }
    });
    assert!(response.collect().await.unwrap().to_bytes() == vec![7; 2_000_000]);
}

#[tokio::test]
async fn a_client_that_does_not_read_holds_the_guest_up() {
    let (host, address) = mounted(|config| config.limits.timeout = SOON * 20).await;
    let (_, mut response) = open(address, "GET", "endless").await;
    until(|| host.pool().stats().running == 0).await;
    let mut sent = 0;
    while let Ok(frame) = response.frame().await.expect("the body fails, and does not end") {
        sent += frame.data_ref().unwrap().len();
    }
    // Nearly all of that was in the sockets.
    assert!(sent < 16 << 20, "{sent}");
}

#[tokio::test]
async fn a_client_that_goes_away_cancels_the_call() {
    use tokio::io::AsyncWriteExt;

    let (host, address) = mounted(|config| config.limits.timeout = SOON * 100_000).await;
    for action in ["spin", "stall", "endless"] {
        let mut client = TcpStream::connect(address).await.unwrap();
        client.write_all(format!("GET /hook/{action} HTTP/1.1\r\n\r\n").as_bytes()).await.unwrap();
        until(|| host.pool().stats().running == 1).await;
        if action != "spin" {
            client.readable().await.unwrap();
        }
        drop(client);
        assert_eq!(at_rest(&host).await.succeeded, 0);
    }
}

#[tokio::test]
async fn a_failure_is_a_status_that_says_nothing_of_the_guest() {
    let (host, address) =
        mounted(|config| (config.pool.size, config.pool.queue) = (Some(1), Some(0))).await;
    for action in ["crash", "silent", "refuse"] {
        assert_eq!(get(address, action).await, (500, "500 Internal Server Error\n".to_owned()));
        at_rest(&host).await;
    }
    let (mut sender, mut response) = open(address, "POST", "break").await;
    assert_eq!(next(&mut response).await, "part");
    assert_eq!(get(address, "").await, (503, "503 Service Unavailable\n".to_owned()));
    sender.send_data("!".into()).await.unwrap();
    response.collect().await.unwrap_err();

    let (_host, address) = mounted(|config| config.limits.timeout = SOON).await;
    assert_eq!(get(address, "spin").await, (504, "504 Gateway Timeout\n".to_owned()));
}
