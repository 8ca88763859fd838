//! `isolatch serve`, and the commands that work on running nodes.

mod commands;
mod monitoring;
mod operations;
mod restarts;
mod serve;
mod servers;
mod walk_through;

use std::io::{BufRead, BufReader, Lines, Read};
use std::process::{ChildStdout, Command};
use std::time::{Duration, Instant};

use isolatch_guests::SERVANT;
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::support::cluster::{Broker, Process};
use crate::support::command::{Run, finish, start, with};

/// Runs each scenario over a socket and over NATS.
macro_rules! over_both {
    ($($scenario:ident),* $(,)?) => {
        over_both!(@ socket: $($scenario)*);
        over_both!(@ nats: $($scenario)*);
    };
    (@ $transport:ident: $($scenario:ident)*) => {
        mod $transport {$(
            #[test]
            fn $scenario() {
                super::$scenario(&super::Site::$transport());
            }
        )*}
    };
}
use over_both;

/// A place for nodes, and the way to them.
struct Site {
    url: String,
    folder: TempDir,
    _broker: Option<Broker>,
}

impl Site {
    fn socket() -> Self {
        let folder = TempDir::new().unwrap();
        Self { url: format!("unix:{}/node.sock", folder.path().display()), folder, _broker: None }
    }

    fn nats() -> Self {
        Self::on(Broker::start())
    }

    fn on(broker: Broker) -> Self {
        let url = broker.url();
        Self { _broker: Some(broker), ..Self::at(url) }
    }

    /// On a broker that the test keeps.
    fn at(url: String) -> Self {
        Self { url, folder: TempDir::new().unwrap(), _broker: None }
    }

    fn path(&self, name: &str) -> String {
        self.folder.path().join(name).display().to_string()
    }

    fn serve(&self, name: &str, arguments: &[&str]) -> Running {
        let mut command = with(&["serve", "--name", name]);
        match self.url.strip_prefix("unix:") {
            Some(path) => command.args(["--socket", path]),
            None => command.args(["--nats", &self.url, "--grace", "10m"]),
        };
        command.args(arguments);
        Running::node(command)
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = with(arguments);
        command.env("ISOLATCH_CONNECT", &self.url);
        command
    }

    fn run(&self, arguments: &[&str]) -> Run {
        finish(start(self.command(arguments)), b"")
    }

    fn begin(&self, arguments: &[&str]) -> Running {
        Running::new(self.command(arguments))
    }

    #[track_caller]
    fn json(&self, arguments: &[&str]) -> Value {
        let run = self.run(&[arguments, &["--json"]].concat());
        assert_eq!((run.status, &*run.stderr), (0, ""), "{run:?}");
        serde_json::from_str(&run.stdout).unwrap()
    }

    /// One field of each item of a listing.
    #[track_caller]
    fn column(&self, arguments: &[&str], field: &str) -> Vec<String> {
        let items = self.json(arguments);
        items
            .as_array()
            .unwrap()
            .iter()
            .map(|item| item[field].as_str().unwrap().to_owned())
            .collect()
    }

    fn spawn(&self, function: &str, anchor: &str) -> String {
        let spawned = self.json(&["spawn", SERVANT, function, "--anchor", anchor]);
        spawned["address"].as_str().unwrap().to_owned()
    }
}

/// Asks again until the answer is the one that is awaited.
#[track_caller]
fn eventually(mut ask: impl FnMut() -> Run, is_awaited: impl Fn(&str) -> bool) -> Run {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        let run = ask();
        if run.status == 0 && is_awaited(&run.stdout) {
            return run;
        }
        assert!(run.status == 0 && Instant::now() < deadline, "{run:?}");
    }
}

/// A command that is read while it runs.
struct Running {
    process: Process,
    stdout: Lines<BufReader<ChildStdout>>,
}

impl Running {
    fn new(command: Command) -> Self {
        let mut process = Process(start(command));
        Self { stdout: BufReader::new(process.0.stdout.take().unwrap()).lines(), process }
    }

    fn node(command: Command) -> Self {
        let mut node = Self::new(command);
        assert_eq!(node.line(), "ready");
        node
    }

    #[track_caller]
    fn line(&mut self) -> String {
        match self.stdout.next() {
            Some(line) => line.unwrap(),
            None => panic!("it ended: {:?}", self.end()),
        }
    }

    /// Reads stderr up to these words, and no further.
    fn logs(&mut self, words: &str) -> String {
        let (stderr, mut log, mut byte) =
            (self.process.0.stderr.as_mut().unwrap(), Vec::new(), [0]);
        while !log.ends_with(words.as_bytes()) {
            stderr.read_exact(&mut byte).unwrap();
            log.extend(byte);
        }
        String::from_utf8(log).unwrap()
    }

    fn signal(&self, signal: Signal) {
        self.process.signal(signal);
    }

    /// Gives what has not been read yet.
    fn end(&mut self) -> Run {
        let stdout = self.stdout.by_ref().map(|line| line.unwrap() + "\n").collect();
        let stderr = std::io::read_to_string(self.process.0.stderr.as_mut().unwrap()).unwrap();
        Run { status: self.process.0.wait().unwrap().code().unwrap(), stdout, stderr }
    }
}
