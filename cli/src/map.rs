//! `isolatch map`.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};
use std::pin::pin;

use clap::{Args, ValueHint};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use isolatch::{Config, DynamicArgs, Error, ErrorKind};
use serde_json::json;
use tokio::sync::{Semaphore, watch};

use crate::failure::Failure;
use crate::json::{self, Json};
use crate::launcher::Launcher;
use crate::lines::{self, Flaw, Line};
use crate::options::Options;
use crate::target::Target;
use crate::watch::Watch;

/// For each slot, how many results may wait behind a slow call, to be printed in order.
const LOOKAHEAD: usize = 8;
/// While such results hold this much, no further call starts.
const BYTES_WAITING: usize = 64 << 20;

/// Call a function once for each line of input, in parallel
///
/// Each line is a JSON array of arguments. Blank lines are skipped. For each other line it prints,
/// in the order of the input, {"ok":VALUE} or {"error":{"kind":KIND,"message":TEXT}}.
#[derive(Args)]
pub struct Map {
    #[command(flatten)]
    target: Target,

    /// The input, in UTF-8 or UTF-16. Without it, or with "-", stdin
    #[arg(value_hint = ValueHint::FilePath)]
    file: Option<PathBuf>,

    /// Pass each line as one string, and not as JSON
    #[arg(long)]
    raw: bool,

    #[command(flatten)]
    pub watch: Watch,
}

impl Map {
    pub async fn run(self, options: &Options, launcher: &Launcher) -> Result<(), Failure> {
        let mut config = options.config()?;
        let path = self.file.as_deref().filter(|path| *path != "-");
        let unreadable = |why| Failure::file("read", path.unwrap_or(Path::new("stdin")), &why);
        let (input, size) = open(path).map_err(unreadable)?;
        unbound_queues(&mut config);
        let callee = self.target.load(config, options, launcher).await?;
        let guest = &callee.guest;
        guest
            .function(&self.target.function)
            .map_err(|why| Failure::Usage(why.message().to_owned()))?;
        let progress = progress_bar(size);

        let slots = Semaphore::new(callee.slots);
        let waiting = watch::Sender::new(0);
        let mut lines = lines::read(progress.wrap_read(input), guest.limits().payload);
        // Lines start strictly in turn, so the one that all others wait for is never held back.
        let admitted = stream::poll_fn(|cx| lines.poll_recv(cx)).then(|line| async {
            let slot = slots.acquire().await;
            let _ = waiting.subscribe().wait_for(|&bytes| bytes < BYTES_WAITING).await;
            (line, slot)
        });
        let calls = admitted.map(|(line, slot)| async {
            let (Line { number, text, room }, _slot) = (line?, slot);
            let outcome = match self.arguments(number, text) {
                Ok(arguments) => callee.call(arguments).await.map_err(|error| blame(number, error)),
                Err(error) => Err(error),
            };
            let row = Row::new(outcome);
            waiting.send_modify(|bytes| *bytes += row.size());
            Ok((row, room))
        });
        let rows = calls.buffered(LOOKAHEAD * callee.slots).map_ok(|(row, _room)| {
            waiting.send_modify(|bytes| *bytes -= row.size());
            row
        });
        print_rows(rows.map_err(unreadable), &progress).await
    }

    fn arguments(&self, number: u64, text: Result<String, Flaw>) -> isolatch::Result<DynamicArgs> {
        let bad = |kind, why: &str| Error::new(kind, format!("line {number} {why}"));
        let text = text.map_err(|flaw| match flaw {
            Flaw::NotUnicode => bad(ErrorKind::Mismatch, "is neither UTF-8 nor UTF-16"),
            Flaw::TooLong => bad(ErrorKind::Limit, "is longer than `limits.payload`"),
        })?;
        if self.raw {
            return Ok(DynamicArgs::new().with(text));
        }
        let why = match json::arguments(&text) {
            Ok(Some(arguments)) => return Ok(DynamicArgs::from(arguments)),
            Ok(None) => "should be a JSON array of arguments, such as [1, 2]".to_owned(),
            Err(why) => format!("is not JSON: {why}").replace(" at line 1 column ", " at column "),
        };
        Err(bad(ErrorKind::Mismatch, &why))
    }
}

