//! Hands calls from the thread that reads them to the one that makes them.

use std::sync::Arc;
use std::{fmt, io};

use isolatch::config::Limits;
use isolatch::unstable::{Payload, RawError};
use isolatch::{Error, ErrorKind, Result};
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::arguments::{Arguments, Parameters};
use crate::lines::Lines;

/// Calls that have been read and not yet answered hold at most this, or else there is only one.
const BYTES_IN_HAND: usize = 64 << 20;

/// One call's arguments, or why that part of the input gives none.
pub struct Input {
    pub origin: Origin,
    pub arguments: Result<Payload>,
    pub room: OwnedSemaphorePermit,
}

/// Why the rest of the input is not read.
pub enum Stop {
    Unreadable(io::Error),
    Unusable(String),
    Unwanted,
}

/// Where in the input a call is.
#[derive(Clone, Copy)]
pub struct Origin {
    line: u64,
    /// The row of a table or the item of an array that it is.
    part: Option<(&'static str, u64)>,
    /// What to add if it is refused.
    pub advice: &'static str,
}

pub struct Calls {
    pub parameters: Parameters,
    pub limits: Limits,
    sender: mpsc::Sender<Result<Input, Stop>>,
    room: Arc<Semaphore>,
    runtime: Handle,
}

impl Calls {
    pub fn new(
        parameters: Parameters,
        limits: Limits,
    ) -> (Self, mpsc::Receiver<Result<Input, Stop>>) {
        let (sender, receiver) = mpsc::channel(256);
        let (room, runtime) = (Semaphore::new(BYTES_IN_HAND).into(), Handle::current());
        (Self { parameters, limits, sender, room, runtime }, receiver)
    }

    pub fn arguments(&self) -> Arguments<'_> {
        Arguments::new(&self.parameters, &self.limits)
    }

    /// Waits until there is room for the call.
    pub fn send(&self, origin: Origin, arguments: Result<Payload>) -> Result<(), Stop> {
        let size = arguments.as_ref().map_or(0, Payload::size).min(BYTES_IN_HAND);
        let room = self.runtime.block_on(self.room.clone().acquire_many_owned(size as u32));
        let input = Input { origin, arguments, room: room.map_err(|_| Stop::Unwanted)? };
        self.sender.blocking_send(Ok(input)).map_err(|_| Stop::Unwanted)
    }

    /// Gives an error for the next line, and keeps none of it.
    pub fn refuse_long_line(&self, lines: &mut Lines, origin: Origin) -> Result<(), Stop> {
        self.send(origin, Err(origin.too_long()))?;
        lines.pass_line();
        Ok(())
    }

    pub fn stop(self, stop: Stop) {
        let _ = self.sender.blocking_send(Err(stop));
    }
}

impl Origin {
    pub fn line(line: u64) -> Self {
        Self { line, part: None, advice: "" }
    }

    pub fn row(row: u64, line: u64) -> Self {
        Self { line, part: Some(("row", row)), advice: "" }
    }

    pub fn item(item: u64, line: u64) -> Self {
        Self { line, part: Some(("item", item)), advice: "" }
    }

    pub fn first_line(self) -> u64 {
        self.line
    }

    /// An error whose message is the origin, and then `rest`.
    pub fn mismatch(self, rest: impl fmt::Display) -> Error {
        Error::new(ErrorKind::Mismatch, format!("{self}{rest}{}", self.advice))
    }

    pub fn too_long(self) -> Error {
        let advice = self.advice;
        Error::new(ErrorKind::Limit, format!("{self} is longer than `limits.payload`{advice}"))
    }

    pub fn text(self, bytes: &[u8]) -> Result<&str> {
        str::from_utf8(bytes).map_err(|_| self.mismatch(" is neither UTF-8 nor UTF-16"))
    }

    /// Arguments of the wrong type are the input's fault.
    pub fn blame(self, mut error: Error) -> Error {
        if error.kind() == ErrorKind::Mismatch {
            error.details().message = format!("{self}: {}{}", error.message(), self.advice);
        }
        error
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.part {
            None => write!(f, "line {}", self.line),
            Some(("row", row)) if row == self.line => write!(f, "row {row}"),
            Some((part, number)) => write!(f, "{part} {number} (line {})", self.line),
        }
    }
}
