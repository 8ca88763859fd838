//! A command's standard streams, which are calls to an object of whoever runs it.
//!
//! So they work wherever the command does. Each stream has at most one call open, and thus holds at
//! most one [`CHUNK`].

use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::Shared;
use isolatch_core::unstable::{BoxFuture, Payload, RawHandle, Request};
use isolatch_core::{Args, Handle, Result};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncWrite};
use wasmtime_wasi::WasiCtxBuilder;
use wasmtime_wasi::cli::{IsTerminal, StdinStream, StdoutStream};
use wasmtime_wasi::p2::{InputStream, OutputStream, Pollable, StreamError, StreamResult};

use super::output::{Output, Stream};
use crate::threads::spawn;

/// The most bytes in one read or write.
pub const CHUNK: usize = 64 << 10;

/// Gives the next bytes of stdin, which at its end are none.
pub const READ: &str = "read";
/// Takes a [`Stream`] and bytes, and says whether anybody still reads that. An error ends the command.
pub const WRITE: &str = "write";
/// Ends when all that was written has arrived.
pub const FLUSH: &str = "flush";

/// What one of the three streams leads to.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Connection {
    /// Output is logged, as any call's is, and there is no input.
    #[default]
    Log,
    Null,
    Pipe,
    /// A stream of the embedder's process, whose user sees the output. So errors do not repeat it.
    Inherited,
    /// The same, where that is a terminal.
    Terminal,
}

/// The streams that a command writes to.
pub struct Stdio {
    writers: Vec<Writer>,
}

impl Stdio {
    pub fn connect(
        wasi: &mut WasiCtxBuilder,
        [stdin, stdout, stderr]: [Connection; 3],
        object: Option<Handle>,
        output: &Output,
    ) -> Self {
        let object =
            |it| object.clone().filter(|_| !matches!(it, Connection::Log | Connection::Null));
        if let Some(object) = object(stdin) {
            wasi.stdin(Reader { object, connection: stdin, state: Arc::default() });
        }
        let mut writers = Vec::new();
        for (stream, connection) in [(Stream::Stdout, stdout), (Stream::Stderr, stderr)] {
            let target: Arc<dyn StdoutStream + Sync> = match object(connection) {
                Some(object) => {
                    let (output, last) = (output.clone(), Arc::default());
                    Arc::new(
                        writers
                            .push_mut(Writer { object, connection, stream, output, last })
                            .clone(),
                    )
                }
                None if connection == Connection::Log => Arc::new(output.pipe(stream)),
                None => continue,
            };
            match stream {
                Stream::Stdout => wasi.stdout(target),
                Stream::Stderr => wasi.stderr(target),
            };
        }
        Self { writers }
    }

    /// Waits until all that the command wrote has arrived.
    pub async fn flush(self) -> Result<()> {
        for writer in &self.writers {
            let last = writer.last.lock().clone();
            if let Some(last) = last {
                last.await?;
            }
        }
        match self.writers.first() {
            Some(writer) => start(&writer.object, FLUSH, ()).await,
            None => Ok(()),
        }
    }
}

type Open<T> = Shared<BoxFuture<Result<T>>>;

/// It is no call of the guest's, so it is neither counted nor traced.
fn start<T: DeserializeOwned>(
    object: &Handle,
    method: &'static str,
    args: impl Args,
) -> BoxFuture<Result<T>> {
    let request =
        Payload::of_arguments(args).map(|arguments| Request { arguments, ..Request::default() });
    let reply = request.map(|request| object.start(&method.into(), request));
    Box::pin(async { reply?.outcome().await?.into_result() })
}

/// Stdin. It reads only when the guest asks.
#[derive(Clone)]
struct Reader {
    object: Handle,
    connection: Connection,
    state: Arc<Mutex<Reading>>,
}

#[derive(Default)]
struct Reading {
    unread: Bytes,
    /// It stays once it has given the end, or an error.
    next: Option<Open<Bytes>>,
}

impl Reader {
    /// `None` while there are bytes in hand.
    fn next(&self) -> Option<Open<Bytes>> {
        let Reading { unread, next } = &mut *self.state.lock();
        let read = || start(&self.object, READ, ()).shared();
        unread.is_empty().then(|| next.get_or_insert_with(read).clone())
    }
}

#[wasmtime_wasi::async_trait]
impl Pollable for Reader {
    async fn ready(&mut self) {
        if let Some(next) = self.next() {
            let _ = next.await;
        }
    }
}

impl InputStream for Reader {
    fn read(&mut self, most: usize) -> StreamResult<Bytes> {
        match self.next().and_then(FutureExt::now_or_never) {
            Some(Ok(unread)) if unread.is_empty() => return Err(StreamError::Closed),
            Some(Ok(unread)) => *self.state.lock() = Reading { unread, next: None },
            Some(Err(error)) => return Err(StreamError::LastOperationFailed(error.into())),
            None => {}
        }
        let unread = &mut self.state.lock().unread;
        Ok(unread.split_to(most.min(unread.len())))
    }
}

impl IsTerminal for Reader {
    fn is_terminal(&self) -> bool {
        self.connection == Connection::Terminal
    }
}

impl StdinStream for Reader {
    fn p2_stream(&self) -> Box<dyn InputStream> {
        Box::new(self.clone())
    }

    /// Only WASI 0.3 asks for this.
    fn async_stream(&self) -> Box<dyn AsyncRead + Send + Sync> {
        Box::new(tokio::io::empty())
    }
}

/// Stdout or stderr.
#[derive(Clone)]
struct Writer {
    object: Handle,
    connection: Connection,
    stream: Stream,
    output: Output,
    last: Arc<Mutex<Option<Open<bool>>>>,
}

#[wasmtime_wasi::async_trait]
impl Pollable for Writer {
    async fn ready(&mut self) {
        let last = self.last.lock().clone();
        if let Some(last) = last {
            let _ = last.await;
        }
    }
}

impl OutputStream for Writer {
    fn check_write(&mut self) -> StreamResult<usize> {
        let last = self.last.lock().clone();
        match last.map_or(Some(Ok(true)), FutureExt::now_or_never) {
            None => Ok(0),
            Some(Ok(true)) => Ok(CHUNK),
            Some(Ok(false)) => Err(StreamError::Closed),
            Some(Err(error)) => Err(StreamError::Trap(error.into())),
        }
    }

    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        if bytes.len() > self.check_write()? {
            return Err(StreamError::trap("a write is larger than `check-write` allows"));
        }
        if bytes.is_empty() {
            return Ok(());
        }
        if self.connection == Connection::Pipe {
            self.output.keep(self.stream, &bytes);
        }
        let mut write = start(&self.object, WRITE, (self.stream, bytes));
        let write: BoxFuture<_> = match (&mut write).now_or_never() {
            Some(outcome) => Box::pin(std::future::ready(outcome)),
            // It must go on while the guest computes, or waits for something else.
            None => {
                let task = spawn(&tokio::runtime::Handle::current(), write);
                Box::pin(async { task.await.unwrap_or(Ok(false)) })
            }
        };
        *self.last.lock() = Some(write.shared());
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        self.check_write().map(drop)
    }
}

impl IsTerminal for Writer {
    fn is_terminal(&self) -> bool {
        self.connection == Connection::Terminal
    }
}

impl StdoutStream for Writer {
    fn p2_stream(&self) -> Box<dyn OutputStream> {
        Box::new(self.clone())
    }

    /// Only WASI 0.3 asks for this.
    fn async_stream(&self) -> Box<dyn AsyncWrite + Send + Sync> {
        Box::new(tokio::io::sink())
    }
}
