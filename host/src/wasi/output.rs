//! A guest's stdout and stderr: logged by the line up to a bound, with the tail kept for errors.
//!
//! Both are cut only between characters, wherever the guest's writes end.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use isolatch_core::node::Printed;
use isolatch_core::unstable::text::Escaped;
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use tokio::io::AsyncWrite;
use tokio::sync::Notify;
use wasmtime_wasi::cli::{IsTerminal, StdoutStream};
use wasmtime_wasi::p2::{OutputStream, Pollable, StreamResult};

use super::cause::{self, Cause};
use super::utf8;

/// How much of the end is attached to a failure.
pub const TAIL: usize = 4096;
/// A longer line is logged in parts.
const LINE: usize = 16 << 10;
/// How much of stderr is searched for the cause of a crash.
const SEARCHED: usize = 12 << 10;
/// How often a worker's allowance is renewed.
const RENEWAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Stream {
    Stdout,
    Stderr,
}

#[derive(Clone)]
pub struct Output(Arc<Shared>);

struct Shared {
    capture: Mutex<Capture>,
    /// Most calls print nothing, and each flushes several times. This spares them the lock.
    has_printed: AtomicBool,
}

#[derive(Default)]
struct Capture {
    guest: Arc<str>,
    function: Option<Arc<str>>,
    limit: u64,
    written: u64,
    /// For a worker, when its allowance was last renewed.
    renewed: Option<Instant>,
    /// For each stream, the first bytes of a character whose last has not been written.
    unfinished: [Vec<u8>; 2],
    /// For each stream, a line that has not ended.
    lines: [Vec<u8>; 2],
    tail: VecDeque<u8>,
    /// The end of stderr alone.
    stderr: VecDeque<u8>,
    /// The lines of what looks like the report of a crash. If the guest does crash, its error has
    /// them, and so they are not logged. They all fit in the tail.
    report: Vec<String>,
    /// The offset of the tail's end, in all that was ever printed.
    printed: u64,
    /// Made for the first follower, since most isolates never have one.
    grown: Option<Arc<Notify>>,
}

impl Output {
    pub fn new(guest: Arc<str>, limit: u64) -> Self {
        let mut capture = Capture::default();
        (capture.guest, capture.limit) = (guest, limit);
        Self(Arc::new(Shared { capture: Mutex::new(capture), has_printed: AtomicBool::new(false) }))
    }

    fn lock(&self) -> MutexGuard<'_, Capture> {
        self.0.capture.lock()
    }

    /// Starts afresh for a call.
    pub fn begin(&self, function: &Arc<str>) {
        let mut capture = self.lock();
        capture.flush();
        capture.unfinished = Default::default();
        if !capture.function.as_ref().is_some_and(|last| Arc::ptr_eq(last, function)) {
            capture.function = Some(function.clone());
        }
        capture.written = 0;
        capture.tail.clear();
        capture.stderr.clear();
    }

    /// Keeps the end of output that goes elsewhere than the log, for errors.
    pub fn keep(&self, stream: Stream, bytes: &[u8]) {
        self.lock().add_to_tail(stream, bytes);
    }

    /// What a guest that has crashed last said of why.
    pub fn take_cause(&self) -> Option<Cause> {
        let mut capture = self.lock();
        capture.end_lines();
        capture.report.clear();
        cause::find(&String::from_utf8_lossy(capture.stderr.make_contiguous()))
    }

    /// Counts bytes that are logged in another way, and says whether the limit allows them.
    pub fn allows(&self, bytes: usize) -> bool {
        let mut capture = self.lock();
        capture.renew();
        capture.written = capture.written.saturating_add(bytes as u64);
        capture.written <= capture.limit
    }

    /// Logs the lines that have not ended.
    pub fn flush(&self) {
        if self.0.has_printed.load(Ordering::Relaxed) {
            self.lock().flush();
        }
    }

    /// Makes the limit hold for each second, since a worker's output is no one call's.
    pub fn outlive_call(&self) {
        self.lock().renewed = Some(Instant::now());
    }

    /// The end of the output, as far as the limit lets it be shown.
    pub fn tail(&self) -> String {
        let capture = &mut *self.lock();
        let tail = capture.tail.make_contiguous();
        String::from_utf8_lossy(utf8::suffix(tail, capture.limit as usize)).into_owned()
    }

    /// Waits for output past an offset, and gives what the tail still shows of it.
    pub async fn after(&self, offset: u64) -> Printed {
        let grown = self.lock().grown.get_or_insert_default().clone();
        loop {
            let more = grown.notified();
            if let Some(printed) = self.lock().after(offset) {
                return printed;
            }
            more.await;
        }
    }

    /// Whether one of the last few lines starts with `words`, whatever the limit.
    pub fn ends_with_line(&self, words: &str) -> bool {
        let mut capture = self.lock();
        let lines = capture.tail.make_contiguous().rsplit(|&byte| byte == b'\n');
        lines.take(4).any(|line| line.starts_with(words.as_bytes()))
    }

    pub fn pipe(&self, stream: Stream) -> Pipe {
        Pipe(self.clone(), stream)
    }
}

