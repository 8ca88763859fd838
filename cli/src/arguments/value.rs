//! Text that stands for a value, and what it would be as each type.

use std::borrow::Cow;

use isolatch::unstable::cbor::{Header, encode_header, simple, tag};
use num_bigint::BigUint;

use super::key;
use super::number::{self, Flaw, Integer, Notation};
use crate::json;

/// `TRUE` and `FALSE` as spreadsheets write them in several languages, and as people do.
const TRUE: [&str; 10] =
    ["true", "yes", "y", "1", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"];
const FALSE: [&str; 8] = ["false", "no", "n", "0", "falsch", "faux", "falso", "onwaar"];

pub const NULL: u8 = 0xf6;

/// Where text comes from decides how freely it is read.
#[derive(Clone, Copy)]
pub enum Value<'a> {
    /// Valid JSON with no space around it. Its strings are strings.
    Json(&'a str),
    /// A whole argument, and its JSON if it is that.
    Word(&'a str, Option<&'a str>),
    /// A map's key, which is a string in JSON whatever it stands for, or a part of one.
    Key(&'a str),
    /// A table's cell, and its JSON if it is a list or a map.
    Cell(&'a str, Option<&'a str>, Notation),
}

impl<'a> Value<'a> {
    pub fn word(text: &'a str) -> Self {
        Self::Word(text, json::check(text).ok())
    }

    pub fn cell(text: &'a str, notation: Notation) -> Self {
        let json = text.starts_with(['[', '{']).then(|| json::check(text).ok());
        Self::Cell(text, json.flatten(), notation)
    }

    /// The text as it was written.
    pub fn written(self) -> &'a str {
        let (Self::Json(text) | Self::Word(text, _) | Self::Key(text) | Self::Cell(text, ..)) =
            self;
        text
    }

    pub fn json(self) -> Option<&'a str> {
        match self {
            Self::Json(json) => Some(json),
            Self::Word(_, json) | Self::Cell(_, json, _) => json,
            Self::Key(_) => None,
        }
    }

    fn is_string(self) -> bool {
        self.json().is_some_and(|json| json.starts_with('"'))
    }

    pub fn is_null(self) -> bool {
        match self {
            Self::Cell(text, ..) => text.is_empty(),
            _ => self.json().unwrap_or(self.written()) == "null",
        }
    }

    pub fn is_ambiguous_number(self) -> bool {
        self.float() == Err(Flaw::Ambiguous)
    }

    pub fn is_list(self) -> bool {
        match self {
            Self::Key(key) => key::items(key).is_some(),
            _ => self.json().is_some_and(|json| json.starts_with('[')),
        }
    }

    pub fn is_map(self) -> bool {
        match self {
            Self::Key(key) => key::entries(key).is_some(),
            _ => self.json().is_some_and(|json| json.starts_with('{')),
        }
    }

    pub fn text(self) -> Option<Cow<'a, str>> {
        match self {
            _ if self.is_string() => json::string(self.json()?),
            Self::Json(json) if json.starts_with(['[', '{', 'n']) => None,
            _ => Some(self.written().into()),
        }
    }

    pub fn truth(self) -> Option<bool> {
        let known = if matches!(self, Self::Cell(..)) { usize::MAX } else { 1 };
        let text = self.written().trim();
        let is_in =
            |words: &[&str]| words.iter().take(known).any(|it| it.eq_ignore_ascii_case(text));
        is_in(&TRUE).then_some(true).or(is_in(&FALSE).then_some(false))
    }

    pub fn integer(self) -> Result<Integer, Flaw> {
        match self {
            Self::Cell(text, _, notation) => notation.integer(text),
            Self::Json(json) => number::integer(json),
            Self::Key(text) | Self::Word(text, _) => match number::integer(text.trim()) {
                // Whoever types `1.000` may well mean a thousand.
                Ok(_) if text.contains('.') => Notation::Usual.integer(text),
                integer => integer,
            },
        }
    }

    pub fn float(self) -> Result<f64, Flaw> {
        match self {
            Self::Cell(text, _, notation) => notation.float(text),
            // JSON has no words for NaN and the infinities, so they are printed as strings.
            _ if self.is_string() => {
                let number = self.text().and_then(|text| number::float(&text).ok());
                number.filter(|number| !number.is_finite()).ok_or(Flaw::NotANumber)
            }
            _ => number::float(self.written().trim()),
        }
    }

    /// Passes on the items of a list.
    pub fn items(
        self,
        each: &mut dyn FnMut(Value<'_>) -> Result<(), String>,
    ) -> Result<(), String> {
        let Some(json) = self.json() else {
            let mut items = key::items(self.written()).into_iter().flatten();
            return items.try_for_each(|item| each(Value::Key(&unquoted(item))));
        };
        json::items(json, |item| each(Value::Json(item)))
    }

    /// Passes on the keys and values of a map.
    pub fn entries(
        self,
        each: &mut dyn FnMut(Value<'_>, Value<'_>) -> Result<(), String>,
    ) -> Result<(), String> {
        let Some(json) = self.json() else {
            return key::entries(self.written()).into_iter().flatten().try_for_each(
                |(key, value)| each(Value::Key(&unquoted(key)), Value::Key(&unquoted(value))),
            );
        };
        json::entries(json, |key, value| each(Value::Key(key), Value::Json(value)))
    }

    /// Appends what it is when nothing is known of its type: JSON, or else a string.
    pub fn write_untyped(self, out: &mut Vec<u8>) -> Result<(), String> {
        let text = self.written();
        let json = match self {
            Self::Json(json) => return json::push(json, out).map_err(|why| json::cause(&why)),
            Self::Cell("", ..) => Some("null"),
            Self::Cell("true" | "false", ..) => Some(text),
            // `1.500` is JSON, but in some tables it is not 1.5.
            Self::Cell(_, None, _) => {
                self.float().is_ok_and(|number| number::float(text) == Ok(number)).then_some(text)
            }
            _ => self.json(),
        };
        if json.is_none_or(|json| json::push(json, out).is_err()) {
            write_text(text, out);
        }
        Ok(())
    }
}

