//! `isolatch map`.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use clap::{Args, ValueHint};
use futures::{FutureExt, Stream, StreamExt, future, stream};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use isolatch::{Config, DynamicArgs, Error, ErrorKind};
use serde_json::json;
use tokio::time::timeout;

use crate::arguments::Parameters;
use crate::failure::Failure;
use crate::input::{Form, Input, Source, Stop};
use crate::json::{self, Json};
use crate::launcher::Launcher;
use crate::options::Options;
use crate::target::{Key, Target};
use crate::watch::Watch;

/// Call a function once for each line or row of input, in parallel
///
/// A line is a JSON array of arguments, a JSON object with the arguments by name, or a function's
/// only argument. The input can also be one JSON array of such calls, or a CSV or TSV table whose
/// header names the parameters. For each call it prints, in the order of the input, {"ok":VALUE} or
/// {"error":{"kind":KIND,"message":TEXT}}.
#[derive(Args)]
pub struct Map {
    #[command(flatten)]
    target: Target,

    /// The input. Without it, or with "-", stdin
    #[arg(value_hint = ValueHint::FilePath)]
    file: Option<PathBuf>,

    #[command(flatten)]
    key: Key,

    #[command(flatten)]
    form: Form,

    #[command(flatten)]
    pub watch: Watch,
}

impl Map {
    pub async fn run(self, options: &Options, launcher: &Launcher) -> Result<(), Failure> {
        let mut config = options.config()?;
        let path = self.file.as_deref().filter(|path| *path != "-");
        let name = path.unwrap_or(Path::new("stdin"));
        let (file, size) = open(path).map_err(|why| Failure::file("read", name, &why))?;
        unbound_queues(&mut config);
        let deadline = options.deadline.unwrap_or(Duration::MAX);
        let loaded =
            timeout(deadline, self.target.load(&self.key, config, options, launcher)).await;
        let callee = loaded.map_err(|_| Failure::Late(deadline))??;
        let guest = &callee.guest;
        let function = guest
            .function(&self.target.function)
            .map_err(|why| Failure::Usage(why.message().to_owned()))?;
        if !self.key.is_given() && guest.functions().iter().all(|it| it.name() != function.name()) {
            return Err(Failure::Usage(format!(
                "`{}` is a method of a durable worker: give `--key`",
                function.name()
            )));
        }
        let progress = progress_bar(size);

        let source = Source { file, path: path.map(Into::into), progress: progress.clone() };
        let parameters = Parameters::of(guest, &function);
        let mut inputs = self.form.read(source, parameters, guest.limits());
        // What the rows need of the inputs that are in hand, and what ended the input.
        let (in_hand, stop) = (Mutex::new(VecDeque::new()), OnceLock::new());
        let inputs = stream::poll_fn(|cx| inputs.poll_recv(cx)).filter_map(|input| {
            let arguments = input.map(|Input { origin, arguments, room }| {
                lock(&in_hand).push_back((origin, arguments.is_ok(), room));
                DynamicArgs::from(arguments)
            });
            future::ready(arguments.map_err(|why| stop.set(why)).ok())
        });
        let rows = callee.map(inputs)?.map(|outcome| {
            let (origin, was_read, _room) = lock(&in_hand).pop_front().expect("each has an input");
            outcome.map_err(|error| if was_read { origin.blame(error) } else { error })
        });
        let (failed, of) = print_rows(rows, &progress).await?;
        match stop.into_inner() {
            Some(Stop::Unreadable(why)) => Err(Failure::file("read", name, &why)),
            Some(Stop::Unusable(why)) => {
                Err(Failure::Usage(format!("cannot read {}: {why}", name.display())))
            }
            _ if failed > 0 => Err(Failure::Rows { failed, of }),
            _ => Ok(()),
        }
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

/// The input, and its size if it is a file, as stdin may be.
fn open(path: Option<&Path>) -> io::Result<(File, Option<u64>)> {
    let file = match path {
        Some(path) => File::open(path)?,
        None => io::stdin().as_fd().try_clone_to_owned()?.into(),
    };
    let metadata = file.metadata()?;
    Ok((file, metadata.is_file().then_some(metadata.len())))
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
            json::write(&mut *out, &describe(error))?;
        }
    }
    out.write_all(b"}\n")
}

fn describe(error: &Error) -> serde_json::Value {
    let mut fields = json!({"kind": error.kind().name(), "message": error.message()});
    if !error.output().is_empty() {
        fields["output"] = error.output().into();
    }
    // Of any other kind of error it is always true.
    if error.kind() == ErrorKind::Unreachable {
        fields["may_have_run"] = error.may_have_run().into();
    }
    fields
}