/// `map` makes only as many calls as there are slots. One may still have to queue, since a call that
/// timed out keeps its slot for `limits.grace`, and that is no overload.
fn unbound_queues(config: &mut Config) {
    (config.pool.queue, config.pool.queue_timeout) = (None, None);
    for guest in config.guests.values_mut() {
        (guest.pool.queue, guest.pool.queue_timeout) = (None, None);
    }
}

/// Arguments of the wrong type are the line's fault.
fn blame(number: u64, error: Error) -> Error {
    match error.kind() {
        kind @ ErrorKind::Mismatch => {
            Error::new(kind, format!("line {number}: {}", error.message()))
        }
        _ => error,
    }
}

/// The input, and its size if that is known.
fn open(path: Option<&Path>) -> io::Result<(Box<dyn Read + Send>, Option<u64>)> {
    let Some(path) = path else { return Ok((Box::new(io::stdin()), None)) };
    let file = File::open(path)?;
    let metadata = file.metadata()?;
    Ok((Box::new(file), metadata.is_file().then_some(metadata.len())))
}

/// It draws only if stderr is a terminal.
fn progress_bar(size: Option<u64>) -> ProgressBar {
    let (bar, template) = match size {
        Some(size) => (ProgressBar::new(size), "{wide_bar} {percent}% {msg}"),
        None => (ProgressBar::no_length(), "{spinner} {msg}"),
    };
    bar.with_style(ProgressStyle::with_template(template).expect("the template is valid"))
        .with_finish(ProgressFinish::AndClear)
}

async fn print_rows(
    rows: impl futures::Stream<Item = Result<Row, Failure>>,
    progress: &ProgressBar,
) -> Result<(), Failure> {
    let (mut rows, mut stdout) = (pin!(rows), BufWriter::new(io::stdout()));
    let shares_terminal = io::stdout().is_terminal();
    let (mut failed, mut of) = (0, 0);
    loop {
        // Whoever feeds the input may be waiting for these rows before it sends more.
        let next = match rows.next().now_or_never() {
            Some(next) => next,
            None => {
                stdout.flush().map_err(Failure::Stdout)?;
                rows.next().await
            }
        };
        let Some(row) = next.transpose()? else { break };
        (failed, of) = (failed + u64::from(matches!(row, Row::Error(..))), of + 1);
        let written = if shares_terminal {
            progress.suspend(|| row.write_to(&mut stdout).and_then(|()| stdout.flush()))
        } else {
            row.write_to(&mut stdout)
        };
        written.map_err(Failure::Stdout)?;
        if !progress.is_hidden() {
            progress.set_message(format!("{of} done, {failed} failed"));
        }
    }
    progress.finish_and_clear();
    stdout.flush().map_err(Failure::Stdout)?;
    if failed == 0 { Ok(()) } else { Err(Failure::Rows { failed, of }) }
}

/// What is printed for one line. Of an error it keeps no more than that.
enum Row {
    Ok(Json),
    Error(ErrorKind, String),
}

impl Row {
    fn new(outcome: isolatch::Result<Json>) -> Self {
        outcome.map_or_else(|error| Self::Error(error.kind(), error.message().to_owned()), Self::Ok)
    }

    fn size(&self) -> usize {
        match self {
            Self::Ok(result) => result.size(),
            Self::Error(_, message) => message.len(),
        }
    }

    fn write_to(&self, out: &mut impl Write) -> io::Result<()> {
        match self {
            Self::Ok(result) => {
                out.write_all(b"{\"ok\":")?;
                result.write_to(&mut *out)?;
            }
            Self::Error(kind, message) => {
                out.write_all(b"{\"error\":")?;
                json::write(&mut *out, &json!({"kind": kind.name(), "message": message}))?;
            }
        }
        out.write_all(b"}\n")
    }
}
