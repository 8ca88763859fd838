//! `isolatch run`.

use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::time::Duration;

use clap::{Args, ValueHint};
use isolatch::command::{Command, Stdio};
use isolatch::{Config, Error, ErrorKind, Source};

use crate::failure::{Failure, NO_SUCH_FILE, NOT_A_COMMAND, SIGNALLED};
use crate::launcher::Launcher;
use crate::options::Options;
use crate::target;
use crate::watch::Watch;

/// The longest that `limits.timeout` can be.
const NO_TIME_LIMIT: Duration = Duration::from_hours(24 * 3650);

const AFTER_HELP: &str = "\
Exit status:
  The guest's own, or else
  124  it ran out of time or fuel
  125  bad usage or config, or another failure of Isolatch's
  126  FILE cannot be loaded, or is not a command
  127  there is no FILE
  130  interrupted
  134  it crashed
  137  it ran out of memory
  141  nobody reads its output any more";

/// Run a program, with its arguments, stdin, stdout, stderr and exit status
///
/// FILE is a component that exports wasi:cli/run, a module for WASI preview 1, or a Python or
/// JavaScript file or folder. It has no time limit, unless --timeout or the config file sets one.
#[derive(Args)]
#[command(override_usage = "isolatch run [OPTIONS] FILE [ARG]...", after_long_help = AFTER_HELP)]
pub struct Run {
    /// The program. All that follows it is passed to the program
    #[arg(value_name = "FILE", required = true, trailing_var_arg = true, value_hint = ValueHint::FilePath)]
    words: Vec<OsString>,

    /// Set a variable. NAME alone passes on this process's own
    #[arg(long, short, value_name = "NAME=VALUE")]
    env: Vec<String>,

    /// Let the program send any escape sequence to a terminal, and not only colours
    #[arg(long)]
    allow_escapes: bool,

    /// With --connect, run on this node and not on the least busy
    #[arg(long, value_name = "NODE")]
    on: Option<String>,

    #[command(flatten)]
    pub watch: Watch,
}

impl Run {
    pub async fn run(self, options: &Options, launcher: &Launcher) -> Result<(), Failure> {
        let mut defaults = Config::default();
        defaults.limits.timeout = NO_TIME_LIMIT;
        let (config, file) = (options.config_over(defaults)?, Path::new(&self.words[0]));
        let source = Source::from(file).command_only();
        let is_remote = options.access.url().is_some() || self.on.is_some();
        let mut command = if is_remote {
            let client = target::connect(config, options, launcher).await?;
            let guest = client.host.load(source).await.map_err(|why| unloadable(file, why))?;
            Command::new(target::place(&client.cluster, &guest, self.on.as_deref()))
        } else {
            target::load((file, source), config, options, launcher)
                .await
                .map_err(|why| unloadable(file, why))?
                .command()
        };
        self.prepare(&mut command, options)?;

        let status = command.status().await.map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::Load if error.path().len() <= 1 => {
                let message = format!("cannot run {}: {}", file.display(), error.message());
                Failure::Usage(message).with_status(NOT_A_COMMAND)
            }
            _ => Failure::Call(error),
        })?;
        let signalled = || SIGNALLED + status.signal().unwrap_or_default() as u8;
        match status.code().map_or_else(signalled, |code| code as u8) {
            0 => Ok(()),
            status => Err(Failure::Status(status, None)),
        }
    }

    fn prepare(&self, command: &mut Command, options: &Options) -> Result<(), Failure> {
        let name = Path::new(&self.words[0]).file_name().unwrap_or_default();
        command.arg0(name.to_string_lossy()).allow_escapes(self.allow_escapes);
        command.stdin(Stdio::inherit()).stdout(Stdio::inherit()).stderr(Stdio::inherit());
        let not_text =
            |what: String| Failure::Usage(format!("{what} is not UTF-8, which WASI requires"));
        for argument in &self.words[1..] {
            command.arg(
                argument.to_str().ok_or_else(|| not_text(format!("the argument {argument:?}")))?,
            );
        }
        for variable in &self.env {
            if let Some((name, value)) = variable.split_once('=') {
                command.env(name, value);
            } else if let Some(value) = std::env::var_os(variable) {
                command
                    .env(variable, value.to_str().ok_or_else(|| not_text(format!("${variable}")))?);
            }
        }
        options.deadline.into_iter().fold(&mut *command, Command::deadline);
        // A node has limits of its own, which flags can only tighten.
        options.timeout.into_iter().fold(&mut *command, Command::timeout);
        options.memory.into_iter().fold(command, Command::memory);
        Ok(())
    }
}

fn unloadable(file: &Path, error: Error) -> Failure {
    match error.kind() {
        ErrorKind::Load if file.exists() => Failure::from(error).with_status(NOT_A_COMMAND),
        ErrorKind::Load => Failure::from(error).with_status(NO_SUCH_FILE),
        _ => error.into(),
    }
}
