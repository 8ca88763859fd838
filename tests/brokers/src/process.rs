//! A child process that does not outlive its test.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

/// It is killed with this.
pub struct Process(pub Child);

impl Process {
    /// Runs `isolatch serve`, and waits until it is ready. `None` if it ends first.
    pub fn serve(command: &mut Command) -> Option<Self> {
        let mut process = Self(command.stdout(Stdio::piped()).spawn().unwrap());
        let mut line = String::new();
        BufReader::new(process.0.stdout.as_mut()?).read_line(&mut line).unwrap();
        (line == "ready\n").then_some(process)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}
