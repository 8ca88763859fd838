//! Writes a command's output to this process's own stdout and stderr.
//!
//! That can block, so it has a thread of its own. One thread does both, which keeps their order.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use isolatch_core::{Error, Result, err, sleep};
use tokio::sync::{mpsc, oneshot};

use super::terminal::Filter;
use crate::wasi::{CHUNK, Connection, Stream};

/// The writes that may wait for the thread.
const QUEUED: usize = 64;
/// How long the last of them may take once the command has ended. One that exited has none left.
const LINGER: Duration = Duration::from_millis(200);

enum Job {
    Write(Stream, Bytes),
    Flush(oneshot::Sender<()>),
}

/// Why the thread stopped early.
type Failure = Arc<OnceLock<(Stream, io::Error)>>;

/// Dropping it lets the thread end.
pub struct Inherited {
    jobs: mpsc::Sender<Job>,
    failure: Failure,
}

/// How far the thread has got.
pub struct Progress {
    failure: Failure,
    ended: oneshot::Receiver<()>,
}

impl Inherited {
    /// Gives `None` if neither stdout nor stderr is inherited.
    pub fn start(
        connections: [Connection; 2],
        allows_escapes: bool,
    ) -> Result<Option<(Self, Progress)>> {
        let open = |connection, stream: &dyn AsFd| match connection {
            Connection::Inherited | Connection::Terminal => {
                let filter =
                    (connection == Connection::Terminal && !allows_escapes).then(Filter::default);
                io::Result::Ok(Some(Sink {
                    file: stream.as_fd().try_clone_to_owned()?.into(),
                    filter,
                }))
            }
            _ => Ok(None),
        };
        let cannot = |why| err!(Overloaded, "cannot hand the command this process's output: {why}");
        let sinks = [
            open(connections[0], &io::stdout()).map_err(cannot)?,
            open(connections[1], &io::stderr()).map_err(cannot)?,
        ];
        if sinks.iter().all(Option::is_none) {
            return Ok(None);
        }
        let ((jobs, queue), (end, ended)) = (mpsc::channel(QUEUED), oneshot::channel());
        let (failure, thread) = (Failure::default(), std::thread::Builder::new());
        let outcome = failure.clone();
        let work = move || {
            let mut writer =
                Writer { sinks, queue, pending: (Stream::Stdout, Vec::new()), flushed: None };
            if let Err(why) = writer.run() {
                let _ = outcome.set((writer.pending.0, why));
            }
            drop((writer, end));
        };
        thread.name("isolatch-output".to_owned()).spawn(work).map_err(cannot)?;
        Ok(Some((Self { jobs, failure: failure.clone() }, Progress { failure, ended })))
    }

    pub async fn write(&self, stream: Stream, bytes: Bytes) -> Result<()> {
        self.jobs.send(Job::Write(stream, bytes)).await.map_err(|_| self.error())
    }

    pub async fn flush(&self) -> Result<()> {
        let (sender, flushed) = oneshot::channel();
        self.jobs.send(Job::Flush(sender)).await.map_err(|_| self.error())?;
        flushed.await.map_err(|_| self.error())
    }

    fn error(&self) -> Error {
        match self.failure.get() {
            Some((Stream::Stdout, why)) => err!(App, "cannot write to stdout: {why}"),
            Some((Stream::Stderr, why)) => err!(App, "cannot write to stderr: {why}"),
            None => err!(Cancelled, "the command's output is no longer written"),
        }
    }
}

impl Progress {
    /// Whether a write found that nobody reads the stream.
    pub fn is_cut_off(&self) -> bool {
        self.failure.get().is_some_and(|(_, why)| why.kind() == io::ErrorKind::BrokenPipe)
    }

    pub async fn ended(self) {
        tokio::select! {
            _ = self.ended => {}
            () = sleep(LINGER) => {}
        }
    }
}

struct Sink {
    file: File,
    filter: Option<Filter>,
}

struct Writer {
    sinks: [Option<Sink>; 2],
    queue: mpsc::Receiver<Job>,
    /// Writes to one stream that were waiting together, and go out as one.
    pending: (Stream, Vec<u8>),
    /// Kept here, so that whoever waits on it finds the failure recorded if there is one.
    flushed: Option<oneshot::Sender<()>>,
}

impl Writer {
    fn run(&mut self) -> io::Result<()> {
        while let Some(job) = self.queue.blocking_recv() {
            match job {
                Job::Write(stream, bytes) => {
                    self.switch_to(stream)?;
                    match &mut self.sinks[stream as usize] {
                        Some(Sink { filter: Some(filter), .. }) => {
                            filter.pass(&bytes, &mut self.pending.1)
                        }
                        _ => self.pending.1.extend_from_slice(&bytes),
                    }
                }
                Job::Flush(sender) => self.flushed = Some(sender),
            }
            if self.flushed.is_some() || self.queue.is_empty() || self.pending.1.len() >= CHUNK {
                self.write_pending()?;
            }
            if let Some(sender) = self.flushed.take() {
                let _ = sender.send(());
            }
        }
        for stream in [Stream::Stdout, Stream::Stderr] {
            self.switch_to(stream)?;
            if let Some(Sink { filter: Some(filter), .. }) = &self.sinks[stream as usize] {
                filter.finish(&mut self.pending.1);
            }
        }
        self.write_pending()
    }

    fn switch_to(&mut self, stream: Stream) -> io::Result<()> {
        if self.pending.0 != stream {
            self.write_pending()?;
            self.pending.0 = stream;
        }
        Ok(())
    }

    fn write_pending(&mut self) -> io::Result<()> {
        let (stream, bytes) = &mut self.pending;
        if let Some(Sink { file, .. }) = &mut self.sinks[*stream as usize] {
            file.write_all(bytes)?;
        }
        bytes.clear();
        Ok(())
    }
}