fn unquoted(part: &str) -> Cow<'_, str> {
    part.starts_with('"').then(|| json::string(part)).flatten().unwrap_or(part.into())
}

pub fn write_text(text: &str, out: &mut Vec<u8>) {
    encode_header(Header::Text(Some(text.len())), out);
    out.extend_from_slice(text.as_bytes());
}

pub fn write_integer((is_negative, magnitude): Integer, out: &mut Vec<u8>) {
    let number = magnitude - u128::from(is_negative);
    match u64::try_from(number) {
        Ok(number) if is_negative => encode_header(Header::Negative(number), out),
        Ok(number) => encode_header(Header::Positive(number), out),
        Err(_) => {
            encode_header(Header::Tag(if is_negative { tag::BIGNEG } else { tag::BIGPOS }), out);
            write_bytes(&number.to_be_bytes(), out);
        }
    }
}

/// Writes a plain integer that is too long for 64 bits, and says whether the value is one.
pub fn write_long_integer(value: Value<'_>, out: &mut Vec<u8>) -> bool {
    let text = value.json().unwrap_or(value.written());
    let digits = text.strip_prefix('-').unwrap_or(text);
    let is_long = (19..=json::MOST_DIGITS).contains(&digits.len())
        && !digits.starts_with('0')
        && !matches!(value, Value::Key(_))
        && digits.bytes().all(|digit| digit.is_ascii_digit());
    let Some(magnitude) = is_long.then(|| digits.parse::<BigUint>().ok()).flatten() else {
        return false;
    };
    let is_negative = digits.len() < text.len();
    if let Ok(magnitude) = u128::try_from(&magnitude) {
        write_integer((is_negative, magnitude), out);
    } else {
        encode_header(Header::Tag(if is_negative { tag::BIGNEG } else { tag::BIGPOS }), out);
        write_bytes(&(magnitude - u8::from(is_negative)).to_bytes_be(), out);
    }
    true
}

pub fn write_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    encode_header(Header::Bytes(Some(bytes.len())), out);
    out.extend_from_slice(bytes);
}

pub fn write_float(number: f64, out: &mut Vec<u8>) {
    encode_header(Header::Float(number), out);
}

pub fn write_truth(truth: bool, out: &mut Vec<u8>) {
    encode_header(Header::Simple(if truth { simple::TRUE } else { simple::FALSE }), out);
}
