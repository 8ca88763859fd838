//! A way to a broker on loopback that a test can cut.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt, copy, sink};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use crate::Broker;

/// How a write of a durable worker's state begins, and the header that makes it conditional.
const DURABLE_WRITE: &[u8] = b"HPUB $KV.isolatch_default_durable.w.";
const CONDITION: &[u8] = b"Nats-Expected-Last-Subject-Sequence";

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    Whole,
    /// Connections are closed.
    Broken,
    /// Connections stay open and carry nothing, ever again.
    Silent,
    /// The next write of a durable worker's state is held, with all after it, until the link is whole.
    Delaying,
}

pub struct Link {
    pub url: String,
    state: watch::Sender<State>,
    /// How many writes are held.
    held: watch::Sender<usize>,
}

impl Link {
    pub async fn to(broker: &Broker) -> Self {
        Self::new(broker, true).await
    }

    /// Unless it `keeps_conditions`, each write of a durable worker's state reaches the broker as one
    /// that succeeds whatever the key's revision.
    pub async fn new(broker: &Broker, keeps_conditions: bool) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (url, port) = (format!("nats://{}", listener.local_addr().unwrap()), broker.port);
        let ((state, states), held) = (watch::channel(State::Whole), watch::Sender::new(0));
        let connection = Connection { states, held: held.clone(), keeps_conditions };
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(connection.clone().carry(stream, port));
            }
        });
        Self { url, state, held }
    }

    pub fn set(&self, state: State) {
        self.state.send_replace(state);
    }

    /// Waits until it holds a write, or with `false` until it has delivered all.
    pub async fn until_holding(&self, is_holding: bool) {
        let _ = self.held.subscribe().wait_for(|&held| (held > 0) == is_holding).await;
    }
}

#[derive(Clone)]
struct Connection {
    states: watch::Receiver<State>,
    held: watch::Sender<usize>,
    keeps_conditions: bool,
}

impl Connection {
    async fn carry(self, mut near: TcpStream, port: u16) {
        let Ok(mut far) = TcpStream::connect(("127.0.0.1", port)).await else { return };
        let _ = (near.set_nodelay(true), far.set_nodelay(true));
        let ((from_near, mut to_near), (mut from_far, to_far)) = (near.split(), far.split());
        let backwards = async {
            // A write that is held must outlast its sender's end of the connection.
            let _ = copy(&mut from_far, &mut to_near).await;
            let _ = to_near.shutdown().await;
        };
        let mut states = self.states.clone();
        let is_silent = tokio::select! {
            biased;
            cut = states.wait_for(|state| matches!(state, State::Broken | State::Silent)) => cut.is_ok_and(|it| *it == State::Silent),
            _ = async { tokio::join!(self.forwards(from_near, to_far), backwards) } => false,
        };
        if is_silent {
            let _ = copy(&mut near, &mut sink()).await;
        }
    }

    async fn forwards(mut self, mut near: ReadHalf<'_>, mut far: WriteHalf<'_>) -> io::Result<()> {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(length @ 1..) = near.read(&mut buffer).await {
            let (bytes, is_delaying) =
                (&mut buffer[..length], *self.states.borrow() == State::Delaying);
            let writes = if is_delaying || !self.keeps_conditions {
                positions(bytes, DURABLE_WRITE)
            } else {
                Vec::new()
            };
            for &write in writes.iter().filter(|_| !self.keeps_conditions) {
                if let Some(header) = positions(&bytes[write..], CONDITION).first() {
                    bytes[write + header] = b'X';
                }
            }
            if !is_delaying || writes.is_empty() {
                far.write_all(bytes).await?;
                continue;
            }
            self.held.send_modify(|held| *held += 1);
            let _ = self.states.wait_for(|&state| state == State::Whole).await;
            let delivered = far.write_all(bytes).await;
            self.held.send_modify(|held| *held -= 1);
            delivered?;
        }
        far.shutdown().await
    }
}

fn positions(bytes: &[u8], wanted: &[u8]) -> Vec<usize> {
    (0..bytes.len()).filter(|&at| bytes[at..].starts_with(wanted)).collect()
}
