//! Turns `map`'s input into calls, on a thread of its own and in bounded memory.
//!
//! The input is a [`table`] if a [`header`] is found at its top, and otherwise [`json_lines`]. Either
//! gives its calls to [`Calls`].

mod calls;
mod header;
mod json_call;
mod json_lines;
mod json_values;
mod records;
mod table;

use std::fs::File;
use std::path::{Path, PathBuf};

use calls::{Calls, Origin};
pub use calls::{Input, Stop};
use clap::{Args, ValueEnum};
use header::{Certainty, Search};
use indicatif::ProgressBar;
use isolatch::config::Limits;
use isolatch::unstable::Payload;
use json_lines::JsonLines;
use tokio::sync::mpsc;

use crate::arguments::{Decimal, Parameters};
use crate::lines::{Lines, Options, Peeked};

/// How the files of Excel and LibreOffice begin: as a zip archive, or as a compound file.
const WORKBOOKS: [&[u8]; 2] = [b"PK\x03\x04", b"\xd0\xcf\x11\xe0"];

/// How to read the input.
#[derive(Args, Clone, Copy)]
pub struct Form {
    /// Pass each line as one string, and not as JSON
    #[arg(long, conflicts_with_all = ["format", "decimal"])]
    raw: bool,

    /// What the input is. Without it, the content and the file's extension tell
    #[arg(long)]
    format: Option<Format>,

    /// The mark before a fraction in a table, which settles what 1,500 means
    #[arg(long, value_name = "MARK")]
    decimal: Option<Decimal>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    /// One call on each line
    #[value(alias = "ndjson")]
    Jsonl,
    /// One JSON array, with a call in each item
    Json,
    /// A table with a header, and commas, semicolons, tabs or bars between its cells
    Csv,
    /// A table with a header, and tabs between its cells
    Tsv,
}

/// Where the input comes from.
pub struct Source {
    pub file: File,
    pub path: Option<PathBuf>,
    /// It is told of each byte that is read.
    pub progress: ProgressBar,
}

impl Form {
    /// Gives each call's arguments, or why it has none. An error ends the input.
    pub fn read(
        self,
        source: Source,
        parameters: Parameters,
        limits: Limits,
    ) -> mpsc::Receiver<Result<Input, Stop>> {
        let Source { file, path, progress } = source;
        let options = Options { limit: limits.payload as usize, is_raw: self.raw };
        let (calls, receiver) = Calls::new(parameters, limits);
        std::thread::spawn(move || {
            let mut lines = Lines::new(file, progress, options);
            let read = self.read_lines(&mut lines, path.as_deref().and_then(by_extension), &calls);
            if let Some(stop) = lines.into_failure().map(Stop::Unreadable).or(read.err()) {
                calls.stop(stop);
            }
        });
        receiver
    }

    fn read_lines(
        self,
        lines: &mut Lines,
        named: Option<Format>,
        calls: &Calls,
    ) -> Result<(), Stop> {
        if self.raw {
            return read_raw(lines, calls);
        }
        if WORKBOOKS.iter().any(|start| lines.arrived(lines.position()).starts_with(start)) {
            return Err(Stop::Unusable(
                "it is a workbook or an archive: save it as CSV".to_owned(),
            ));
        }
        let mut json = JsonLines::new(named == Some(Format::Json));
        let certainty = match (self.format, named) {
            (Some(Format::Jsonl), _) => return JsonLines::strict().read_all(lines, calls),
            (Some(Format::Json), _) => return json_values::read_all(lines, calls),
            (Some(_), _) => Certainty::Stated,
            (None, Some(Format::Csv | Format::Tsv)) => Certainty::Named,
            (None, Some(Format::Json | Format::Jsonl)) => return json.read_all(lines, calls),
            (None, None) => Certainty::Possible,
        };
        let delimiter = (self.format == Some(Format::Tsv)).then_some(b'\t');
        loop {
            match header::find(lines, &calls.parameters, certainty, delimiter)? {
                Search::Found(header) => return table::read(lines, *header, self.decimal, calls),
                // The line may be a title, but whoever wrote it may be waiting for its row.
                Search::Undecided => _ = json.read_one(lines, calls)?,
                Search::NotATable => return json.read_all(lines, calls),
            }
        }
    }
}

fn by_extension(path: &Path) -> Option<Format> {
    Format::from_str(path.extension()?.to_str()?, true).ok()
}

fn read_raw(lines: &mut Lines, calls: &Calls) -> Result<(), Stop> {
    loop {
        match lines.next_filled() {
            Peeked::Line(line) => {
                let origin = Origin::line(line.number);
                let text = origin.text(lines.text(line.range));
                calls.send(origin, text.and_then(|text| Payload::of(text.to_owned())))?;
                lines.pass(line.next);
            }
            Peeked::TooLong => {
                calls.refuse_long_line(lines, Origin::line(lines.position().line))?
            }
            Peeked::Pending | Peeked::End => return Ok(()),
        }
    }
}
