//! Prints [compact](super::compact) CBOR as JSON.

use std::f64::consts::LOG10_2;
use std::io::{self, Write};

use isolatch::unstable::cbor::simple::{FALSE, TRUE};
use isolatch::unstable::cbor::{Cursor, Header, tag};
use isolatch::unstable::text::needs_escape;
use num_bigint::BigUint;

use super::{MOST_DIGITS, write};

/// Where a value stands in relation to a map's key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Outside,
    InKey,
    /// It is itself the key of a map that is inside a key.
    KeyInKey,
}

impl Place {
    fn inside(self) -> Self {
        if self == Self::Outside { self } else { Self::InKey }
    }
}

pub fn value(cbor: &mut Cursor<'_>, out: &mut dyn Write, place: Place) -> io::Result<()> {
    match cbor.header()? {
        Header::Positive(number) => write(out, &number),
        Header::Negative(magnitude) => write(out, &!i128::from(magnitude)),
        Header::Tag(sign) => {
            let header = cbor.header()?;
            long_integer(sign == tag::BIGNEG, &cbor.contents(header)?, out, place)
        }
        Header::Float(number) if number.is_finite() => write(out, &number),
        Header::Float(number) => string(&number.to_string(), out, place),
        Header::Simple(truth @ (FALSE | TRUE)) => write(out, &(truth == TRUE)),
        Header::Simple(_) | Header::Break => write(out, &()),
        header @ Header::Bytes(_) => write(out, &cbor.contents(header)?),
        header @ Header::Text(_) => {
            let text = cbor.contents(header)?;
            string(&String::from_utf8_lossy(&text), out, place)
        }
        Header::Array(length) => {
            entries(b"[]", length, out, |out| value(cbor, out, place.inside()))
        }
        Header::Map(length) => entries(b"{}", length, out, |out| {
            if place == Place::Outside {
                key(cbor, out)
            } else {
                value(cbor, out, Place::KeyInKey)
            }?;
            out.write_all(b":")?;
            value(cbor, out, place.inside())
        }),
    }
}

/// One with too many digits becomes a string, in hexadecimal.
fn long_integer(
    is_negative: bool,
    bytes: &[u8],
    out: &mut dyn Write,
    place: Place,
) -> io::Result<()> {
    let magnitude = BigUint::from_bytes_be(bytes) + u8::from(is_negative);
    let sign = if is_negative { "-" } else { "" };
    if magnitude.bits() as f64 * LOG10_2 > MOST_DIGITS as f64 {
        return string(&format!("{sign}{magnitude:#x}"), out, place);
    }
    write!(out, "{sign}{magnitude}")
}

fn entries(
    &[open, close]: &[u8; 2],
    length: Option<usize>,
    out: &mut dyn Write,
    mut entry: impl FnMut(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    out.write_all(&[open])?;
    for index in 0..length.unwrap_or_default() {
        if index > 0 {
            out.write_all(b",")?;
        }
        entry(out)?;
    }
    out.write_all(&[close])
}

/// Inside a key, a string has quotes only if it could not be read back without them.
fn string(text: &str, out: &mut dyn Write, place: Place) -> io::Result<()> {
    let is_syntax = |c| "[]{},\"\\".contains(c) || c == ':' && place == Place::KeyInKey;
    if place == Place::Outside
        || text.is_empty()
        || text.contains(|c| is_syntax(c) || needs_escape(c))
    {
        return write(out, text);
    }
    out.write_all(text.as_bytes())
}

/// Makes a string of a key that is not one. A key within it is not made a string again, since
/// escaping would then double the length at each level.
fn key(cbor: &mut Cursor<'_>, out: &mut dyn Write) -> io::Result<()> {
    if let Header::Text(_) = { *cbor }.header()? {
        return value(cbor, out, Place::Outside);
    }
    out.write_all(b"\"")?;
    value(cbor, &mut InString(out), Place::InKey)?;
    out.write_all(b"\"")
}

/// Writes JSON inside a string.
struct InString<'a>(&'a mut dyn Write);

impl Write for InString<'_> {
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        for part in text.split_inclusive(|byte| b"\"\\".contains(byte)) {
            match part.split_last() {
                Some((&last @ (b'"' | b'\\'), before)) => {
                    self.0.write_all(before).and_then(|()| self.0.write_all(&[b'\\', last]))?;
                }
                _ => self.0.write_all(part)?,
            }
        }
        Ok(text.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
