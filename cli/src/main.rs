//! The `isolatch` command.

mod access;
mod arguments;
mod call;
mod durable;
mod eval;
mod failure;
mod input;
mod inspect;
mod json;
mod launcher;
mod lines;
mod logging;
mod map;
mod new;
mod options;
mod run;
mod serve;
mod setup;
mod target;
mod toolkit;
mod watch;

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory, Parser, Subcommand};
use failure::Failure;
use launcher::Launcher;
use options::Options;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{sleep, timeout};

/// Run WebAssembly components, Python and JavaScript in a sandbox.
///
/// A guest is any component for WASI 0.2, or a script's file or folder. It gets no files, network or environment unless you grant
/// them. Except with `run`, only results go to stdout, and what a guest prints goes to stderr.
#[derive(Parser)]
#[command(name = "isolatch", version, after_long_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    options: Options,
}

const AFTER_HELP: &str = "\
Exit status:
  0    every call succeeded
  1    a call failed
  2    bad usage, config or guest file
  130  interrupted
`run` exits with its guest's status instead.

Examples:
  isolatch new math
  isolatch inspect math.wasm
  isolatch call math.wasm add 1 2
  isolatch call thumbnailer.wasm thumbnail @cat.jpg 256 --output cat.png
  isolatch map math.wasm add pairs.jsonl --timeout 250ms
  isolatch setup python javascript
  isolatch call tools.py add 1 2
  isolatch call counter.py Counter.add 5 --key user-42 --state state
  isolatch eval python 'sum(range(10))'
  isolatch run --dir data::/data wc.wasm /data/notes.txt
  isolatch serve hook.wasm --http 127.0.0.1:8080
  isolatch serve --socket node.sock
  isolatch top --connect unix:node.sock";

#[derive(Subcommand)]
enum Command {
    New(new::New),
    Call(call::Call),
    Map(map::Map),
    Run(run::Run),
    Eval(eval::Eval),
    Durable(durable::Durable),
    Inspect(inspect::Inspect),
    Setup(setup::Setup),
    Serve(serve::Serve),
    #[command(flatten)]
    Tool(toolkit::Tool),
    /// Print the config as TOML, with comments: the defaults, changed by any options given
    Config,
    /// Print a script that completes this command in a shell
    Completions {
        /// The shell that will read it
        shell: clap_complete::Shell,
    },
}

impl Cli {
    async fn run(self, launcher: &Launcher) -> Result<(), Failure> {
        let Self { command, options } = self;
        match command {
            Command::New(new) => new.run(),
            Command::Call(call) => call.watch.clone().over(call.run(&options, launcher)).await,
            Command::Map(map) => map.watch.clone().over(map.run(&options, launcher)).await,
            Command::Run(run) => run.watch.clone().over(run.run(&options, launcher)).await,
            Command::Durable(durable) => durable.run(&options, launcher).await,
            Command::Inspect(inspect) => {
                inspect.run(options.config_without_state()?, launcher).await
            }
            Command::Eval(eval) => eval.watch.clone().over(eval.run(&options, launcher)).await,
            Command::Setup(setup) => setup.run(options.config_without_state()?, launcher).await,
            Command::Serve(serve) => serve.run(&options, launcher).await,
            Command::Tool(tool) => tool.run(&options, launcher).await,
            Command::Config => print(options.config()?.to_string()),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "isolatch", &mut script);
                print(script)
            }
        }
    }
}

fn print(bytes: impl AsRef<[u8]>) -> Result<(), Failure> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(bytes.as_ref()).and_then(|()| stdout.flush()).map_err(Failure::Stdout)
}

/// Whether arguments that cannot be parsed are those of `run`.
fn asks_to_run() -> bool {
    let matches = Cli::command().ignore_errors(true).try_get_matches();
    match matches.as_ref().ok().and_then(|matches| matches.subcommand_name()) {
        Some(name) => name == "run",
        None => std::env::args_os().any(|argument| argument == "run"),
    }
}

fn main() -> ExitCode {
    isolatch::compile_in_child_processes();
    run_until_interrupted()
}

#[tokio::main(flavor = "current_thread")]
async fn run_until_interrupted() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(usage) if usage.use_stderr() && asks_to_run() => {
            let _ = usage.print();
            return failure::CANNOT_RUN.into();
        }
        Err(usage) => usage.exit(),
    };
    let is_run = matches!(cli.command, Command::Run(_));
    let logs_json = matches!(&cli.command, Command::Serve(serve) if serve.logging.is_json());
    match &cli.command {
        Command::Serve(serve) => serve.logging.start(),
        _ => logging::start_brief(),
    }
    // A map gives the deadline to each of its calls.
    let deadline = cli.options.deadline.filter(|_| !matches!(cli.command, Command::Map(_)));
    let deadline = deadline.unwrap_or(Duration::MAX);

    let mut interrupts = signal(SignalKind::interrupt()).expect("any process may handle SIGINT");

    // The work has a thread of its own, so that Ctrl-C is heard while it waits on a file or a pipe.
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let launcher = Launcher::default();
    let for_work = launcher.clone();
    let mut work = tokio::task::spawn_blocking(move || {
        let _trace = logging::join_trace();
        tokio::runtime::Handle::current().block_on(async {
            tokio::select! {
                biased;
                _ = stopped => Err(Failure::Interrupted),
                outcome = cli.run(&for_work) => outcome,
            }
        })
    });
    let outcome = tokio::select! {
        biased;
        Some(()) = interrupts.recv() => Err(Failure::Interrupted),
        () = sleep(deadline) => Err(Failure::Late(deadline)),
        outcome = &mut work => outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic.into_panic())),
    };
    drop(stop);
    if !work.is_finished() {
        let _ = timeout(failure::TIME_TO_STOP, &mut work).await;
    }
    let is_late = matches!(outcome, Err(Failure::Late(_)));
    let outcome = tokio::select! {
        biased;
        Some(()) = interrupts.recv() => Err(Failure::Interrupted),
        () = launcher.shutdown() => outcome,
        // A broker that does not answer must not hold it up again.
        () = sleep(failure::TIME_TO_STOP), if is_late => outcome,
    };
    let Err(failure) = outcome else { return ExitCode::SUCCESS };
    let is_cut_short = is_late || matches!(failure, Failure::Interrupted);
    let failure = if is_run { failure.of_run() } else { failure };
    let status = if logs_json { failure.log() } else { failure.report() };
    if is_cut_short {
        // Returning would wait for a compile, or for work that is stuck on a pipe.
        std::process::exit(status.into());
    }
    status.into()
}
