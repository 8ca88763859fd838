//! Reads CBOR from a slice, one header at a time and without copying.

use std::borrow::Cow;
use std::fmt;

use ciborium_ll::{Header, simple};
use serde::de::{self, Unexpected};

/// Why a value cannot be decoded.
#[derive(Debug)]
pub struct DecodeError(pub String);

pub type Result<T> = std::result::Result<T, DecodeError>;

/// A position in some CBOR.
#[derive(Clone, Copy)]
pub struct Cursor<'a> {
    rest: &'a [u8],
    length: usize,
}

impl<'a> Cursor<'a> {
    /// Starts at the first byte.
    pub fn new(cbor: &'a [u8]) -> Self {
        Self { rest: cbor, length: cbor.len() }
    }

    /// What has not been read.
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    /// How much has been read.
    pub fn offset(&self) -> usize {
        self.length - self.rest.len()
    }

    /// Reads the next header.
    #[inline]
    pub fn header(&mut self) -> Result<Header> {
        let offset = self.offset();
        ciborium_ll::Decoder::from(&mut self.rest).pull().map_err(|error| match error {
            ciborium_ll::Error::Io(_) => DecodeError::cut_short(),
            ciborium_ll::Error::Syntax(_) => DecodeError::invalid_at(offset),
        })
    }

    /// Whether a list or map has another entry. `left` counts them down, if its length was stated.
    #[inline]
    pub fn has_more(&mut self, left: &mut Option<usize>) -> bool {
        const BREAK: u8 = 0xff;
        match (left, self.rest) {
            (Some(0), _) => false,
            (Some(left), _) => {
                *left -= 1;
                true
            }
            (left @ None, [BREAK, rest @ ..]) => {
                (*left, self.rest) = (Some(0), rest);
                false
            }
            (None, _) => true,
        }
    }

    /// Reads the contents of a string whose length was stated.
    #[inline]
    pub fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..length).ok_or_else(DecodeError::cut_short)
    }

    /// Reads the contents of the text or bytes that began with `header`.
    #[inline]
    pub fn contents(&mut self, header: Header) -> Result<Cow<'a, [u8]>> {
        self.contents_with(header, |joined, piece| {
            joined.extend_from_slice(piece);
            Ok(())
        })
    }

    /// The same, using `append` to join a string that comes in pieces.
    pub fn contents_with<E: From<DecodeError>>(
        &mut self,
        header: Header,
        mut append: impl FnMut(&mut Vec<u8>, &[u8]) -> std::result::Result<(), E>,
    ) -> std::result::Result<Cow<'a, [u8]>, E> {
        if let Header::Bytes(Some(length)) | Header::Text(Some(length)) = header {
            return Ok(self.take(length)?.into());
        }
        let (mut joined, mut open) = (Vec::new(), 1_usize);
        while open > 0 {
            let (offset, mut piece) = (self.offset(), &[][..]);
            match (header, self.header()?) {
                (_, Header::Break) => open -= 1,
                (Header::Bytes(_), Header::Bytes(length))
                | (Header::Text(_), Header::Text(length)) => match length {
                    Some(length) => piece = self.take(length)?,
                    None => open += 1,
                },
                _ => return Err(DecodeError::invalid_at(offset).into()),
            }
            append(&mut joined, piece)?;
        }
        Ok(joined.into())
    }

    /// Whether what follows a big integer's tag is short enough for Rust's integers.
    pub fn is_at_magnitude(&self) -> bool {
        matches!({ *self }.header(), Ok(Header::Bytes(Some(..=16))))
    }

    /// Reads what follows a big integer's tag.
    pub fn magnitude(&mut self) -> Result<u128> {
        let digits = match self.header()? {
            header @ Header::Bytes(_) => self.contents(header)?,
            header => return Err(DecodeError::expected("bytes", header)),
        };
        let shift_in = |number: u128, &digit| Some(number.checked_mul(256)? | u128::from(digit));
        digits.iter().try_fold(0, shift_in).ok_or_else(|| de::Error::custom("bigint too large"))
    }
}

impl DecodeError {
    /// The input ends inside a value.
    #[cold]
    pub fn cut_short() -> Self {
        Self("it is cut short".to_owned())
    }

    /// The input is not CBOR, or its text is not UTF-8.
    #[cold]
    pub fn invalid_at(offset: usize) -> Self {
        Self(format!("it is not valid CBOR at byte {offset}"))
    }

    /// The header begins no value of any type.
    #[cold]
    pub fn not_a_value(found: Header) -> Self {
        Self::expected(
            if found == Header::Break { "non-break" } else { "known simple value" },
            found,
        )
    }

    #[cold]
    pub(super) fn expected(what: &str, found: Header) -> Self {
        let found = match found {
            Header::Positive(number) => Unexpected::Unsigned(number),
            Header::Negative(number) => Unexpected::Signed(!number.cast_signed()),
            Header::Float(number) => Unexpected::Float(number),
            Header::Simple(simple::FALSE) => Unexpected::Bool(false),
            Header::Simple(simple::TRUE) => Unexpected::Bool(true),
            Header::Simple(simple::NULL) => Unexpected::Other("null"),
            Header::Simple(simple::UNDEFINED) => Unexpected::Other("undefined"),
            Header::Simple(super::NAMED_ARGUMENTS) => {
                Unexpected::Other("named arguments, which only a script takes")
            }
            Header::Simple(_) => Unexpected::Other("simple"),
            Header::Bytes(_) => Unexpected::Other("bytes"),
            Header::Text(_) => Unexpected::Other("string"),
            Header::Array(_) => Unexpected::Seq,
            Header::Map(_) => Unexpected::Map,
            Header::Tag(_) => Unexpected::Other("tag"),
            Header::Break => Unexpected::Other("break"),
        };
        de::Error::invalid_type(found, &what)
    }
}

impl de::Error for DecodeError {
    #[cold]
    fn custom<T: fmt::Display>(why: T) -> Self {
        Self(why.to_string())
    }
}

impl fmt::Display for DecodeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for DecodeError {}

impl From<DecodeError> for std::io::Error {
    fn from(error: DecodeError) -> Self {
        Self::new(std::io::ErrorKind::InvalidData, error)
    }
}
