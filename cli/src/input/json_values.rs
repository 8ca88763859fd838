//! JSON that is not bound to lines: an array of calls, or a call that is spread over several.
//!
//! A parser would stop at the first fault, and would need the whole of an array. So the values are
//! first cut apart by their brackets, and each is then parsed alone.

use super::calls::{Calls, Origin, Stop};
use super::json_call;
use crate::json;
use crate::lines::{Lines, Position};

/// Reads arrays of calls, and calls outside any array, to the input's end.
pub fn read_all(lines: &mut Lines, calls: &Calls) -> Result<(), Stop> {
    while let Some(start) = pass_space(lines, false) {
        match start.byte {
            b'[' => read_array(lines, calls)?,
            _ => read_call(lines, start, Origin::line(lines.position().line), calls)?,
        }
    }
    Ok(())
}

/// Reads the next value. An array is a list of calls, unless it can only be one call's arguments.
pub fn read_one(lines: &mut Lines, calls: &Calls) -> Result<(), Stop> {
    let Some(start) = pass_space(lines, false) else { return Ok(()) };
    if start.byte == b'[' && !is_one_call(lines, start, calls) {
        return read_array(lines, calls);
    }
    read_call(lines, start, Origin::line(lines.position().line), calls)
}

/// Reads the array that is next, as a list of calls.
pub fn read_array(lines: &mut Lines, calls: &Calls) -> Result<(), Stop> {
    pass_space(lines, false);
    let (array, mut count) = (Origin::line(lines.position().line), 0);
    pass_byte(lines);
    while let Some(start) = pass_space(lines, true) {
        if start.byte == b']' {
            pass_byte(lines);
            // A comma shows that it was one bracket too many.
            if lines.arrived(lines.position()).starts_with(b",") {
                continue;
            }
            return Ok(());
        }
        count += 1;
        read_call(lines, start, Origin::item(count, lines.position().line), calls)?;
    }
    calls.send(array, Err(array.mismatch(" begins an array that does not end: it lacks its `]`")))
}

fn is_one_call(lines: &mut Lines, start: Start, calls: &Calls) -> bool {
    let (from, limit) = (lines.position(), calls.limits.payload as usize);
    let mut at = from;
    let inside = std::iter::from_fn(|| lines.step(&mut at)).skip(1).take(limit);
    let first = { inside }.find(|byte| !byte.is_ascii_whitespace());
    if calls.parameters.len() < 2 || first.is_none_or(|first| b"[{]".contains(&first)) {
        return false;
    }
    let mut scan = Scan::new(start, from);
    if !scan.run(lines, limit) {
        return false;
    }
    let text = str::from_utf8(lines.text(from.offset..scan.at.offset)).unwrap_or_default();
    json::check(text).is_ok_and(|array| json_call::could_be_arguments(array, &calls.parameters))
}

fn read_call(lines: &mut Lines, start: Start, origin: Origin, calls: &Calls) -> Result<(), Stop> {
    let (from, limit) = (lines.position(), calls.limits.payload as usize);
    let mut scan = Scan::new(start, from);
    if scan.run(lines, limit) {
        let text = origin.text(lines.text(from.offset..scan.at.offset));
        calls.send(origin, text.and_then(|text| json_call::from_json(text, origin, calls)))?;
    } else {
        calls.send(origin, Err(origin.too_long()))?;
        lines.pass(scan.at);
        while !scan.run(lines, limit) {
            lines.pass(scan.at);
        }
    }
    lines.pass(scan.at);
    Ok(())
}

/// How a value begins.
#[derive(Clone, Copy)]
struct Start {
    byte: u8,
    /// How much space is before it on its line, if nothing else is.
    indent: Option<usize>,
}

fn pass_byte(lines: &mut Lines) {
    let mut at = lines.position();
    lines.step(&mut at);
    lines.pass(at);
}

fn pass_space(lines: &mut Lines, and_commas: bool) -> Option<Start> {
    let (mut at, mut indent) = (lines.position(), None);
    loop {
        match lines.step(&mut at)? {
            b'\n' => indent = Some(0),
            b' ' | b'\t' => indent = indent.map(|indent| indent + 1),
            b',' if and_commas => {}
            byte => return Some(Start { byte, indent }),
        }
        lines.pass(at);
    }
}

/// Looks for the end of one value.
struct Scan {
    start: Start,
    at: Position,
    open: usize,
    in_string: bool,
    is_escaped: bool,
    /// The last byte that was not space, and the number of those.
    previous: u8,
    count: usize,
    /// Whether its first line has more than a bracket, once that line has ended.
    is_compact: Option<bool>,
    /// Where the last line ended and how much space followed, while nothing else has.
    line_end: Option<(Position, usize)>,
}

impl Scan {
    fn new(start: Start, at: Position) -> Self {
        Self {
            start,
            at,
            open: 0,
            in_string: false,
            is_escaped: false,
            previous: 0,
            count: 0,
            is_compact: None,
            line_end: None,
        }
    }

    /// Moves to the value's end, and gives `false` if that is more than `limit` bytes away.
    fn run(&mut self, lines: &mut Lines, limit: usize) -> bool {
        let from = self.at.offset;
        while self.at.offset - from <= limit {
            let mut next = self.at;
            let Some(byte) = lines.step(&mut next) else { return true };
            if self.ends_before(byte) {
                let line_end = self.line_end.filter(|(end, _)| end.offset >= from);
                self.at = line_end.map_or(self.at, |(end, _)| end);
                return true;
            }
            let has_ended = self.take(byte);
            self.at = next;
            if has_ended {
                return true;
            }
        }
        false
    }

    fn ends_before(&self, byte: u8) -> bool {
        match byte {
            b'\n' => self.open == 0,
            _ if self.in_string || self.count == 0 => false,
            b',' | b']' => self.open == 0,
            b'[' | b'{' => self.line_end.is_some_and(|(_, indent)| self.is_next_value(indent)),
            _ => false,
        }
    }

    /// Whether a bracket that begins a line begins the next value, because this one lacks its end.
    fn is_next_value(&self, indent: usize) -> bool {
        let own = self.start.indent;
        match self.previous {
            _ if own.is_some_and(|own| indent > own) => false,
            b':' | b'[' => false,
            b',' if self.open == 1 && self.start.byte == b'{' => true,
            // It could be an item of a list, but nobody indents one so.
            b',' => own.is_some_and(|own| own > 0) && self.is_compact == Some(true),
            _ => own.is_some() || self.is_compact == Some(true),
        }
    }

    /// Gives whether the byte is the value's last.
    fn take(&mut self, byte: u8) -> bool {
        let is_escaped = std::mem::take(&mut self.is_escaped);
        match byte {
            // No string has a line's end in it, so a missing quote does no harm past that.
            b'\n' => {
                self.is_compact.get_or_insert(self.count > 1);
                (self.in_string, self.line_end) = (false, Some((self.at, 0)));
                return false;
            }
            b' ' | b'\t' => {
                self.line_end = self.line_end.map(|(end, indent)| (end, indent + 1));
                return false;
            }
            _ if is_escaped => {}
            b'"' => self.in_string = !self.in_string,
            _ if self.in_string => self.is_escaped = byte == b'\\',
            b'[' | b'{' => self.open += 1,
            b']' | b'}' => self.open = self.open.saturating_sub(1),
            _ => {}
        }
        (self.previous, self.count, self.line_end) = (byte, self.count + 1, None);
        self.open == 0 && !self.in_string && b"]}\"".contains(&byte)
    }
}
