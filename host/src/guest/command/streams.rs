//! The object at the embedder's end of a command's streams. `wasi/stdio.rs` has its methods.

use std::io::{self, IsTerminal};
use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use isolatch_core::unstable::{Method, Object, Payload, RawHandle, Reader, Reply, Request};
use isolatch_core::{Handle, Result, bail, err};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::sync::Mutex;
use wasmtime_wasi::cli::StdinStream;

use super::inherited::{Inherited, Progress};
use super::{End, Stdio};
use crate::wasi::{CHUNK, Connection, FLUSH, READ, Stream, WRITE};

/// Dropping it closes the pipes.
pub struct Streams {
    pub connections: [Connection; 3],
    stdin: Mutex<Pin<Box<dyn AsyncRead + Send>>>,
    /// Those of stdout and stderr, where they are piped.
    pipes: [Option<Mutex<DuplexStream>>; 2],
    /// Where either is inherited.
    inherited: Option<Inherited>,
}

/// What the child gets.
pub struct Pipes {
    pub ends: [Option<DuplexStream>; 3],
    pub inherited: Option<Progress>,
}

impl Streams {
    pub fn open(stdio: &[Option<Stdio>; 3], allows_escapes: bool) -> Result<(Self, Pipes)> {
        let terminals =
            [io::stdin().is_terminal(), io::stdout().is_terminal(), io::stderr().is_terminal()];
        let mut stdin: Pin<Box<dyn AsyncRead + Send>> = Box::pin(tokio::io::empty());
        let (mut connections, mut pipes, mut ends) =
            ([Connection::Log; 3], [None, None], [None, None, None]);
        for (index, stdio) in stdio.iter().enumerate() {
            let Some(Stdio(end)) = stdio else { continue };
            connections[index] = match end {
                End::Null => Connection::Null,
                End::Piped | End::Bytes(_) => Connection::Pipe,
                End::Inherited if terminals[index] => Connection::Terminal,
                End::Inherited => Connection::Inherited,
            };
            match (end, index) {
                (End::Piped, _) => {
                    let (ours, theirs) = duplex(CHUNK);
                    ends[index] = Some(theirs);
                    match index {
                        0 => stdin = Box::pin(ours),
                        _ => pipes[index - 1] = Some(Mutex::new(ours)),
                    }
                }
                (End::Bytes(bytes), 0) => stdin = Box::pin(io::Cursor::new(bytes.clone())),
                (End::Bytes(_), _) => bail!(Invalid, "only stdin can be text or bytes"),
                // Wasmtime has one thread read it for the whole process, and only on demand.
                (End::Inherited, 0) => stdin = Box::into_pin(io::stdin().async_stream()),
                (End::Inherited | End::Null, _) => {}
            }
        }
        let (inherited, progress) =
            Inherited::start([connections[1], connections[2]], allows_escapes)?.unzip();
        let streams = Self { connections, stdin: Mutex::new(stdin), pipes, inherited };
        Ok((streams, Pipes { ends, inherited: progress }))
    }

    pub fn into_handle(self) -> Handle {
        Handle::from_object(Arc::new(self))
    }

    async fn serve(&self, method: &str, mut arguments: Reader) -> Result<Payload> {
        match method {
            READ => {
                let mut bytes = Vec::with_capacity(CHUNK);
                self.stdin.lock().await.read_buf(&mut bytes).await?;
                Payload::of(bytes)
            }
            WRITE => {
                let stream: Stream = arguments.argument("stream", "Stream")?;
                Payload::of(self.write(stream, arguments.argument("bytes", "Bytes")?).await?)
            }
            FLUSH => match &self.inherited {
                Some(inherited) => inherited.flush().await.and_then(Payload::of),
                None => Payload::of(()),
            },
            _ => Err(err!(NotFound, "a command's streams have no method `{method:.80}`")),
        }
    }

    /// Says whether anybody reads it.
    async fn write(&self, stream: Stream, bytes: Bytes) -> Result<bool> {
        match (&self.pipes[stream as usize], &self.inherited) {
            (Some(pipe), _) => Ok(pipe.lock().await.write_all(&bytes).await.is_ok()),
            (None, Some(inherited)) => inherited.write(stream, bytes).await.map(|()| true),
            (None, None) => Ok(false),
        }
    }
}

impl Object for Streams {
    fn start(self: Arc<Self>, method: &Method, request: Request) -> Reply {
        let method = method.name.clone();
        Reply::later(async move { self.serve(&method, Reader::new(request.arguments)).await })
    }
}
