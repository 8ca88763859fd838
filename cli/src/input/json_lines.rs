//! Input that has a call on each line, unless a value turns out to go on over several.

use serde::Deserialize;
use serde::de::IgnoredAny;

use super::calls::{Calls, Origin, Stop};
use super::{json_call, json_values};
use crate::json;
use crate::lines::{Line, Lines, Patience, Peeked};

const LIST_ADVICE: &str =
    " (a line is one call's arguments: for an array of calls, give `--format json`)";

pub struct JsonLines {
    /// Whether a value may go on past its line.
    may_span: bool,
    /// Whether the file's name says that it is one value.
    is_named_json: bool,
    has_read_a_line: bool,
    has_spanned: bool,
}

impl JsonLines {
    pub fn new(is_named_json: bool) -> Self {
        Self { may_span: true, is_named_json, has_read_a_line: false, has_spanned: false }
    }

    pub fn strict() -> Self {
        Self { may_span: false, ..Self::new(false) }
    }

    pub fn read_all(mut self, lines: &mut Lines, calls: &Calls) -> Result<(), Stop> {
        while self.read_one(lines, calls)? {}
        Ok(())
    }

    /// Reads a line, or the value that it begins. Gives `false` at the input's end.
    pub fn read_one(&mut self, lines: &mut Lines, calls: &Calls) -> Result<bool, Stop> {
        let line = match lines.next_filled() {
            Peeked::Line(line) => line,
            Peeked::TooLong => return self.read_long_line(lines, calls).map(|()| true),
            Peeked::Pending | Peeked::End => return Ok(false),
        };
        let mut origin = Origin::line(line.number);
        if self.is_list_of_calls(lines.text(line.range.clone()), calls) {
            if self.is_named_json
                && let Peeked::End = lines.peek_filled(line.next, Patience::OnlyArrived)
            {
                return json_values::read_array(lines, calls).map(|()| true);
            }
            let text = lines.text(line.range.clone());
            if begins_list_of_calls(text) && parse(text).is_ok() {
                origin.advice = LIST_ADVICE;
            }
        }
        let text = origin.text(lines.text(line.range.clone()));
        let arguments = text.and_then(|text| json_call::from_line(text, origin, calls));
        if arguments.is_err() && self.spans_lines(lines, &line) {
            self.has_spanned = true;
            return json_values::read_one(lines, calls).map(|()| true);
        }
        self.has_read_a_line |= arguments.is_ok() && opener(lines.text(line.range)).is_some();
        lines.pass(line.next);
        calls.send(origin, arguments).map(|()| true)
    }

    fn read_long_line(&mut self, lines: &mut Lines, calls: &Calls) -> Result<(), Stop> {
        let mut origin = Origin::line(lines.position().line);
        let start = lines.arrived(lines.position());
        if !self.has_read_a_line && begins_list_of_calls(start) {
            if self.is_named_json {
                return json_values::read_array(lines, calls);
            }
            origin.advice = LIST_ADVICE;
        }
        calls.refuse_long_line(lines, origin)
    }

    /// Whether the first line is an array that cannot be one call's arguments.
    fn is_list_of_calls(&self, line: &[u8], calls: &Calls) -> bool {
        let is_first_array = !self.has_read_a_line && opener(line) == Some(b'[');
        let Some(text) = is_first_array.then(|| str::from_utf8(line).ok()).flatten() else {
            return false;
        };
        match json::check(text) {
            Ok(array) => !json_call::could_be_arguments(array, &calls.parameters),
            // One bad item should not cost the others.
            Err(_) => begins_list_of_calls(line) && line.trim_ascii_end().ends_with(b"]"),
        }
    }

    /// Whether a line begins a value that the next lines continue, and is not just malformed. Only
    /// lines that have arrived are looked at.
    fn spans_lines(&self, lines: &mut Lines, first: &Line) -> bool {
        let text = lines.text(first.range.clone()).trim_ascii();
        let is_allowed = match opener(text) {
            Some(b'[') => !self.has_read_a_line || self.has_spanned,
            opener => opener.is_some(),
        };
        if !self.may_span || !is_allowed || !parse(text).is_err_and(|why| why.is_eof()) {
            return false;
        }
        // No program that writes a call on each line would stop there.
        let is_open = text.len() == 1
            || begins_list_of_calls(text)
                && matches!(text, [.., b'[' | b'{'] | [.., b'}' | b']', b',']);
        let second = match lines.peek_filled(first.next, Patience::OnlyArrived) {
            Peeked::Line(second) => second,
            Peeked::End => return false,
            Peeked::Pending | Peeked::TooLong => return is_open,
        };
        let is_whole =
            serde_json::from_slice::<IgnoredAny>(lines.text(second.range.clone())).is_ok();
        let end = match lines.peek_filled(second.next, Patience::OnlyArrived) {
            Peeked::Line(third) => {
                let goes_on = lines.text(third.range.clone()).trim_ascii().first();
                if is_whole && !matches!(goes_on, Some(b']' | b'}' | b',')) {
                    return false;
                }
                third.range.end
            }
            Peeked::End if is_whole => return false,
            Peeked::Pending | Peeked::TooLong if is_whole => return is_open,
            _ => second.range.end,
        };
        is_open || parse(lines.text(first.range.start..end)).err().is_none_or(|why| why.is_eof())
    }
}

fn opener(text: &[u8]) -> Option<u8> {
    text.trim_ascii_start().first().copied().filter(|first| b"[{".contains(first))
}

fn begins_list_of_calls(text: &[u8]) -> bool {
    text.trim_ascii_start().strip_prefix(b"[").and_then(opener).is_some()
}

/// Passes over the first value.
fn parse(text: &[u8]) -> serde_json::Result<IgnoredAny> {
    IgnoredAny::deserialize(&mut serde_json::Deserializer::from_slice(text))
}
