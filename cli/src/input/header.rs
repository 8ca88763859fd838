//! Finds a table's header: the first row that has a column for each parameter that needs one.

use std::borrow::Cow;

use encoding_rs::WINDOWS_1252;
use isolatch::unstable::text::{cut, listing};
use serde::de::IgnoredAny;

use super::calls::Stop;
use super::records::{Found, Records};
use crate::arguments::{Parameter, Type, is_same_name};
use crate::lines::{Line, Lines, Patience, Peeked, Position};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// For a table of one column, where a comma is part of the cell. It is ASCII's unit separator.
const NO_DELIMITER: u8 = 0x1f;
/// How much may come before a header.
const MAX_LINES: u64 = 200;
const MAX_BYTES: usize = 1 << 20;
/// How many lines after a row that would do are searched for a fuller one. A title can be a name too.
const FURTHER_LINES: u64 = 8;

/// How much is known before the content is seen.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Certainty {
    Possible,
    /// The file's extension is a table's.
    Named,
    Stated,
}

pub enum Search {
    Found(Box<Header>),
    /// What has come through a pipe so far is neither a header nor JSON.
    Undecided,
    NotATable,
}

pub struct Header {
    pub records: Records,
    pub names: Vec<String>,
    /// For each parameter, its column.
    pub columns: Vec<Option<usize>>,
    /// Its row, as a spreadsheet numbers them.
    pub row: u64,
    pub next: Position,
}

/// A row, and how well it would do as the header.
struct Candidate {
    delimiter: u8,
    names: Vec<String>,
    /// For each parameter, the columns that have its name.
    columns: Vec<Vec<usize>>,
    line: u64,
    next: Position,
}

/// Passes only blank lines.
pub fn find(
    lines: &mut Lines,
    parameters: &[Parameter],
    mut certainty: Certainty,
    mut delimiter: Option<u8>,
) -> Result<Search, Stop> {
    let first = match lines.next_filled() {
        Peeked::Line(line) => line,
        Peeked::TooLong if certainty == Certainty::Stated => {
            return Err(no_header(parameters, None));
        }
        _ => return Ok(Search::NotATable),
    };
    let (mut at, mut hidden_rows) = (lines.position(), 0);
    if let Some(stated) = stated_delimiter(lines.text(first.range)) {
        (delimiter, certainty, at, hidden_rows) = (Some(stated), Certainty::Stated, first.next, 1);
    }
    // To such a function any line is a call, so none is dropped as a title without good reason.
    let takes_any_line = certainty == Certainty::Possible
        && Parameter::need_only_first(parameters)
        && matches!(parameters[0].ty.present(), Type::Text | Type::Unknown | Type::Any);
    let delimiters = delimiter.as_ref().map_or(&DELIMITERS[..], std::slice::from_ref);
    let mut readers: Vec<_> = delimiters.iter().copied().map(Records::new).collect();

    let (start, mut best, mut closest) = (at, None::<Candidate>, None::<Candidate>);
    let mut last_line = start.line + if takes_any_line { FURTHER_LINES } else { MAX_LINES };
    let mut is_pending = false;
    while at.line <= last_line && at.offset - start.offset <= MAX_BYTES {
        let may_wait = certainty > Certainty::Possible && best.is_none();
        let patience = if may_wait { Patience::Wait } else { Patience::OnlyArrived };
        let line = match lines.peek(at, patience) {
            Peeked::Line(line) => line,
            other => {
                is_pending = matches!(other, Peeked::Pending);
                break;
            }
        };
        let text = lines.text(line.range.clone()).trim_ascii();
        if certainty < Certainty::Stated && is_json(text, parameters, certainty, takes_any_line) {
            closest = None;
            certainty = Certainty::Possible;
            break;
        }
        let is_bracketed = certainty == Certainty::Possible && matches!(text, [b'[' | b'{', ..]);
        if !is_bracketed && let Some(row) = best_split(lines, &line, at, &mut readers, parameters) {
            if !row.is_complete(parameters) {
                closest = closest.filter(|it| it.rank() >= row.rank()).or(Some(row));
            } else if best.as_ref().is_none_or(|best| row.rank() > best.rank()) {
                let needs_proof = best.is_some() || takes_any_line && at.offset > start.offset;
                if !needs_proof || row.has_row_as_wide(lines) {
                    (last_line, best) = (row.line + FURTHER_LINES, Some(row));
                }
            }
        }
        at = line.next;
    }

    match (best, closest) {
        (Some(best), _) => best.into_header(parameters, delimiter, hidden_rows).map(Search::Found),
        (None, closest) if certainty > Certainty::Possible => Err(no_header(parameters, closest)),
        (None, Some(closest)) if closest.rank().0 > 0 && closest.rank().1 > 1 => {
            Err(no_header(parameters, Some(closest)))
        }
        _ if is_pending && !takes_any_line && start.line < MAX_LINES => Ok(Search::Undecided),
        _ => Ok(Search::NotATable),
    }
}

/// Excel takes a first line such as `sep=;` to name the delimiter, and does not show it.
fn stated_delimiter(line: &[u8]) -> Option<u8> {
    let line = line.strip_prefix(b"\"").unwrap_or(line);
    let (word, [delimiter, rest @ ..]) = line.split_at_checked(4)? else { return None };
    let is_alone = rest.iter().all(|byte| byte == delimiter || b"\" ".contains(byte));
    let is_mark = delimiter.is_ascii() && !delimiter.is_ascii_alphanumeric() && *delimiter != b'"';
    (word.eq_ignore_ascii_case(b"sep=") && is_alone && is_mark).then_some(*delimiter)
}

