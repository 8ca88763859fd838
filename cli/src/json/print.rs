//! Prints [compact](super::compact) CBOR as JSON.

use std::io::{self, Write};

use isolatch::unstable::cbor::simple::{FALSE, TRUE};
use isolatch::unstable::cbor::{Cursor, Header, tag};
use isolatch::unstable::text::needs_escape;

use super::write;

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
        Header::Tag(tag::BIGNEG) => write(out, &!cbor.magnitude()?.cast_signed()),
        Header::Tag(_) => write(out, &cbor.magnitude()?),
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
