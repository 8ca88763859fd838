//! The ways that a command can end badly, and their exit statuses.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

pub use isolatch::unstable::text::Escaped;
use isolatch::{Error, ErrorKind};

/// How long an interrupted command has to cancel its calls and finish its line.
pub const TIME_TO_STOP: Duration = Duration::from_secs(1);

/// The statuses of `run` that are not its guest's, as `timeout` and `docker run` have them.
const TIMED_OUT: u8 = 124;
pub const CANNOT_RUN: u8 = 125;
pub const NOT_A_COMMAND: u8 = 126;
pub const NO_SUCH_FILE: u8 = 127;
/// A shell adds this to the number of the signal that ended a program.
pub const SIGNALLED: u8 = 128;
const ABORTED: u8 = SIGNALLED + 6;
const KILLED: u8 = SIGNALLED + 9;

pub enum Failure {
    /// The command cannot be carried out as it was given.
    Usage(String),
    /// A script's top level has failed.
    Unloadable(Error),
    Call(Error),
    /// So many of `map`'s lines or of the chosen workers, of so many, gave an error.
    Rows {
        failed: u64,
        of: u64,
    },
    /// So many nodes did not answer, each of which has been named.
    Unanswered {
        nodes: usize,
    },
    Stdout(io::Error),
    Interrupted,
    /// `--deadline` has passed.
    Late(Duration),
    /// The command is to exit with this status. It says nothing, unless there is a failure too.
    Status(u8, Option<Box<Failure>>),
}

impl Failure {
    pub fn file(verb: &str, path: &Path, why: &io::Error) -> Self {
        Self::Usage(format!("cannot {verb} {}: {why}", path.display()))
    }

    pub fn with_status(self, status: u8) -> Self {
        Self::Status(status, Some(self.into()))
    }

    /// Gives it a status that is unlikely to be taken for a guest's own.
    pub fn of_run(self) -> Self {
        let status = match &self {
            Self::Status(..) | Self::Interrupted => return self,
            Self::Late(_) => TIMED_OUT,
            Self::Call(error) => match error.kind() {
                ErrorKind::Timeout | ErrorKind::OutOfFuel => TIMED_OUT,
                ErrorKind::Trap | ErrorKind::Panic | ErrorKind::StackOverflow => ABORTED,
                ErrorKind::OutOfMemory => KILLED,
                _ => CANNOT_RUN,
            },
            _ => CANNOT_RUN,
        };
        self.with_status(status)
    }

    /// Says what happened, and gives the exit status.
    pub fn report(self) -> u8 {
        let (status, message) = self.explain();
        // There is nowhere left to say that this failed.
        let _ = message.map(|message| writeln!(io::stderr(), "error: {message}"));
        status
    }

    /// The same in the log, where a line of plain text would not be understood.
    pub fn log(self) -> u8 {
        let (status, message) = self.explain();
        message.inspect(|message| tracing::error!("{message}"));
        status
    }

    fn explain(self) -> (u8, Option<String>) {
        let (status, message) = match self {
            Self::Usage(message) => (2, Escaped(message).to_string()),
            Self::Unloadable(error) => (2, format!("{error:?}").replacen("load: ", "", 1)),
            Self::Call(error) => (1, format!("{error:?}")),
            Self::Rows { failed, of } => (1, format!("{failed} of {of} calls failed")),
            Self::Unanswered { nodes } => {
                (1, format!("the result is partial: {nodes} of the nodes did not answer"))
            }
            Self::Late(deadline) => {
                (1, format!("timeout: the command did not end within its deadline of {deadline:?}"))
            }
            // Whoever was reading has all that they want.
            Self::Stdout(why) if why.kind() == io::ErrorKind::BrokenPipe => return (0, None),
            Self::Stdout(why) => (2, format!("cannot write to stdout: {why}")),
            Self::Interrupted => (130, "interrupted".to_owned()),
            Self::Status(status, failure) => {
                return (status, failure.and_then(|it| it.explain().1));
            }
        };
        (status, Some(message))
    }
}

/// Says on stderr what is no result.
pub fn note(text: impl Display) {
    // There is nowhere left to say that this failed.
    let _ = writeln!(io::stderr(), "{}", Escaped(text));
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        // An error from inside a call has a path, whatever kind its guest gave it.
        match error.kind() {
            ErrorKind::Load if error.path().len() == 0 && !error.backtrace().is_empty() => {
                Self::Unloadable(error)
            }
            ErrorKind::Config | ErrorKind::Load if error.path().len() == 0 => {
                Self::Usage(error.message().to_owned())
            }
            _ => Self::Call(error),
        }
    }
}
