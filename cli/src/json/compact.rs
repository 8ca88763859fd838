//! Writes whatever serde reads as CBOR, while it is read. A tree of values would take 32 bytes for
//! each number.
//!
//! Of tags, a handle becomes `"<handle>"`, a long integer stays one, and the rest are left out.

use std::fmt;

use isolatch::unstable::cbor::REFERENCE_TAG;
use isolatch::unstable::cbor::tag::{BIGNEG, BIGPOS};
use serde::de::{
    self, DeserializeSeed, EnumAccess, IgnoredAny, MapAccess, SeqAccess, VariantAccess, Visitor,
};
use serde::{Deserializer, Serialize};

/// The types of header that state a length or a tag, and the bits that say which.
const BYTES: u8 = 2 << 5;
const LIST: u8 = 4 << 5;
const MAP: u8 = 5 << 5;
const TAG: u8 = 6 << 5;
const KIND: u8 = 7 << 5;

/// Appends one value.
pub struct Compact<'a>(pub &'a mut Vec<u8>);

impl Compact<'_> {
    fn put<E: de::Error>(self, value: &(impl Serialize + ?Sized)) -> Result<(), E> {
        ciborium::into_writer(value, self.0).map_err(E::custom)
    }

    /// Writes a list or map, for as long as `entry` finds more. Its length is known only then.
    fn entries<E: de::Error>(
        self,
        kind: u8,
        mut entry: impl FnMut(&mut Vec<u8>) -> Result<bool, E>,
    ) -> Result<(), E> {
        let (start, mut length) = (self.0.len(), 0);
        self.0.push(kind);
        while entry(self.0)? {
            length += 1;
        }
        self.0.splice(start..=start, header(kind, length)?);
        Ok(())
    }
}

/// A header is a number with another type.
fn header<E: de::Error>(kind: u8, length: usize) -> Result<Vec<u8>, E> {
    let mut header = Vec::new();
    Compact(&mut header).put(&length)?;
    header[0] |= kind;
    Ok(header)
}

impl<'de> DeserializeSeed<'de> for Compact<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! as_they_are {
    ($($method:ident: $ty:ty),*) => {$(
        fn $method<E: de::Error>(self, value: $ty) -> Result<(), E> {
            self.put(&value)
        }
    )*};
}

impl<'de> Visitor<'de> for Compact<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    as_they_are!(
        visit_bool: bool, visit_str: &str, visit_f64: f64,
        visit_i64: i64, visit_i128: i128, visit_u64: u64, visit_u128: u128
    );

    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<(), E> {
        self.0.extend(header(BYTES, bytes.len())?);
        self.0.extend_from_slice(bytes);
        Ok(())
    }

    fn visit_none<E: de::Error>(self) -> Result<(), E> {
        self.put(&())
    }

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        self.put(&())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        self.entries(LIST, |out| Ok(items.next_element_seed(Compact(out))?.is_some()))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        self.entries(MAP, |out| match entries.next_key_seed(Compact(out))? {
            Some(()) => entries.next_value_seed(Compact(out)).map(|()| true),
            None => Ok(false),
        })
    }

    /// This is how a tagged value is presented.
    fn visit_enum<A: EnumAccess<'de>>(self, tagged: A) -> Result<(), A::Error> {
        tagged.variant::<IgnoredAny>()?.1.tuple_variant(2, Tagged(self))
    }
}

/// Reads a tag and its value.
struct Tagged<'a>(Compact<'a>);

impl<'de> Visitor<'de> for Tagged<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a tagged value")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut parts: A) -> Result<(), A::Error> {
        let (tag, Compact(out)) = (parts.next_element()?, self.0);
        if tag == Some(REFERENCE_TAG) {
            parts.next_element::<IgnoredAny>()?;
            return Compact(out).put("<handle>");
        }
        let start = out.len();
        parts
            .next_element_seed(Compact(out))?
            .ok_or_else(|| de::Error::custom("a tag has no value"))?;
        if let Some(tag @ (BIGPOS | BIGNEG)) = tag.filter(|_| out[start] & KIND == BYTES) {
            out.splice(start..start, header(TAG, tag as usize)?);
        }
        Ok(())
    }
}
