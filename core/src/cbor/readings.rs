//! Arguments that were given as text, which can be read in more than one way.
//!
//! `7` may be a number or a string, and a signature's text does not say what is inside a struct or
//! behind an alias. So the command sends each argument plainly, and adds an attachment that nothing
//! refers to, with its other readings. A guest looks there only if it cannot decode the plain
//! argument, and then takes of each value the reading that its type asks for. Hosts pass the
//! attachment on, and guests that do not know it ignore it.
//!
//! The attachment is [`MARK`], and then four items for each argument that has readings: its index,
//! the length of its plain CBOR, the [`Reading::bit`]s that occur in it, and its CBOR as a byte
//! string. In that CBOR, any value may be a list of readings under the tag 6. Each is a byte string
//! of CBOR under its kind's tag, and the plain one is first. Built guests rely on all of this.

use ciborium_ll::{Header, simple, tag};

use super::{Cursor, encode_header};

/// What the attachment begins with. It ends in the format's version.
pub const MARK: &[u8] = b"readings1";

const LIST_TAG: u64 = 6;
/// The tags of the kinds of reading, with room for one more.
const FIRST_TAG: u64 = 8;
const LAST_TAG: u64 = 15;

/// A kind of reading. A type that takes any value asks for none, so the kinds are preferred in turn.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    /// One that is never preferred to the first.
    Plain,
    /// The number or truth value that a word stands for.
    Parsed,
    /// The value that a map's key stands for.
    Key,
    /// A number or a truth value, as it was written.
    Text,
    /// A list of 16 numbers, as bytes.
    Uuid,
    /// An `IpAddr` or a `SocketAddr`, as text. Serde writes one compactly, but wants text when it
    /// reads from its buffer. Only the buffer gets this kind and the next.
    Address,
    /// The same for the types of one version of IP, which look like any other list.
    BareAddress,
}

impl Reading {
    /// Its place in a set of kinds.
    pub fn bit(self) -> u8 {
        (1 << self as u8) & !1
    }
}

/// Appends a value that has these readings.
pub fn encode(readings: &[(Reading, Vec<u8>)], out: &mut Vec<u8>) {
    if let [(_, only)] = readings {
        return out.extend_from_slice(only);
    }
    encode_header(Header::Tag(LIST_TAG), out);
    encode_header(Header::Array(Some(readings.len())), out);
    for (kind, cbor) in readings {
        encode_header(Header::Tag(FIRST_TAG + *kind as u64), out);
        encode_header(Header::Bytes(Some(cbor.len())), out);
        out.extend_from_slice(cbor);
    }
}

/// One argument in the attachment.
pub struct Argument<'a> {
    /// Its place among the arguments, from 0.
    pub index: usize,
    /// How much of the payload's CBOR it stands for.
    pub plain_length: usize,
    /// The kinds of reading that occur in it.
    pub kinds: u8,
    /// Its value.
    pub cbor: &'a [u8],
}

impl<'a> Argument<'a> {
    /// Appends it to an attachment.
    pub fn encode(&self, out: &mut Vec<u8>) {
        for number in [self.index, self.plain_length, self.kinds.into()] {
            encode_header(Header::Positive(number as u64), out);
        }
        encode_header(Header::Bytes(Some(self.cbor.len())), out);
        out.extend_from_slice(self.cbor);
    }

    pub(crate) fn find(attachment: &'a [u8], wanted: usize) -> Option<Self> {
        let mut cursor = Cursor::new(attachment.strip_prefix(MARK)?);
        loop {
            let mut next = || number(&mut cursor);
            let (index, plain_length, kinds, length) = (next()?, next()?, next()?, next()?);
            let cbor = cursor.take(length).ok()?;
            if index == wanted {
                return Some(Self { index, plain_length, kinds: kinds as u8, cbor });
            }
        }
    }
}

/// The number in the next header, be that a value, a tag or a length.
#[inline(never)]
fn number(cursor: &mut Cursor<'_>) -> Option<usize> {
    match cursor.header().ok()? {
        Header::Positive(number) | Header::Tag(number) => number.try_into().ok(),
        Header::Bytes(length) | Header::Array(length) => length,
        _ => None,
    }
}

/// What a type asks the decoder for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wanted {
    Any,
    /// Any value, for serde's buffer.
    Buffer,
    Null,
    Bool,
    Integer,
    Float,
    Text,
    Bytes,
    List,
    Map,
    Enum,
}

impl Wanted {
    fn is(self, header: Header) -> bool {
        match header {
            Header::Simple(simple::NULL) => self == Self::Null,
            Header::Simple(_) => self == Self::Bool,
            Header::Positive(_) | Header::Negative(_) | Header::Tag(tag::BIGPOS | tag::BIGNEG) => {
                self == Self::Integer
            }
            Header::Float(_) => self == Self::Float,
            Header::Text(_) => matches!(self, Self::Text | Self::Enum),
            Header::Bytes(_) => self == Self::Bytes,
            Header::Array(_) => self == Self::List,
            Header::Map(_) => matches!(self, Self::Map | Self::Enum),
            Header::Tag(_) | Header::Break => false,
        }
    }
}

/// Moves to the best reading of the next value. What is malformed is left for the decoder to refuse.
#[cold]
#[inline(never)]
pub(super) fn choose(cursor: &mut Cursor<'_>, wanted: Wanted, preferred: u8) -> Option<()> {
    let mut next = *cursor;
    loop {
        match next.header().ok()? {
            Header::Tag(LIST_TAG) => break,
            // These follow the reading that was chosen for the value before.
            Header::Tag(FIRST_TAG..=LAST_TAG) => {
                let length = number(&mut next)?;
                next.take(length).ok()?;
                *cursor = next;
            }
            _ => return None,
        }
    }
    let mut best = None;
    for _ in 0..number(&mut next)? {
        let kind = number(&mut next)? % 8;
        let (length, start) = (number(&mut next)?, next);
        next.take(length).ok()?;
        let is_eligible = match wanted {
            Wanted::Buffer => true,
            _ if kind >= Reading::Address as usize => false,
            Wanted::Any => true,
            _ => wanted.is({ start }.header().ok()?),
        };
        let rank = Some(u8::from(is_eligible) * (1 + (preferred >> kind & 1)));
        if rank > best {
            (best, *cursor) = (rank, start);
        }
    }
    Some(())
}