/// Whether a line is a call in JSON, or the start of one.
fn is_json(line: &[u8], parameters: &[Parameter], certainty: Certainty, takes_any: bool) -> bool {
    let parse = || serde_json::from_slice::<IgnoredAny>(line);
    match line.first() {
        Some(b'[' | b'{') => parse().err().is_none_or(|why| why.is_eof()),
        Some(b'"') => takes_any && parse().is_ok(),
        _ => {
            Parameter::need_only_first(parameters)
                && certainty == Certainty::Possible
                && parse().is_ok()
        }
    }
}

/// The row that begins with a line, split by the delimiter that makes the best header of it.
fn best_split(
    lines: &mut Lines,
    line: &Line,
    at: Position,
    readers: &mut [Records],
    parameters: &[Parameter],
) -> Option<Candidate> {
    let candidates = readers.iter_mut().rev().filter_map(|records| {
        let Found::Row(next) = records.peek(lines, at, Patience::OnlyArrived, MAX_BYTES) else {
            return None;
        };
        let names: Vec<_> = records.cells.iter().map(|cell| decode(cell).into_owned()).collect();
        let columns = columns(&names, parameters);
        Some(Candidate { delimiter: records.delimiter, names, columns, line: line.number, next })
    });
    candidates.max_by_key(|it| (it.rank(), it.names.len()))
}

/// Reads a cell as UTF-8 if it is that, and otherwise as Windows-1252.
pub fn decode(cell: &[u8]) -> Cow<'_, str> {
    str::from_utf8(cell)
        .map_or_else(|_| WINDOWS_1252.decode_without_bom_handling(cell).0, Cow::from)
}

fn columns(names: &[String], parameters: &[Parameter]) -> Vec<Vec<usize>> {
    let mut columns = vec![Vec::new(); parameters.len()];
    for (column, name) in names.iter().enumerate() {
        if let Some(index) = Parameter::position(parameters, name.trim()) {
            columns[index].push(column);
        }
    }
    for (found, parameter) in columns.iter_mut().zip(parameters).filter(|(it, _)| it.is_empty()) {
        let has_unit = |column: &usize| {
            without_unit(&names[*column]).is_some_and(|name| is_same_name(name, &parameter.name))
        };
        found.extend((0..names.len()).filter(has_unit));
    }
    columns
}

/// The `Weight` of `Weight (kg)` or `Weight [kg]`.
fn without_unit(name: &str) -> Option<&str> {
    Some(name.trim_end().strip_suffix([')', ']'])?.rsplit_once(['(', '['])?.0)
}

impl Candidate {
    /// How many parameters it names, and how many of its cells are not empty.
    fn rank(&self) -> (usize, usize) {
        let named = self.columns.iter().filter(|columns| !columns.is_empty()).count();
        (named, self.names.iter().filter(|name| !name.is_empty()).count())
    }

    fn missing<'a>(&self, parameters: &'a [Parameter]) -> Vec<&'a str> {
        let all = parameters.iter().zip(&self.columns);
        let missing =
            all.filter(|(parameter, columns)| columns.is_empty() && !parameter.is_optional());
        missing.map(|(parameter, _)| &*parameter.name).collect()
    }

    fn is_complete(&self, parameters: &[Parameter]) -> bool {
        self.rank().0 > 0 && self.missing(parameters).is_empty()
    }

    /// Whether it has several cells, and the next row has as many.
    fn has_row_as_wide(&self, lines: &mut Lines) -> bool {
        let mut records = Records::new(self.delimiter);
        let next = records.peek(lines, self.next, Patience::OnlyArrived, MAX_BYTES);
        self.names.len() > 1
            && matches!(next, Found::Row(_))
            && records.cells.len() == self.names.len()
    }

    fn into_header(
        self,
        parameters: &[Parameter],
        stated: Option<u8>,
        hidden_rows: u64,
    ) -> Result<Box<Header>, Stop> {
        let Self { delimiter, names, columns, line, next } = self;
        for (parameter, columns) in parameters.iter().zip(&columns) {
            if let [one, other, ..] = columns[..] {
                let (one, other, name) = (one + 1, other + 1, &parameter.name);
                return Err(Stop::Unusable(format!(
                    "columns {one} and {other} of the header on line {line} both name `{name}`: \
                     rename one"
                )));
            }
        }
        let delimiter = stated.unwrap_or(if names.len() > 1 { delimiter } else { NO_DELIMITER });
        let columns = columns.iter().map(|columns| columns.first().copied()).collect();
        let (records, row) = (Records::new(delimiter), line - hidden_rows);
        Ok(Box::new(Header { records, names, columns, row, next }))
    }
}

fn no_header(parameters: &[Parameter], closest: Option<Candidate>) -> Stop {
    let all = || listing(parameters.iter().map(|parameter| &parameter.name));
    Stop::Unusable(match closest {
        _ if parameters.is_empty() => "the function has no parameters to take columns".to_owned(),
        Some(row) => {
            let names = row.names.iter().filter(|name| !name.is_empty());
            let found = listing(names.map(|name| cut(format_args!("{name}"))));
            let (line, missing) = (row.line, row.missing(parameters));
            let missing = if missing.is_empty() { all() } else { listing(missing) };
            format!("the table has no column for {missing}: line {line} has {found}")
        }
        None => format!("the table has no header that names {}", all()),
    })
}
