//! Prints [compact](super::compact) CBOR as JSON.

use std::io::{self, Write};

use isolatch::unstable::cbor::{Cursor, Header};

use super::write;

const FALSE: u8 = 20;
const TRUE: u8 = 21;
const NEGATIVE_TAG: u64 = 3;

pub fn value(cbor: &mut Cursor<'_>, out: &mut dyn Write, in_key: bool) -> io::Result<()> {
    match cbor.header()? {
        Header::Positive(number) => write(out, &number),
        Header::Negative(magnitude) => write(out, &!i128::from(magnitude)),
        Header::Tag(NEGATIVE_TAG) => write(out, &!cbor.magnitude()?.cast_signed()),
        Header::Tag(_) => write(out, &cbor.magnitude()?),
        Header::Float(number) if number.is_finite() => write(out, &number),
        Header::Float(number) => write(out, &number.to_string()),
        Header::Simple(truth @ (FALSE | TRUE)) => write(out, &(truth == TRUE)),
        Header::Simple(_) | Header::Break => write(out, &()),
        header @ Header::Bytes(_) => write(out, &cbor.contents(header)?),
        header @ Header::Text(_) => write(out, &String::from_utf8_lossy(&cbor.contents(header)?)),
        Header::Array(length) => entries(b"[]", length, out, |out| value(cbor, out, in_key)),
        Header::Map(length) => entries(b"{}", length, out, |out| {
            if in_key { value(cbor, out, true) } else { key(cbor, out) }?;
            out.write_all(b":")?;
            value(cbor, out, in_key)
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

/// Makes a string of a key that is not one. Its own quotes are dropped, since escaping those of a
/// key within a key would double its length at each level.
fn key(cbor: &mut Cursor<'_>, out: &mut dyn Write) -> io::Result<()> {
    if let Header::Text(_) = { *cbor }.header()? {
        return value(cbor, out, true);
    }
    out.write_all(b"\"")?;
    value(cbor, &mut Unquoted(out), true)?;
    out.write_all(b"\"")
}

struct Unquoted<'a>(&'a mut dyn Write);

impl Write for Unquoted<'_> {
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        text.split(|byte| b"\"\\".contains(byte)).try_for_each(|part| self.0.write_all(part))?;
        Ok(text.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
