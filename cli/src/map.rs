//! `isolatch map`.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use clap::{Args, ValueHint};
use futures::{FutureExt, Stream, StreamExt, future, stream};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use isolatch::unstable::Payload;
use isolatch::{Config, DynamicArgs, Error, ErrorKind};
use serde_json::json;

use crate::failure::Failure;
use crate::json::{self, Json};
use crate::launcher::Launcher;
use crate::lines::{self, Flaw, Line};
use crate::options::Options;
use crate::target::Target;
use crate::watch::Watch;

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

        let mut lines = lines::read(progress.wrap_read(input), guest.limits().payload);
        // What the rows need of the lines that are in hand, and the error that ended the input.
        let (in_hand, failure) = (Mutex::new(VecDeque::new()), OnceLock::new());
        let inputs = stream::poll_fn(|cx| lines.poll_recv(cx)).filter_map(|line| {
            let arguments = line.map(|Line { number, text, room }| {
                let arguments = self.arguments(number, text);
                lock(&in_hand).push_back((number, arguments.is_ok(), room));
                DynamicArgs::from(arguments)
            });
            future::ready(arguments.map_err(|why| failure.set(why)).ok())
        });
        let rows = callee.map(inputs).map(|outcome| {
            let (number, was_read, _room) = lock(&in_hand).pop_front().expect("each has a line");
            outcome.map_err(|error| if was_read { blame(number, error) } else { error })
        });
        let (failed, of) = print_rows(rows, &progress).await?;
        match failure.into_inner() {
            Some(why) => Err(unreadable(why)),
            None if failed > 0 => Err(Failure::Rows { failed, of }),
            None => Ok(()),
        }
    }

    fn arguments(&self, number: u64, text: Result<String, Flaw>) -> isolatch::Result<Payload> {
        let bad = |kind, why: &str| Error::new(kind, format!("line {number} {why}"));
        let text = text.map_err(|flaw| match flaw {
            Flaw::NotUnicode => bad(ErrorKind::Mismatch, "is neither UTF-8 nor UTF-16"),
            Flaw::TooLong => bad(ErrorKind::Limit, "is longer than `limits.payload`"),
        })?;
        if self.raw {
            return Payload::of(text);
        }
        let why = match json::arguments(&text) {
            Ok(Some(arguments)) => return Ok(arguments),
            Ok(None) => "should be a JSON array of arguments, such as [1, 2]".to_owned(),
            Err(why) => format!("is not JSON: {why}").replace(" at line 1 column ", " at column "),
        };
        Err(bad(ErrorKind::Mismatch, &why))
    }
}

/// `map` bounds its calls itself, so one that has to wait for a slot is no overload.
fn unbound_queues(config: &mut Config) {
    (config.pool.queue, config.pool.queue_timeout) = (None, None);
    for guest in config.guests.values_mut() {
        (guest.pool.queue, guest.pool.queue_timeout) = (None, None);
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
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

/// Gives how many rows were errors, and how many there were.
async fn print_rows(
    rows: impl Stream<Item = isolatch::Result<Json>>,
    progress: &ProgressBar,
) -> Result<(u64, u64), Failure> {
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
        let Some(row) = next else { break };
        (failed, of) = (failed + u64::from(row.is_err()), of + 1);
        let written = if shares_terminal {
            progress.suspend(|| write_row(&row, &mut stdout).and_then(|()| stdout.flush()))
        } else {
            write_row(&row, &mut stdout)
        };
        written.map_err(Failure::Stdout)?;
        if !progress.is_hidden() {
            progress.set_message(format!("{of} done, {failed} failed"));
        }
    }
    progress.finish_and_clear();
    stdout.flush().map_err(Failure::Stdout)?;
    Ok((failed, of))
}

fn write_row(row: &isolatch::Result<Json>, out: &mut impl Write) -> io::Result<()> {
    match row {
        Ok(result) => {
            out.write_all(b"{\"ok\":")?;
            result.write_to(&mut *out)?;
        }
        Err(error) => {
            out.write_all(b"{\"error\":")?;
            let error = json!({"kind": error.kind().name(), "message": error.message()});
            json::write(&mut *out, &error)?;
        }
    }
    out.write_all(b"}\n")
}
