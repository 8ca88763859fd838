//! The rows below a table's header, each of which is a call.

use std::borrow::Cow;

use csv::ByteRecord;
use isolatch::unstable::Payload;
use isolatch::unstable::text::cut;
use isolatch::{Error, Result};

use super::calls::{Calls, Origin, Stop};
use super::header::{Header, decode};
use super::records::{Flaw, Found, Records};
use crate::arguments::{Decimal, Notation, Parameter, Type, Value};
use crate::lines::{Lines, Patience};

/// How far ahead of the first row numbers are looked at, to see how the table writes them.
const SAMPLE: usize = 64 << 10;

const AMBIGUITY_ADVICE: &str =
    " (a number in this row is ambiguous: give `--decimal point` or `--decimal comma`)";

struct Table<'a> {
    header: Header,
    calls: &'a Calls,
    stated: Option<Decimal>,
    marks: Marks,
    /// Whether it has shown that it is not in Windows-1252.
    is_unicode: bool,
}

/// The decimal marks that a table's numbers have shown.
#[derive(Default)]
struct Marks {
    has_point: bool,
    has_comma: bool,
}

pub fn read(
    lines: &mut Lines,
    header: Header,
    stated: Option<Decimal>,
    calls: &Calls,
) -> Result<(), Stop> {
    lines.pass(header.next);
    let (first_row, is_unicode) = (header.row + 1, lines.is_unicode());
    let mut table = Table { header, calls, stated, marks: Marks::default(), is_unicode };
    table.sample(lines);
    for row in first_row.. {
        let (at, limit) = (lines.position(), calls.limits.payload as usize);
        let mut origin = Origin::row(row, at.line);
        match table.header.records.peek(lines, at, Patience::Wait, limit) {
            Found::Row(next) => {
                lines.pass(next);
                if table.header.records.cells.iter().any(|cell| !decode(cell).trim().is_empty()) {
                    let arguments = table.arguments(&mut origin);
                    calls.send(origin, arguments)?;
                }
            }
            Found::Bad(flaw) => {
                calls.send(origin, Err(table.explain(&flaw, origin)))?;
                lines.pass_line();
            }
            Found::Nothing => break,
        }
    }
    Ok(())
}

