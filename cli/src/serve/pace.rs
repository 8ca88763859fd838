//! Gives up on a client that keeps a body waiting, in either direction.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use hyper::body::{Body, Bytes, Frame, Incoming};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::time::{Sleep, sleep};

/// Times how long one wait for the client has lasted.
struct Stall {
    limit: Duration,
    timer: Option<Pin<Box<Sleep>>>,
    /// A request's body is read on the guest's thread, which may be too busy to keep time.
    runtime: Handle,
}

impl Stall {
    fn new(limit: Duration) -> Self {
        Self { limit, timer: None, runtime: Handle::current() }
    }

    fn watch<T>(&mut self, poll: Poll<io::Result<T>>, cx: &mut Context<'_>) -> Poll<io::Result<T>> {
        if poll.is_ready() {
            self.timer = None;
            return poll;
        }
        let _runtime = self.runtime.enter();
        let timer = self.timer.get_or_insert_with(|| Box::pin(sleep(self.limit)));
        timer.as_mut().poll(cx).map(|()| Err(io::ErrorKind::TimedOut.into()))
    }
}

/// A request's body.
pub struct PacedBody(Incoming, Stall);

impl PacedBody {
    pub fn new(body: Incoming, limit: Duration) -> Self {
        Self(body, Stall::new(limit))
    }
}

impl Body for PacedBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let frame =
            Pin::new(&mut self.0).poll_frame(cx).map(|it| it.transpose().map_err(io::Error::other));
        self.1.watch(frame, cx).map(Result::transpose)
    }
}

/// A socket. Its reads are not timed, since the server also reads to notice that a client has gone.
pub struct PacedWrites(TcpStream, Stall);

impl PacedWrites {
    pub fn new(socket: TcpStream, limit: Duration) -> Self {
        Self(socket, Stall::new(limit))
    }
}

impl AsyncRead for PacedWrites {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl AsyncWrite for PacedWrites {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.0).poll_write_vectored(cx, parts);
        self.1.watch(written, cx)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
