//! Reads an argument's CBOR one item at a time, never holding more than that.

use std::borrow::Cow;

use ciborium_ll::{Header, simple, tag};
use isolatch_core::unstable::Attachment;
use isolatch_core::unstable::cbor::{
    Cursor, DecodeError, REFERENCE_TAG, Walk, decode_reference, read_integer,
};
use isolatch_core::unstable::text::listing;

use super::pace::{PIECE, Pace, Stop};
use super::text::utf8_pieces;
use crate::limits;

/// No name in a component is longer, however it is spelt.
const LONGEST_NAME: usize = 100_000;

/// A value, or the start of one whose entries come next.
pub enum Item<'a> {
    Null,
    Bool(bool),
    Integer(i128),
    Float(f64),
    /// Known to be UTF-8.
    Text(Cow<'a, [u8]>),
    Bytes(Cow<'a, [u8]>),
    /// With its length, if that is stated.
    List(Option<usize>),
    Map(Option<usize>),
    /// With the index of its attachment.
    Handle(usize),
    Tagged,
}

pub struct Items<'a> {
    pub cursor: Cursor<'a>,
    pub pace: Pace<'a>,
}

impl<'a> Items<'a> {
    pub fn new(cursor: Cursor<'a>, pace: Pace<'a>) -> Self {
        Self { cursor, pace }
    }

    /// Reads the first item of a payload's next value. Offsets in errors count from there.
    #[inline]
    pub fn begin_value(&mut self, attachments: &'a [Attachment]) -> Result<Item<'a>, Stop> {
        let mut rest = self.cursor.rest();
        if rest.is_empty() {
            return Err(Stop::Mismatch("it is missing".to_owned()));
        }
        if let Some((integer, rest)) = read_integer(rest) {
            self.cursor = Cursor::new(rest);
            return Ok(Item::Integer(integer));
        }
        self.cursor = Cursor::new(rest);
        match decode_reference(&mut rest).map(|index| attachments.get(index)) {
            Some(Some(Attachment::Bytes(buffer))) => {
                self.cursor = Cursor::new(rest);
                Ok(Item::Bytes(buffer.into()))
            }
            Some(None) => {
                Err(Stop::Mismatch("it refers to an attachment that is not there".to_owned()))
            }
            _ => self.read(),
        }
    }

    pub fn read(&mut self) -> Result<Item<'a>, Stop> {
        let offset = self.cursor.offset();
        Ok(match self.cursor.header()? {
            Header::Positive(number) => Item::Integer(number.into()),
            Header::Negative(magnitude) => Item::Integer(!i128::from(magnitude)),
            Header::Float(number) => Item::Float(number),
            Header::Simple(simple::FALSE) => Item::Bool(false),
            Header::Simple(simple::TRUE) => Item::Bool(true),
            Header::Simple(simple::NULL | simple::UNDEFINED) => Item::Null,
            header @ Header::Bytes(_) => Item::Bytes(self.contents(header)?),
            header @ Header::Text(_) => {
                let text = self.contents(header)?;
                if !self.is_utf8(&text)? {
                    return Err(DecodeError::invalid_at(offset).into());
                }
                Item::Text(text)
            }
            Header::Array(length) => Item::List(length),
            Header::Map(length) => Item::Map(length),
            Header::Tag(sign @ (tag::BIGPOS | tag::BIGNEG)) if self.cursor.is_at_magnitude() => {
                match u64::try_from(self.cursor.magnitude()?).map(i128::from) {
                    Ok(number) => Item::Integer(if sign == tag::BIGNEG { !number } else { number }),
                    Err(_) => Item::Tagged,
                }
            }
            Header::Tag(REFERENCE_TAG) => match self.cursor.header()? {
                Header::Positive(index) => index.try_into().map_or(Item::Tagged, Item::Handle),
                _ => Item::Tagged,
            },
            Header::Tag(_) => Item::Tagged,
            header => return Err(DecodeError::not_a_value(header).into()),
        })
    }

