//! The rows of a table, as cells.
//!
//! The csv crate splits and unquotes a row. It is given one row at a time, because on its own it has
//! no bound on a row's size, takes all the rest of a file for a cell whose quote is not closed, and
//! does not see a quote that has a space before it.

use std::collections::VecDeque;

use csv::{ByteRecord, Reader, ReaderBuilder, Terminator};

use crate::lines::{Lines, Patience, Peeked, Position};

/// Four times what a spreadsheet can have.
const MAX_CELLS: usize = 1 << 16;

pub struct Records {
    pub delimiter: u8,
    /// Those of the row that was last found.
    pub cells: ByteRecord,
    reader: Reader<VecDeque<u8>>,
    /// A quote that is open at a line's end before this offset is known not to be closed.
    unclosed_before: usize,
}

pub enum Found {
    /// With where the next begins.
    Row(Position),
    /// Its first line is of no use. The next may be.
    Bad(Flaw),
    /// The input has ended, or the row has not arrived.
    Nothing,
}

pub enum Flaw {
    TooLong,
    TooWide,
    /// These two have the column, from 1.
    Unclosed(usize),
    TextAfterQuote(usize),
}

impl Records {
    pub fn new(delimiter: u8) -> Self {
        let mut builder = ReaderBuilder::new();
        builder.delimiter(delimiter).terminator(Terminator::Any(b'\n'));
        let reader = builder.has_headers(false).flexible(true).from_reader(VecDeque::new());
        Self { delimiter, cells: ByteRecord::new(), reader, unclosed_before: 0 }
    }

    /// Finds the row that begins at a position, if it has at most `limit` bytes.
    pub fn peek(
        &mut self,
        lines: &mut Lines,
        at: Position,
        patience: Patience,
        limit: usize,
    ) -> Found {
        let mut line = match lines.peek(at, patience) {
            Peeked::Line(line) if line.range.len() <= limit => line,
            Peeked::Line(_) | Peeked::TooLong => return Found::Bad(Flaw::TooLong),
            Peeked::Pending | Peeked::End => return Found::Nothing,
        };
        let mut row =
            Row { text: Vec::new(), delimiter: self.delimiter, state: State::Start, cells: 1 };
        if let Err(flaw) = row.extend(lines.text(line.range.clone())) {
            return Found::Bad(flaw);
        }
        let column = row.cells;
        while row.state == State::Quoted {
            let end = line.range.end;
            match (end >= self.unclosed_before).then(|| lines.peek(line.next, patience)) {
                Some(Peeked::Pending) => return Found::Nothing,
                Some(Peeked::Line(next))
                    if next.range.end - at.offset <= limit
                        && row.extend(lines.text(end..next.range.end)).is_ok() =>
                {
                    line = next;
                }
                _ => {
                    self.unclosed_before = self.unclosed_before.max(end);
                    return Found::Bad(Flaw::Unclosed(column));
                }
            }
        }
        row.end_cell();
        self.cells.clear();
        // The reader would skip an empty line, or one of only a byte-order mark, and would then take
        // the input to have ended.
        if !row.text.is_empty() && row.text != "\u{feff}".as_bytes() {
            row.text.push(b'\n');
            *self.reader.get_mut() = row.text.into();
            self.reader.read_byte_record(&mut self.cells).expect("reading from memory cannot fail");
        }
        Found::Row(line.next)
    }
}

/// A row's text without the space around its cells.
struct Row {
    text: Vec<u8>,
    delimiter: u8,
    state: State,
    cells: usize,
}

/// Where in a cell the next byte is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Start,
    Unquoted,
    Quoted,
    /// After a quote that either ends the cell, or is the first of two.
    AfterQuote,
    Ended,
}

impl Row {
    fn extend(&mut self, bytes: &[u8]) -> Result<(), Flaw> {
        for &byte in bytes {
            self.state = match (self.state, byte) {
                (State::Quoted, b'"') => State::AfterQuote,
                (State::Quoted, _) | (State::Start | State::AfterQuote, b'"') => State::Quoted,
                _ if byte == self.delimiter && self.cells == MAX_CELLS => {
                    return Err(Flaw::TooWide);
                }
                _ if byte == self.delimiter => {
                    self.end_cell();
                    self.cells += 1;
                    State::Start
                }
                (State::Start, b' ' | b'\t') => continue,
                (State::Start | State::Unquoted, _) => State::Unquoted,
                (_, b' ' | b'\t') => {
                    self.state = State::Ended;
                    continue;
                }
                _ => return Err(Flaw::TextAfterQuote(self.cells)),
            };
            self.text.push(byte);
        }
        Ok(())
    }

    fn end_cell(&mut self) {
        if self.state == State::Unquoted {
            while self.text.pop_if(|last| b" \t".contains(last)).is_some() {}
        }
    }
}