impl Table<'_> {
    fn sample(&mut self, lines: &mut Lines) {
        let (start, mut at) = (lines.position().offset, lines.position());
        // The table's own reader would take a quote that is still open here to be never closed.
        let mut records = Records::new(self.header.records.delimiter);
        while at.offset - start < SAMPLE
            && let Found::Row(next) = records.peek(lines, at, Patience::OnlyArrived, SAMPLE)
        {
            self.marks.note(&records.cells, &self.header, &self.calls.parameters);
            at = next;
        }
    }

    fn notation(&self) -> Notation {
        // Spreadsheets put semicolons between cells where the comma is taken.
        let suggests_comma = self.header.records.delimiter == b';' && !self.marks.has_point;
        match self.stated {
            Some(mark) => Notation::Stated(mark),
            None if self.marks.has_comma || suggests_comma => Notation::Doubtful,
            None => Notation::Usual,
        }
    }

    fn arguments(&mut self, origin: &mut Origin) -> Result<Payload> {
        self.check_shape(*origin)?;
        self.marks.note(&self.header.records.cells, &self.header, &self.calls.parameters);
        let (cells, notation) = (&self.header.records.cells, self.notation());
        self.is_unicode |=
            cells.iter().any(|cell| !cell.is_ascii() && str::from_utf8(cell).is_ok());
        let (row, mut arguments) = (*origin, self.calls.arguments());
        for (parameter, column) in self.calls.parameters.iter().zip(&self.header.columns) {
            let refuse = |why: &str| self.refuse(row, column.unwrap_or_default(), why);
            let text = match column.and_then(|column| cells.get(column)) {
                Some(cell) if self.is_unicode => {
                    let why = "it is not UTF-8, as the rest of the table is";
                    Cow::from(str::from_utf8(cell).map_err(|_| refuse(why))?)
                }
                Some(cell) => decode(cell),
                None if parameter.is_optional() => Cow::from(""),
                None => return Err(refuse("the row ends before it")),
            };
            if text.is_empty() && parameter.has_default {
                arguments.skip();
                continue;
            }
            let keeps_space =
                matches!(parameter.ty.present(), Type::Text | Type::Unknown | Type::Any);
            let cell = Value::cell(if keeps_space { &text } else { text.trim() }, notation);
            // Only the guest knows whether it wants a number, so it is the one to refuse.
            if matches!(parameter.ty.present(), Type::Unknown) && cell.is_ambiguous_number() {
                origin.advice = AMBIGUITY_ADVICE;
            }
            arguments.push_to_parameter(cell).map_err(|why| refuse(&why))?;
        }
        Ok(arguments.finish())
    }

    fn check_shape(&self, origin: Origin) -> Result<()> {
        let Header { records, names, .. } = &self.header;
        let (cells, width) = (&records.cells, names.len());
        if width > 1 && cells.iter().map(decode).eq(names.iter().map(String::as_str)) {
            return Err(origin.mismatch(" repeats the header"));
        }
        // A `1,500` that lacks its quotes moves each later cell, and the last may be an empty one.
        let has_split_number = || {
            let mut pairs = cells.iter().zip(cells.iter().skip(1));
            records.delimiter == b',' && pairs.any(|(one, next)| could_be_thousands(one, next))
        };
        let (count, has_more) = (cells.len(), cells.iter().skip(width).any(|it| !it.is_empty()));
        if has_more || count > width && has_split_number() {
            return Err(origin.mismatch(format_args!(
                " has {count} cells, and the header has {width}: put quotes around a cell that \
                 holds a `{}`",
                records.delimiter.escape_ascii()
            )));
        }
        Ok(())
    }

    /// `column` counts from 0.
    fn refuse(&self, origin: Origin, column: usize, why: &str) -> Error {
        let name = self.header.names.get(column).map(|name| cut(format_args!("{name}")));
        let name = name.map(|name| format!(" (`{name}`)")).unwrap_or_default();
        origin.mismatch(format_args!(", column {}{name}: {why}", column + 1))
    }

    fn explain(&self, flaw: &Flaw, origin: Origin) -> Error {
        match *flaw {
            Flaw::TooLong => origin.too_long(),
            Flaw::TooWide => origin.mismatch(" has more cells than a table can have"),
            Flaw::Unclosed(column) => self.refuse(origin, column - 1, "its quote is not closed"),
            Flaw::TextAfterQuote(column) => {
                let why = "text follows its closing quote: write a quote inside a cell twice";
                self.refuse(origin, column - 1, why)
            }
        }
    }
}

impl Marks {
    fn note(&mut self, cells: &ByteRecord, header: &Header, parameters: &[Parameter]) {
        for (parameter, column) in parameters.iter().zip(&header.columns) {
            let mark = || Decimal::shown_by(&decode(cells.get((*column)?)?));
            match parameter.ty.present() {
                Type::Integer | Type::LongInteger | Type::Float => match mark() {
                    Some(Decimal::Point) => self.has_point = true,
                    Some(Decimal::Comma) => self.has_comma = true,
                    None => {}
                },
                // A point here may be a version's or a date's.
                Type::Unknown | Type::Any => self.has_comma |= mark() == Some(Decimal::Comma),
                _ => {}
            }
        }
    }
}

fn could_be_thousands(one: &[u8], next: &[u8]) -> bool {
    let digits = |cell: &[u8]| cell.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let one = one.strip_prefix(b"-").unwrap_or(one);
    (1..=3).contains(&one.len()) && digits(one) == one.len() && digits(next) == 3
}
