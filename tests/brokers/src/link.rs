//! A way to a broker on loopback that a test can cut.

use tokio::io::{copy, copy_bidirectional, sink};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use crate::Broker;

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    Whole,
    /// Connections are closed.
    Broken,
    /// Connections stay open and carry nothing, ever again.
    Silent,
}

pub struct Link {
    pub url: String,
    state: watch::Sender<State>,
}

impl Link {
    pub async fn to(broker: &Broker) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (url, port) = (format!("nats://{}", listener.local_addr().unwrap()), broker.port);
        let (state, states) = watch::channel(State::Whole);
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(carry(stream, port, states.clone()));
            }
        });
        Self { url, state }
    }

    pub fn set(&self, state: State) {
        self.state.send_replace(state);
    }
}

async fn carry(mut near: TcpStream, port: u16, mut states: watch::Receiver<State>) {
    let Ok(mut far) = TcpStream::connect(("127.0.0.1", port)).await else { return };
    let _ = (near.set_nodelay(true), far.set_nodelay(true));
    let is_silent = tokio::select! {
        biased;
        cut = states.wait_for(|&state| state != State::Whole) => cut.is_ok_and(|it| *it == State::Silent),
        _ = copy_bidirectional(&mut near, &mut far) => false,
    };
    if is_silent {
        let _ = copy(&mut near, &mut sink()).await;
    }
}
