//! Tables and JSON, in which any text may be a guest's.

use std::fmt::Display;

use clap::Args;
use serde::Serialize;

use crate::failure::{Escaped, Failure};
use crate::{json, print};

#[derive(Args, Clone, Copy)]
pub struct Format {
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
}

impl Format {
    /// Prints a table with a row for each item, or a JSON array.
    pub fn list<T: Serialize, const N: usize>(
        self,
        items: &[T],
        heads: [&str; N],
        row: impl Fn(&T) -> [String; N],
    ) -> Result<(), Failure> {
        if self.json { print_json(&items) } else { print(table(heads, items.iter().map(row))) }
    }

    /// Prints one line of a stream.
    pub fn line(self, value: &impl Serialize, text: impl Display) -> Result<(), Failure> {
        if self.json { print_json(value) } else { print(format!("{}\n", Escaped(text))) }
    }
}

pub fn print_json(value: &impl Serialize) -> Result<(), Failure> {
    let mut line = Vec::new();
    json::write(&mut line, value).map_err(Failure::Stdout)?;
    line.push(b'\n');
    print(line)
}

pub fn table<const N: usize>(heads: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let cell =
        |text: String| if text.is_empty() { "-".to_owned() } else { Escaped(text).to_string() };
    let rows: Vec<_> =
        [heads.map(str::to_owned)].into_iter().chain(rows).map(|row| row.map(cell)).collect();
    // One long cell must not push every other row's columns off the screen.
    const WIDEST: usize = 64;
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(WIDEST)
    });
    let line = |row: &[String; N]| {
        let cells: String =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}
