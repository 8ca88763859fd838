//! The ways that a command can end badly, and their exit statuses.

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

pub use isolatch::unstable::text::Escaped;
use isolatch::{Error, ErrorKind};

/// How long an interrupted command has to cancel its calls and finish its line.
pub const TIME_TO_STOP: Duration = Duration::from_secs(1);

pub enum Failure {
    /// The command cannot be carried out as it was given.
    Usage(String),
    Call(Error),
    /// So many of `map`'s lines or of the chosen workers, of so many, gave an error.
    Rows {
        failed: u64,
        of: u64,
    },
    Stdout(io::Error),
    Interrupted,
}

impl Failure {
    pub fn file(verb: &str, path: &Path, why: &io::Error) -> Self {
        Self::Usage(format!("cannot {verb} {}: {why}", path.display()))
    }

    /// Says what happened, and gives the exit status.
    pub fn report(self) -> u8 {
        let (status, message) = match self {
            Self::Usage(message) => (2, Escaped(message).to_string()),
            Self::Call(error) => (1, format!("{error:?}")),
            Self::Rows { failed, of } => (1, format!("{failed} of {of} calls failed")),
            // Whoever was reading has all that they want.
            Self::Stdout(why) if why.kind() == io::ErrorKind::BrokenPipe => return 0,
            Self::Stdout(why) => (2, format!("cannot write to stdout: {why}")),
            Self::Interrupted => (130, "interrupted".to_owned()),
        };
        // There is nowhere left to say that this failed.
        let _ = writeln!(io::stderr(), "error: {message}");
        status
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        // An error from inside a call has a path, whatever kind its guest gave it.
        match error.kind() {
            ErrorKind::Config | ErrorKind::Load if error.path().len() == 0 => {
                Self::Usage(error.message().to_owned())
            }
            _ => Self::Call(error),
        }
    }
}
