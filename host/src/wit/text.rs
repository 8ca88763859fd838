//! Strings in the three encodings that a component can ask for, a piece at a time.

use std::str::Utf8Error;

pub use wasmtime::component::__internal::wasmtime_environ::component::StringEncoding;

use super::pace::PIECE;

/// With `latin1+utf16`, this bit of a string's length says that it is the latter.
pub const UTF16_TAG: usize = 1 << 31;

/// How one string is encoded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Utf8,
    Utf16,
    Latin1,
}

impl Encoding {
    /// The bytes in each of the units that a length counts.
    pub fn unit(self) -> usize {
        if self == Self::Utf16 { 2 } else { 1 }
    }

    /// Gives `text` in this encoding, which must have all its characters.
    pub fn encode<'a>(self, text: &'a str, scratch: &'a mut Vec<u8>) -> &'a [u8] {
        scratch.clear();
        match self {
            Self::Utf8 => return text.as_bytes(),
            Self::Utf16 => scratch.extend(text.encode_utf16().flat_map(u16::to_le_bytes)),
            Self::Latin1 => scratch.extend(text.chars().map(|letter| letter as u8)),
        }
        scratch
    }

    /// Gives one of the [`pieces`](Self::pieces) of a string in this encoding as UTF-8.
    pub fn decode<'a>(self, piece: &'a [u8], scratch: &'a mut String) -> wasmtime::Result<&'a str> {
        scratch.clear();
        match self {
            Self::Utf8 => return Ok(str::from_utf8(piece)?),
            Self::Utf16 => {
                let units = piece.as_chunks().0.iter().copied().map(u16::from_le_bytes);
                for letter in char::decode_utf16(units) {
                    scratch.push(letter?);
                }
            }
            Self::Latin1 => scratch.extend(piece.iter().copied().map(char::from)),
        }
        Ok(scratch)
    }

    /// Cuts a string in this encoding between characters.
    pub fn pieces(self, mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
        std::iter::from_fn(move || {
            let continues = |at: usize| match (self, bytes.get(at..)) {
                (Self::Utf8, Some([byte, ..])) => (0x80..0xc0).contains(byte),
                (Self::Utf16, Some([_, high, ..])) => (0xdc..0xe0).contains(high),
                _ => false,
            };
            // No character is longer than 4 bytes, so if none begins there the string is invalid.
            let end = (PIECE..PIECE + 4).step_by(self.unit()).find(|&at| !continues(at));
            let end = end.unwrap_or(PIECE).min(bytes.len());
            bytes.split_off(..end).filter(|piece| !piece.is_empty())
        })
    }
}

pub fn alignment(asked: StringEncoding) -> usize {
    if asked == StringEncoding::Utf8 { 1 } else { 2 }
}

/// The pieces of what should be UTF-8.
pub fn utf8_pieces(bytes: &[u8]) -> impl Iterator<Item = Result<&str, Utf8Error>> {
    Encoding::Utf8.pieces(bytes).map(str::from_utf8)
}