    fn contents(&mut self, header: Header) -> Result<Cow<'a, [u8]>, Stop> {
        let most = self.cursor.rest().len();
        self.cursor.contents_with(header, |joined, part| {
            super::reserve(joined, part.len(), most);
            self.pace.steps(1)?;
            part.chunks(PIECE).try_for_each(|piece| {
                joined.extend_from_slice(piece);
                self.pace.bytes(piece.len())
            })
        })
    }

    pub fn is_utf8(&mut self, bytes: &[u8]) -> Result<bool, Stop> {
        for piece in utf8_pieces(bytes) {
            let Ok(piece) = piece else { return Ok(false) };
            self.pace.bytes(piece.len())?;
        }
        Ok(true)
    }

    /// How many items are in the list that has just begun. A map that states none has two for each entry.
    pub fn count(&mut self, stated: Option<usize>) -> Result<usize, Stop> {
        let rest = self.cursor.rest();
        if let Some(length) = stated {
            return if length <= rest.len() {
                Ok(length)
            } else {
                Err(DecodeError::cut_short().into())
            };
        }
        let (mut walk, mut count) = (Walk::new(rest), 0);
        while !walk.is_between_items() || Cursor::new(walk.rest()).has_more(&mut None) {
            walk.next().ok_or_else(DecodeError::cut_short)?;
            count += usize::from(walk.is_between_items());
            self.pace.steps(1)?;
        }
        Ok(count)
    }

    /// Passes the end of a list or map, all of whose entries have been read.
    pub fn end(&mut self, stated: Option<usize>) -> Result<(), Stop> {
        if stated.is_none() && self.cursor.has_more(&mut None) {
            return Err(DecodeError::invalid_at(self.cursor.offset()).into());
        }
        Ok(())
    }

    /// Finds a name, which may be spelt as in WIT or as in Rust: `max-size`, `max_size` or `MaxSize`.
    pub fn position<'k>(
        &mut self,
        known: impl ExactSizeIterator<Item = &'k String> + Clone,
        name: &Item<'_>,
        what: &str,
    ) -> Result<usize, Stop> {
        fn letters(name: &[u8]) -> impl Iterator<Item = u8> {
            name.iter().filter(|byte| !b"-_".contains(byte)).map(u8::to_ascii_lowercase)
        }
        let Item::Text(name) = name else {
            return Err(self.expected(format_args!("the name of a {what}"), name));
        };
        let name = &name[..name.len().min(LONGEST_NAME + 1)];
        self.pace.steps(known.len() * (1 + name.len() / 16))?;
        let found = known.clone().position(|known| known.as_bytes() == name).or_else(|| {
            let wanted: Vec<_> = (name.len() <= LONGEST_NAME).then(|| letters(name).collect())?;
            known.clone().position(|known| letters(known.as_bytes()).eq(wanted.iter().copied()))
        });
        found.ok_or_else(|| {
            let name = limits::clip(String::from_utf8_lossy(name).into_owned(), limits::MAX_NAME);
            Stop::Mismatch(format!("there is no {what} `{name}`, only {}", listing(known)))
        })
    }

    /// Refuses the item that was read last.
    pub fn expected(&mut self, wanted: std::fmt::Arguments<'_>, found: &Item<'_>) -> Stop {
        let found = match found {
            Item::Null => "null",
            Item::Bool(_) => "a boolean",
            Item::Integer(_) => "an integer",
            Item::Float(_) => "a float",
            Item::Text(_) => "a string",
            Item::Bytes(_) => "bytes",
            Item::List(stated) => match self.count(*stated) {
                Ok(length) => &format!("a list of {length}"),
                Err(stop) => return stop,
            },
            Item::Map(_) => "a map",
            Item::Handle(_) => "a handle",
            Item::Tagged => "a tagged value",
        };
        Stop::Mismatch(format!("expected {wanted}, found {found}"))
    }
}
