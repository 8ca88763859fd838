//! `isolatch serve --http`.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;

use http_body_util::BodyExt;
use isolatch_guests::{HOOK, MATH};
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::http::{get, next, open};
use crate::support::cluster::Process;
use crate::support::command::{run, start, with};

fn serve(options: &[&str]) -> (Process, SocketAddr) {
    let mut process = start(with(&[&["serve", HOOK, "--http", "127.0.0.1:0"], options].concat()));
    let mut log = BufReader::new(process.stderr.take().unwrap()).lines().map_while(Result::ok);
    let address = log.find_map(|line| line.split_once("listening on http://")?.1.parse().ok());
    std::thread::spawn(|| log.count());
    (Process(process), address.unwrap())
}

/// Sends some text, and reads until the server closes the connection.
async fn until_closed(address: SocketAddr, request: &str) -> String {
    let (mut client, mut response) = (TcpStream::connect(address).await.unwrap(), Vec::new());
    // A server that closes with bytes unread resets the connection.
    let _ = client.write_all(request.as_bytes()).await;
    let _ = client.read_to_end(&mut response).await;
    String::from_utf8(response).unwrap()
}

#[tokio::test]
async fn it_serves_until_it_is_terminated_and_finishes_what_is_under_way() {
    let (mut server, address) = serve(&[]);
    assert_eq!(get(address, "a").await, (200, "Method::Get /hook/a Ada".to_owned()));
    assert_eq!(get(address, "crash").await.0, 500);
    assert!(
        until_closed(address, "GET /old HTTP/1.0\r\n\r\n").await.ends_with("Method::Get /old ")
    );

    let (mut sender, mut response) = open(address, "POST", "echo").await;
    kill_process(Pid::from_child(&server.0), Signal::TERM).unwrap();
    while TcpStream::connect(address).await.is_ok() {}
    sender.send_data("last".into()).await.unwrap();
    assert_eq!(next(&mut response).await, "last");
    drop(sender);
    response.collect().await.unwrap();
    let status = tokio::task::spawn_blocking(move || server.0.wait()).await.unwrap();
    assert!(status.unwrap().success());
}

#[tokio::test]
async fn a_head_has_bounds() {
    let (_server, address) = serve(&[]);
    for headers in ["a: b\r\n".repeat(200), format!("a: {}\r\n", "b".repeat(70_000))] {
        let response =
            until_closed(address, &format!("GET / HTTP/1.1\r\nconnection: close\r\n{headers}\r\n"))
                .await;
        assert!(response.starts_with("HTTP/1.1 431"), "{response:.80}");
    }
}

#[tokio::test]
async fn a_slow_client_is_dropped_and_frees_its_connection() {
    let (_server, address) =
        serve(&["--http-connections", "1", "--http-timeout", "300ms", "--timeout", "1h"]);
    let stalled_body = "POST /echo HTTP/1.1\r\ncontent-length: 9\r\n\r\nabc";
    for request in ["", "GET / HTTP/1.1\r\nhost", stalled_body, "GET /endless HTTP/1.1\r\n\r\n"] {
        let mut slow = TcpStream::connect(address).await.unwrap();
        slow.write_all(request.as_bytes()).await.unwrap();
        assert_eq!(get(address, "").await.0, 200);
        // That was served only once this had been closed, so reading it comes to an end.
        let mut buffer = vec![0; 1 << 20];
        while slow.read(&mut buffer).await.is_ok_and(|read| read > 0) {}
    }
}

#[test]
fn a_guest_that_serves_no_http_is_refused() {
    run(&["serve", MATH, "--http", "127.0.0.1:0"]).fails(2, "wasi:http/incoming-handler");
    run(&["serve", "--http", "127.0.0.1:0"]).fails(2, "needs the guest");
}
