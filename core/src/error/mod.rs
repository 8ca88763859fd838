//! The one error type, which keeps its kind and its path across circuits and the sandbox wall.

mod kind;
mod place;

use std::any::Any;
use std::collections::VecDeque;
use std::error::Error as StdError;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
pub use kind::{ErrorKind, error_kind};
pub use place::{Frame, Location};
use serde::{Deserialize, Serialize};

use crate::text::Escaped;

/// A result whose error is an [`Error`] unless said.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Any error. It is what `?` converts to in a gate.
pub type BoxError = Box<dyn StdError + Send + Sync>;

/// Why a circuit or a call failed.
///
/// Match on its [`kind`](Self::kind). `Display` gives one line with the kind, the message and the
/// path. `Debug` adds the guest's backtrace and output. Both escape control characters.
///
/// ```
/// use isolatch_core::{Error, ErrorKind};
///
/// let error = Error::app(404);
/// assert_eq!(error.kind(), ErrorKind::App);
/// assert_eq!(error.value::<u16>(), Some(404));
/// ```
///
/// Serialising it keeps everything but its `source`.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
#[non_exhaustive]
pub struct Error(pub(crate) Box<Details>);

/// The most bytes of a name that the host takes from a guest.
pub const MAX_NAME: usize = 512;

/// An error's parts, for the code that carries it across the wall.
#[derive(Clone, Serialize, Deserialize)]
#[expect(missing_docs, reason = "each is documented on its accessor")]
pub struct Details {
    pub kind: ErrorKind,
    pub message: String,
    pub path: VecDeque<Frame>,
    #[serde(skip)]
    pub source: Option<Arc<dyn StdError + Send + Sync>>,
    pub value: Option<Bytes>,
    pub location: Option<Location>,
    pub backtrace: Vec<String>,
    pub output: String,
    pub may_have_run: bool,
}

impl Details {
    /// About how much memory the error takes. Each name counts as the longest that a guest can send.
    pub fn size(&self) -> usize {
        let names = (self.path.len() + self.backtrace.len()) * MAX_NAME;
        self.message.len() + self.output.len() + self.value.as_ref().map_or(0, Bytes::len) + names
    }
}

impl Error {
    /// An error of the given kind.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Details {
            kind,
            message: message.into(),
            path: VecDeque::new(),
            source: None,
            value: None,
            location: None,
            backtrace: Vec::new(),
            output: String::new(),
            may_have_run: true,
        }))
    }

    /// An [`App`](ErrorKind::App) error from any other error, or from a message. That becomes its
    /// source, and only its text crosses the wall.
    ///
    /// ```
    /// use isolatch_core::{Error, ErrorKind, Result};
    ///
    /// fn port(text: &str) -> Result<u16> {
    ///     text.parse().map_err(Error::other)
    /// }
    ///
    /// let error = port("http").unwrap_err();
    /// assert_eq!((error.kind(), error.message()), (ErrorKind::App, "invalid digit found in string"));
    /// ```
    pub fn other(cause: impl Into<BoxError>) -> Self {
        Self::from(cause.into())
    }

    /// An [`Unreachable`](ErrorKind::Unreachable) error.
    pub fn unreachable(message: impl Into<String>, may_have_run: bool) -> Self {
        let mut error = Self::new(ErrorKind::Unreachable, message);
        error.0.may_have_run = may_have_run;
        error
    }

    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// What went wrong, without the kind or the path. A guest's text is in it unescaped.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The circuits, steps and calls that the error passed through, outermost first.
    pub fn path(&self) -> impl DoubleEndedIterator<Item = &Frame> + ExactSizeIterator {
        self.0.path.iter()
    }

    /// The gate of the outermost circuit that the error came through.
    pub fn gate(&self) -> Option<&str> {
        match self.0.path.front()? {
            Frame::Circuit { gate, .. } => gate.as_deref(),
            _ => None,
        }
    }

    /// The latch of the outermost circuit that the error came through.
    pub fn latch(&self) -> Option<&str> {
        match self.0.path.front()? {
            Frame::Circuit { latch, .. } => latch.as_deref(),
            _ => None,
        }
    }

    /// Whether the call may have had effects. It is `false` only for an
    /// [`Unreachable`](ErrorKind::Unreachable) call that is known not to have begun, and so is safe to
    /// send elsewhere.
    pub fn may_have_run(&self) -> bool {
        // An error from further in has passed through a call that did begin.
        let calls = self
            .path()
            .filter(|frame| !matches!(frame, Frame::Circuit { .. } | Frame::Step { .. }));
        self.0.may_have_run || calls.count() > 1
    }

    /// Where a guest panicked.
    pub fn location(&self) -> Option<&Location> {
        self.0.location.as_ref()
    }

    /// The functions that a guest was in when it crashed, innermost first.
    pub fn backtrace(&self) -> &[String] {
        &self.0.backtrace
    }

    /// The end of what a guest wrote to stdout and stderr during the failed call, unescaped.
    pub fn output(&self) -> &str {
        &self.0.output
    }

    /// Whether a line of the guest's output is the cause of a trap, and so is in the message.
    fn leads_with(&self, line: &str) -> bool {
        let mut rests = self.message().lines().filter_map(|it| it.trim().strip_prefix(line.trim()));
        self.kind() == ErrorKind::Trap
            && rests.any(|rest| rest.is_empty() || rest.starts_with(" ("))
    }

    pub(crate) fn from_panic(payload: &(dyn Any + Send)) -> Self {
        let message = (payload.downcast_ref::<&str>().copied())
            .or_else(|| payload.downcast_ref::<String>().map(String::as_str));
        Self::new(ErrorKind::Panic, message.unwrap_or("a panic with no message"))
    }
}

