//! Runs the programs that build a runtime, in a folder that holds its sources.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

/// How often a wait looks whether it is still wanted.
pub const PATIENCE: Duration = Duration::from_millis(50);
/// How many of its last lines are shown of a program that fails.
const LINES_SHOWN: usize = 20;

/// Lists source files of a runtime, each with its text. They are named as under `runtimes/`.
macro_rules! sources {
    ($($path:literal $(from $stored:literal)?),* $(,)?) => {
        &[
            sources!(@one "wit/world.wit"),
            sources!(@one "wit/deps/clocks.wit"),
            sources!(@one "wit/deps/guest.wit"),
            sources!(@one "wit/deps/io.wit"),
            $(sources!(@one $path $($stored)?),)*
        ]
    };
    (@one $path:literal) => { sources!(@one $path $path) };
    (@one $path:literal $stored:literal) => {
        ($path, include_str!(concat!("../../runtimes/", $stored)))
    };
}
pub(super) use sources;

/// A program that a build needs.
pub struct Tool {
    pub name: &'static str,
    pub how_to_install: &'static str,
    /// Whether it is there, and will do.
    pub is_usable: fn() -> bool,
}

pub struct Build<'a> {
    pub folder: &'a Path,
    /// Hears of each step as it begins.
    pub progress: &'a dyn Fn(&str),
    /// Whether anyone still waits for the result.
    pub is_wanted: &'a dyn Fn() -> bool,
}

impl Build<'_> {
    /// Names all that are missing at once.
    pub fn require(&self, tools: &[Tool]) -> Result<(), String> {
        let missing = tools.iter().filter(|tool| !(tool.is_usable)());
        let missing = missing.map(|tool| format!("{} ({})", tool.name, tool.how_to_install));
        match missing.collect::<Vec<_>>().join(", and ") {
            none if none.is_empty() => Ok(()),
            missing => Err(format!("it needs {missing}")),
        }
    }

    /// Runs one step in a folder beneath the build's, and gives the file that has its stdout.
    pub fn run(&self, step: &str, within: &str, command: &mut Command) -> Result<PathBuf, String> {
        (self.progress)(step);
        let failed = |why: std::io::Error| format!("{step} failed: {why}");
        let (stdout, stderr) = (self.folder.join("stdout"), self.folder.join("stderr"));
        command.current_dir(self.folder.join(within)).env("RUST_BACKTRACE", "0");
        command.stdin(Stdio::null()).stdout(File::create(&stdout).map_err(failed)?);
        let child = command.stderr(File::create(&stderr).map_err(failed)?).spawn();
        let mut child = scopeguard::guard(child.map_err(failed)?, |mut child| {
            let _ = child.kill().and_then(|()| child.wait());
        });
        while (self.is_wanted)() {
            match child.try_wait().map_err(failed)? {
                Some(status) if status.success() => return Ok(stdout),
                Some(status) => return Err(format!("{step} failed ({status}):\n{}", end(&stderr))),
                None => std::thread::sleep(PATIENCE),
            }
        }
        Err("it was cancelled".to_owned())
    }
}

/// What a program prints, if it can be run and succeeds.
pub fn ask(program: &str, arguments: &[&str]) -> Option<String> {
    let output = Command::new(program).args(arguments).stdin(Stdio::null()).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into_owned())
}

fn end(file: &Path) -> String {
    let text = String::from_utf8_lossy(&fs::read(file).unwrap_or_default()).into_owned();
    let lines: Vec<_> = text.lines().collect();
    lines[lines.len().saturating_sub(LINES_SHOWN)..].join("\n")
}
