//! Takes a payload's values out in order.

use std::any::type_name;
use std::fmt::Display;

use serde::de::DeserializeOwned;

use super::{Attachment, Payload, bulk, integer, text, transit};
use crate::cbor::readings::Argument;
use crate::{Error, Result, cbor, err};

/// The failed attempt at an argument that left the fewest bytes unread.
struct Furthest {
    why: String,
    left: usize,
}

impl Furthest {
    /// Attempts that end within so many bytes of each other have failed on the same value.
    const NEARBY: usize = 32;

    fn note(&mut self, why: String, left: usize) {
        if left + Self::NEARBY < self.left {
            *self = Self { why, left };
        }
    }
}

/// A payload, and how much of it has been read.
pub struct Reader {
    payload: Payload,
    offset: usize,
    taken: usize,
}

impl Reader {
    /// Starts at the first value.
    #[inline]
    pub fn new(payload: Payload) -> Self {
        Self { payload, offset: 0, taken: 0 }
    }

    #[inline]
    fn is_empty(&self) -> bool {
        self.offset == self.payload.cbor.len()
    }

    /// Reads the next argument, whose parameter is declared as `name: ty`.
    #[inline]
    pub fn argument<T: DeserializeOwned>(&mut self, name: &str, ty: impl Display) -> Result<T> {
        self.integer().map_or_else(|| self.other_argument(name, ty), Ok)
    }

    fn other_argument<T: DeserializeOwned>(&mut self, name: &str, ty: impl Display) -> Result<T> {
        let position = self.taken + 1;
        let read = if self.is_empty() { Err("it is missing".to_owned()) } else { self.read() };
        read.or_else(|why| self.read_again(position - 1, why))
            .map_err(|why| wrong_argument(position, name, &ty, &why))
    }

    /// Tries an argument's other [readings](cbor::readings). If none fits, it gives the error of the
    /// attempt that got furthest, or else `why`.
    // A `dyn` closure would be less code, but each entry of a table costs every instance memory.
    #[cold]
    fn read_again<T: DeserializeOwned>(&mut self, index: usize, why: String) -> Result<T, String> {
        let Some(Argument { plain_length, kinds, cbor, .. }) = self.readings(index) else {
            return Err(why);
        };
        let mut furthest = Furthest { why, left: usize::MAX };
        for preferred in (0..=kinds).filter(|preferred| preferred & !kinds == 0) {
            let mut rest = cbor;
            match cbor::decode_preferring(&mut rest, Some(preferred)) {
                Ok(value) => {
                    (self.offset, self.taken) = (self.offset + plain_length, index + 1);
                    return Ok(value);
                }
                Err(why) => furthest.note(why, rest.len()),
            }
        }
        Err(furthest.why)
    }

    fn readings(&self, index: usize) -> Option<Argument<'_>> {
        let (Attachment::Bytes(last), others) = self.payload.attachments.split_last()? else {
            return None;
        };
        // A buffer that is an argument is data, whatever it holds. One that has been read is empty.
        let (rest, mut reference) = (&self.payload.cbor[self.offset..], Vec::new());
        cbor::encode_reference(others.len(), &mut reference);
        let argument = Argument::find(last, index)?;
        let is_data = rest.windows(reference.len()).any(|bytes| bytes == reference);
        (!is_data && self.taken == index && argument.plain_length <= rest.len()).then_some(argument)
    }

    /// Reads the next value as a result.
    #[inline]
    pub fn result<T: DeserializeOwned>(&mut self) -> Result<T> {
        self.integer()
            .map_or_else(|| self.read(), Ok)
            .map_err(|why| err!(Mismatch, "the result is not a `{}`: {why}", type_name::<T>()))
    }

    /// Checks that no argument is left over, and lets go of the handles that none has kept.
    #[inline]
    pub fn finish(self) -> Result<()> {
        if self.is_empty() { Ok(()) } else { Err(too_many_arguments(self.taken)) }
    }

    /// The values that have not been read.
    pub fn rest(mut self) -> Payload {
        self.payload.cbor.drain(..self.offset);
        // Queues count a payload by its length, so it must not keep the room of what was read.
        self.payload.cbor.shrink_to(2 * self.payload.cbor.len());
        self.payload
    }

    /// Takes the next value if it is an attached buffer.
    pub fn buffer(&mut self) -> Option<Vec<u8>> {
        let mut rest = &self.payload.cbor[self.offset..];
        let index = cbor::decode_reference(&mut rest)?;
        let Attachment::Bytes(buffer) = self.payload.attachments.get_mut(index)? else {
            return None;
        };
        self.offset = self.payload.cbor.len() - rest.len();
        self.taken += 1;
        Some(std::mem::take(buffer))
    }

    /// Takes the next value, if a `T` is an integer and that is one.
    #[inline]
    fn integer<T>(&mut self) -> Option<T> {
        let mut rest = &self.payload.cbor[self.offset..];
        let integer = integer::decode(&mut rest)?;
        (self.offset, self.taken) = (self.payload.cbor.len() - rest.len(), self.taken + 1);
        Some(integer)
    }

    pub(crate) fn read<T: DeserializeOwned>(&mut self) -> Result<T, String> {
        if let Some(text) = text::decode(&mut self.payload.cbor, &mut self.offset) {
            self.taken += 1;
            return text;
        }
        if let Some(buffer) = self.buffer() {
            return bulk::from_buffer(buffer);
        }
        let Payload { cbor, attachments } = &mut self.payload;
        let mut rest = &cbor[self.offset..];
        if cbor::decode_reference(&mut { rest }).is_some_and(|index| index >= attachments.len()) {
            return Err("it refers to an attachment that is not there".to_owned());
        }
        let value = transit::with(attachments, || cbor::decode(&mut rest))?;
        self.offset = cbor.len() - rest.len();
        self.taken += 1;
        Ok(value)
    }
}

/// Says that a function was given more than the `count` arguments that it takes.
#[cold]
pub fn too_many_arguments(count: usize) -> Error {
    err!(Mismatch, "too many arguments: the function takes {count}")
}

/// Says why an argument is of no use. The first has the `position` 1.
#[cold]
pub fn wrong_argument(position: usize, name: &str, ty: &dyn Display, why: &str) -> Error {
    err!(Mismatch, "argument {position} (`{name}`) should be `{ty}`: {why}")
}