impl Capture {
    fn after(&mut self, offset: u64) -> Option<Printed> {
        let new = self.printed.checked_sub(offset).filter(|&new| new > 0)?;
        let kept = utf8::suffix(self.tail.make_contiguous(), new.min(self.limit) as usize);
        let mut printed = Printed::default();
        printed.bytes = Bytes::copy_from_slice(kept);
        (printed.missed, printed.next) = (new - kept.len() as u64, self.printed);
        Some(printed)
    }

    fn renew(&mut self) {
        if self.renewed.is_some_and(|renewed| renewed.elapsed() >= RENEWAL) {
            (self.renewed, self.written) = (Some(Instant::now()), 0);
        }
    }

    /// Holds back the start of a character until the rest has come.
    fn write(&mut self, stream: Stream, bytes: &[u8]) {
        let joined;
        let bytes = match &self.unfinished[stream as usize][..] {
            [] => bytes,
            start => {
                joined = [start, bytes].concat();
                &joined
            }
        };
        let (whole, unfinished) = utf8::split_unfinished(bytes);
        self.unfinished[stream as usize] = unfinished.to_vec();
        self.add_to_tail(stream, whole);
        self.add_to_log(stream, whole);
    }

    fn add_to_tail(&mut self, stream: Stream, bytes: &[u8]) {
        utf8::extend_suffix(&mut self.tail, bytes, TAIL);
        if stream == Stream::Stderr {
            utf8::extend_suffix(&mut self.stderr, bytes, SEARCHED);
        }
        self.printed += bytes.len() as u64;
        if let Some(grown) = &self.grown {
            grown.notify_waiters();
        }
    }

    fn add_to_log(&mut self, stream: Stream, bytes: &[u8]) {
        self.renew();
        let room = self.limit.saturating_sub(self.written).min(bytes.len() as u64) as usize;
        for &byte in utf8::prefix(bytes, room) {
            if byte == b'\n' || self.lines[stream as usize].len() + utf8::width(byte) > LINE {
                self.end_line(stream);
            }
            self.lines[stream as usize].extend((byte != b'\n').then_some(byte));
        }
        if room < bytes.len() && self.written <= self.limit && self.limit > 0 {
            self.flush();
            let guest = &*self.guest;
            tracing::warn!(target: "isolatch::guest", guest, "output past `limits.output` is dropped");
        }
        self.written = self.written.saturating_add(bytes.len() as u64);
    }

    fn flush(&mut self) {
        if self.printed > 0 {
            self.end_lines();
            self.log_report();
        }
    }

    fn end_lines(&mut self) {
        for stream in [Stream::Stdout, Stream::Stderr] {
            if !self.lines[stream as usize].is_empty() {
                self.end_line(stream);
            }
        }
    }

    fn end_line(&mut self, stream: Stream) {
        let line = std::mem::take(&mut self.lines[stream as usize]);
        let line = String::from_utf8_lossy(line.strip_suffix(b"\r").unwrap_or(&line));
        // Rust's begins with an empty line.
        let has_begun = self.report.iter().any(|line| !line.is_empty());
        let is_first = line.is_empty() && self.report.is_empty() || cause::begins_report(&line);
        if stream == Stream::Stdout || !has_begun && !is_first {
            // A guest that prints on after such a report has not crashed.
            self.log_report();
            return self.log(stream, &line);
        }
        self.report.push(line.into_owned());
        if self.report.iter().map(|line| line.len() + "\r\n".len()).sum::<usize>() > TAIL {
            self.log_report();
        }
    }

    fn log_report(&mut self) {
        for line in std::mem::take(&mut self.report) {
            self.log(Stream::Stderr, &line);
        }
    }

    fn log(&self, stream: Stream, line: &str) {
        tracing::info!(
            target: "isolatch::guest",
            guest = %Escaped(&self.guest),
            function = %Escaped(self.function.as_deref().unwrap_or_default()),
            stream = %["stdout", "stderr"][stream as usize],
            "{}",
            Escaped(line),
        );
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        self.flush();
    }
}

/// One of the two streams. It is never full, and never fails.
#[derive(Clone)]
pub struct Pipe(Output, Stream);

impl Pipe {
    fn put(&self, bytes: &[u8]) {
        self.0.0.has_printed.store(true, Ordering::Relaxed);
        self.0.lock().write(self.1, bytes);
    }
}

impl IsTerminal for Pipe {
    fn is_terminal(&self) -> bool {
        false
    }
}

impl StdoutStream for Pipe {
    fn p2_stream(&self) -> Box<dyn OutputStream> {
        Box::new(self.clone())
    }

    fn async_stream(&self) -> Box<dyn AsyncWrite + Send + Sync> {
        Box::new(self.clone())
    }
}

#[wasmtime_wasi::async_trait]
impl Pollable for Pipe {
    async fn ready(&mut self) {}
}

impl OutputStream for Pipe {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        self.put(&bytes);
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        Ok(())
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        Ok(64 << 10)
    }
}

impl AsyncWrite for Pipe {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.put(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
