//! Lets only text and colours through to a terminal.
//!
//! Nothing is copied because it is not known to be harmful. Only whole characters and whole colour
//! sequences come out, so no two writes can add up to anything else.

use isolatch_core::unstable::text::needs_escape;

use crate::wasi::utf8;

const ESCAPE: char = '\x1b';
/// No colour takes more, even with a foreground, a background and an underline in 24 bits.
const LONGEST_PARAMETERS: usize = 128;

#[derive(Default)]
pub struct Filter {
    state: State,
    /// The first bytes of a character whose last has not been written.
    unfinished: Vec<u8>,
    has_coloured: bool,
}

#[derive(Default)]
enum State {
    #[default]
    Text,
    /// After `ESC`, and perhaps bytes that modify it.
    Escape,
    /// After `ESC [`, with the parameters so far if they could be a colour's.
    Control(Option<String>),
    /// In a title, a link or the like.
    String,
}

impl Filter {
    pub fn pass(&mut self, bytes: &[u8], out: &mut Vec<u8>) {
        let joined = [&self.unfinished, bytes].concat();
        let (whole, unfinished) = utf8::split_unfinished(&joined);
        self.unfinished = unfinished.to_vec();
        String::from_utf8_lossy(whole).chars().for_each(|c| self.take(c, out));
    }

    /// Leaves the terminal in its own colours.
    pub fn finish(&self, out: &mut Vec<u8>) {
        if self.has_coloured {
            out.extend(b"\x1b[0m");
        }
    }

    fn take(&mut self, c: char, out: &mut Vec<u8>) {
        self.state = match (std::mem::take(&mut self.state), c) {
            (_, ESCAPE) => State::Escape,
            (State::Escape, '[') => State::Control(Some(String::new())),
            (State::Escape, ']' | 'P' | 'X' | '^' | '_') => State::String,
            (State::Escape, ' '..='/') => State::Escape,
            (State::Control(Some(parameters)), 'm') if is_colour(&parameters) => {
                self.has_coloured = !matches!(&*parameters, "" | "0");
                out.extend(format!("{ESCAPE}[{parameters}m").bytes());
                State::Text
            }
            (State::Control(Some(mut parameters)), '0'..=';')
                if parameters.len() < LONGEST_PARAMETERS =>
            {
                parameters.push(c);
                State::Control(Some(parameters))
            }
            (State::Control(_), ' '..='?') => State::Control(None),
            (State::Escape, '0'..='~') | (State::Control(_), '@'..='~') => State::Text,
            // A string that is never ended must not swallow all that follows.
            (State::String, c) if !matches!(c, '\x07' | '\n') => State::String,
            (_, c) => {
                if !needs_escape(c) || matches!(c, '\n' | '\r' | '\t' | '\x08') {
                    out.extend(c.encode_utf8(&mut [0; 4]).bytes());
                }
                State::Text
            }
        };
    }
}

/// Whether a sequence that ends in `m` sets only colours and styles such as bold. Some set a font
/// instead, after which the Linux console takes parts of ordinary characters for controls.
fn is_colour(parameters: &str) -> bool {
    let number = |text: &str| if text.is_empty() { Some(0) } else { text.parse::<u8>().ok() };
    let mut parameters = parameters.split(';');
    while let Some(parameter) = parameters.next() {
        let is_known = match parameter.split_once(':') {
            Some((kind, _)) => matches!(number(kind), Some(4 | 38 | 48 | 58)),
            // An index or three components follow.
            None if matches!(number(parameter), Some(38 | 48)) => match parameters.next() {
                Some("5") => parameters.next().and_then(number).is_some(),
                Some("2") => (0..3).all(|_| parameters.next().and_then(number).is_some()),
                _ => false,
            },
            None => matches!(number(parameter), Some(0..=9 | 21..=49 | 59 | 90..=97 | 100..=107)),
        };
        if !is_known {
            return false;
        }
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_of_font_is_no_colour() {
        let colours =
            ["", "0", "1;31", "38;5;11", "48;2;11;12;13;4", "38:2::1:2:3", "4:3", "01;34"];
        assert!(colours.into_iter().all(is_colour));
        let others = ["11", "012", "1;11", "38;11", "38;5", "58;5;11", "11:1", "38;5;1;12", "267"];
        assert!(!others.into_iter().any(is_colour));
    }

    #[test]
    fn only_text_and_colours_pass_however_the_writes_are_cut() {
        let sent = "a\x1b[1;38;5;9mé\x1b[0m\x1b[2J\x1b]0;title\x07b\x1b]52;c;eA==\x1b\\c\x1bc\
            \x1b[?1049h\x1b[>4;2m\u{9b}2J\x05\x1b(0\x1bP$q\nd\x1b\x1b[6n\r\n";
        for size in 1..=sent.len() {
            let (mut filter, mut out) = (Filter::default(), Vec::new());
            sent.as_bytes().chunks(size).for_each(|bytes| filter.pass(bytes, &mut out));
            filter.pass(b"\x9b\x1b[31m", &mut out);
            filter.finish(&mut out);
            let shown = "a\x1b[1;38;5;9mé\x1b[0mbc2J\nd\r\n\u{fffd}\x1b[31m\x1b[0m";
            assert_eq!(String::from_utf8(out).unwrap(), shown);
        }
    }
}
