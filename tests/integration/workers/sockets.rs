//! Workers that keep wstd's sockets and tasks. Every peer here is the test's own.

use isolatch::node::Exit;
use isolatch::{Handle, Worker};
use isolatch_scenarios::actors::Connection;
use tokio::net::{TcpListener, TcpStream};

use super::Stage;
use crate::support::Mode::OneHost;

async fn connected() -> (Stage, Worker, Handle<dyn Connection>, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let granted = vec![address.parse().unwrap()];
    let stage = Stage::with(OneHost, |config| config.grants.connect = granted).await;
    let (worker, connection) = stage.guest.spawn("connect", (address,)).await.unwrap();
    (stage, worker, connection, listener.accept().await.unwrap().0)
}

#[tokio::test]
async fn an_object_keeps_its_socket_from_one_call_to_the_next() {
    let (_stage, worker, connection, mut peer) = connected().await;
    tokio::spawn(async move {
        let (mut from, mut to) = peer.split();
        tokio::io::copy(&mut from, &mut to).await
    });
    for byte in 1..=3 {
        assert_eq!(connection.exchange(byte).await.unwrap(), byte);
    }
    drop(connection);
    assert!(matches!(worker.wait().await, Ok(Exit::Finished)));
}

#[tokio::test]
async fn dropping_a_socket_whose_peer_does_not_read_holds_no_worker_up() {
    let (_stage, worker, connection, _peer) = connected().await;
    connection.flood_and_hang_up().await.unwrap();
    drop(connection);
    assert!(matches!(worker.wait().await, Ok(Exit::Finished)));
}

#[tokio::test]
async fn a_worker_that_has_only_a_detached_task_of_wstd_finishes() {
    let stage = Stage::new(OneHost).await;
    let (worker, ()) = stage.guest.spawn("detach_a_task_of_wstd", ()).await.unwrap();
    assert!(matches!(worker.wait().await, Ok(Exit::Finished)));
}