/// Makes an [`Error`] from the name of its kind and the arguments of `format!`.
#[doc(hidden)]
#[macro_export]
macro_rules! err {
    ($kind:ident, $($message:tt)+) => {
        $crate::Error::new($crate::ErrorKind::$kind, format!($($message)+))
    };
}

/// Returns such an error.
#[doc(hidden)]
#[macro_export]
macro_rules! bail {
    ($($error:tt)+) => {
        return Err($crate::err!($($error)+))
    };
}

/// Changes an [`Error`] on its way to its caller.
pub trait RawError {
    /// Its parts.
    fn details(&mut self) -> &mut Details;

    /// Puts a frame at the outer end of its path.
    fn within(self, frame: Frame) -> Self;
}

impl RawError for Error {
    fn details(&mut self) -> &mut Details {
        &mut self.0
    }

    fn within(mut self, frame: Frame) -> Self {
        self.0.path.push_front(frame);
        self
    }
}

/// The last resort for an error that nothing is left to receive.
pub fn log_unreceived(error: &Error) {
    tracing::error!(%error, "an error had no receiver");
}

/// Unboxes an [`Error`]. Any other error becomes the source of an [`App`](ErrorKind::App) error.
impl From<BoxError> for Error {
    fn from(cause: BoxError) -> Self {
        match cause.downcast::<Self>() {
            Ok(error) => *error,
            Err(cause) => {
                let mut error = Self::new(ErrorKind::App, cause.to_string());
                error.0.source = Some(cause.into());
                error
            }
        }
    }
}

/// So that `?` works on files and sockets in a method.
impl From<std::io::Error> for Error {
    fn from(cause: std::io::Error) -> Self {
        Self::other(cause)
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.0.source.as_deref().map(|source| source as _)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        /// Frames shown at each end of a path that recursion has made too long to read.
        const ENDS: usize = 12;

        write!(f, "{}: {}", self.kind(), Escaped(self.message()))?;
        if let Some(location) = self.location() {
            write!(f, " at {location}")?;
        }
        let frames = self.0.path.len();
        let hidden = ENDS..frames.saturating_sub(ENDS);
        for (index, frame) in self.path().enumerate() {
            match index {
                0 => write!(f, " (in {frame}")?,
                ENDS if !hidden.is_empty() => write!(f, " > {} more", hidden.len())?,
                _ if hidden.contains(&index) => {}
                _ => write!(f, " > {frame}")?,
            }
        }
        if frames > 0 { f.write_str(")") } else { Ok(()) }
    }
}

// Written for people, since it is what `main` and `unwrap` print.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self}")?;
        if !self.backtrace().is_empty() {
            f.write_str("\nguest backtrace:")?;
            for (index, function) in self.backtrace().iter().enumerate() {
                write!(f, "\n{index:4}: {}", Escaped(function))?;
            }
        }
        if !self.output().is_empty() {
            f.write_str("\nguest output:")?;
            for line in self.output().lines().filter(|line| !self.leads_with(line)) {
                write!(f, "\n    {}", Escaped(line))?;
            }
        }
        Ok(())
    }
}
