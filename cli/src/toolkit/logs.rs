//! `isolatch logs`.

use clap::Args;
use futures::future::try_join_all;
use isolatch::node::{Acid, Remains};
use isolatch::{Error, Worker};
use serde_json::json;

use super::choice::{Workers, ask_each};
use super::format::{Format, print_json};
use crate::access::Client;
use crate::failure::{Failure, note};

/// A line that grows longer is printed in parts.
const LINE: usize = 16 << 10;
/// How much of what was seen is remembered. It is more than remains hold.
const REMEMBERED: usize = 16 << 10;
/// Less than this in common with the remains could be chance.
const CONVINCING: usize = 64;

/// Print the end of what workers have printed. A dead one is chosen by its address
#[derive(Args)]
pub struct Logs {
    #[command(flatten)]
    workers: Workers,

    /// Go on until they have all ended
    #[arg(long, short)]
    follow: bool,

    #[command(flatten)]
    format: Format,
}

impl Logs {
    pub async fn run(self, client: &Client) -> Result<(), Failure> {
        let workers = self.workers.at_least_one(client).await?;
        let log = |address| Log {
            address,
            format: self.format,
            is_labelled: workers.len() > 1,
            line: Vec::new(),
            seen: Vec::new(),
        };
        if self.follow {
            let ends =
                try_join_all(workers.iter().map(|worker| log(worker.address).follow())).await?;
            let (failed, of) =
                (ends.iter().filter(|&&whole| !whole).count() as u64, ends.len() as u64);
            return if failed == 0 { Ok(()) } else { Err(Failure::Rows { failed, of }) };
        }
        let ask = async |worker: Worker| match async { worker.acid().await?.output().await }.await {
            Ok(output) => Ok(Ok(output)),
            Err(error) => remains(worker, error).await.map(Err),
        };
        ask_each(&workers, ask, |worker, found| {
            let mut log = log(worker.address);
            match found {
                Ok(output) => log.write(output.as_bytes()).and_then(|()| log.flush()),
                Err(remains) => log.end(&remains),
            }
        })
        .await
    }
}

/// What is left of a worker, or else the error with which it stopped answering.
async fn remains(worker: Worker, error: Error) -> isolatch::Result<Remains> {
    worker.remains().await.ok().flatten().ok_or(error)
}

/// One worker's output, on its way to stdout in whole lines.
struct Log {
    address: Worker,
    format: Format,
    is_labelled: bool,
    line: Vec<u8>,
    /// The end of what has come since the last gap.
    seen: Vec<u8>,
}

impl Log {
    /// Gives whether it got to the worker's end. A lost node must not stop the other workers' logs.
    async fn follow(mut self) -> Result<bool, Failure> {
        let (acid, mut offset) = (self.address.acid().await, 0);
        let error = match acid {
            Ok(acid) => loop {
                let printed = match acid.output_after(offset).await {
                    Ok(printed) => printed,
                    Err(error) => break error,
                };
                if printed.missed > 0 {
                    self.gap(Some(printed.missed))?;
                }
                self.write(&printed.bytes)?;
                offset = printed.next;
            },
            Err(error) => error,
        };
        match remains(self.address, error).await {
            Ok(remains) => self.end(&remains).map(|()| true),
            Err(error) => {
                self.flush()?;
                note(format_args!("{}: {error}", self.address));
                Ok(false)
            }
        }
    }

    /// A worker's last words may be only in its remains, which have no offset. So they are found
    /// by where the remains go past what was seen.
    fn end(&mut self, Remains { output, exit, .. }: &Remains) -> Result<(), Failure> {
        let output = output.trim_start_matches(char::REPLACEMENT_CHARACTER).as_bytes();
        let seen = String::from_utf8_lossy(&self.seen).into_owned();
        let seen = seen.trim_matches(char::REPLACEMENT_CHARACTER).as_bytes();
        let mut lengths =
            seen.len().min(output.len()).min(CONVINCING)..=seen.len().min(output.len());
        let known = lengths.rfind(|&length| seen.ends_with(&output[..length]));
        if known.is_none() {
            self.gap(None)?;
        }
        self.write(&output[known.unwrap_or(0)..])?;
        self.flush()?;
        if self.format.json {
            return print_json(&json!({"address": self.address, "ended": exit.to_string()}));
        }
        note(format_args!("{} has ended: {exit}", self.address));
        Ok(())
    }

    fn gap(&mut self, missed: Option<u64>) -> Result<(), Failure> {
        self.flush()?;
        self.seen.clear();
        if self.format.json {
            return print_json(&json!({"address": self.address, "missed": missed}));
        }
        let count = missed.map_or("some".to_owned(), |bytes| bytes.to_string());
        note(format_args!("{}: {count} bytes were missed", self.address));
        Ok(())
    }

    fn write(&mut self, bytes: &[u8]) -> Result<(), Failure> {
        self.seen.extend(bytes);
        self.seen.drain(..self.seen.len().saturating_sub(REMEMBERED));
        for part in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.line.extend(part);
            if part.ends_with(b"\n") || self.line.len() >= LINE {
                self.flush()?;
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<(), Failure> {
        let line = std::mem::take(&mut self.line);
        let text = String::from_utf8_lossy(&line);
        let Some(text) = text.lines().next() else { return Ok(()) };
        let label = if self.is_labelled { format!("{}  ", self.address) } else { String::new() };
        self.format.line(&json!({"address": self.address, "line": text}), label + text)
    }
}
