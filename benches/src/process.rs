//! Other processes that a row needs: peers, a broker, and this program in another role.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{ChildStdout, Command, Stdio};

use isolatch_brokers::Process;

use crate::Result;
use crate::measure::Work;

/// A process that answers each line with a line.
pub struct Helper {
    process: Process,
    output: BufReader<ChildStdout>,
}

pub fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// One of the figures that Linux gives of this process.
pub fn own_kib(file: &str, label: &str) -> Result<usize> {
    let text = std::fs::read_to_string(format!("/proc/self/{file}"))?;
    let kib = text.lines().find_map(|line| line.strip_prefix(label)?.trim().strip_suffix(" kB"));
    Ok(kib.ok_or_else(|| format!("no {label}"))?.parse()?)
}

impl Helper {
    fn start(command: &mut Command) -> Result<Self> {
        let started = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut process = Process(
            started.map_err(|why| format!("cannot run {command:?}, so run `make bench`: {why}"))?,
        );
        let output = BufReader::new(process.0.stdout.take().ok_or("no output")?);
        Ok(Self { process, output })
    }

    pub fn rust_peer(work: &str) -> Result<Self> {
        let plugin = in_project("target/peers/wasm32-wasip1/guest/plugin.wasm");
        Self::start(Command::new(in_project("target/peers/release/peers")).arg(work).arg(plugin))
    }

    pub fn node_peer(name: &str, arguments: &[&str]) -> Result<Self> {
        let main = in_project(&format!("benches/peers/{name}/main.js"));
        Self::start(Command::new("node").arg(main).args(arguments))
    }

    pub fn python_peer(name: &str, snippet: &str) -> Result<Self> {
        let mut python = Command::new(in_project("target/python-peers/bin/python"));
        Self::start(python.arg(in_project("benches/peers/python/main.py")).args([name, snippet]))
    }

    /// This program, playing one of the [roles](crate::roles).
    pub fn playing(role: &[&str]) -> Result<Self> {
        Self::start(Command::new(std::env::current_exe()?).arg("--role").args(role))
    }

    pub fn line(&mut self) -> Result<String> {
        let mut line = String::new();
        if self.output.read_line(&mut line)? == 0 {
            return Err("a helping process ended early".into());
        }
        Ok(line.trim().to_owned())
    }
}

/// A peer times itself, so the pipe is not counted.
impl Work for Helper {
    async fn time(&mut self, repeats: u32) -> Result<f64> {
        writeln!(self.process.0.stdin.as_mut().ok_or("no input")?, "{repeats}")?;
        Ok(self.line()?.parse()?)
    }
}
