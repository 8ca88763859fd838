//! Tagged values, for which serde has no type.
//!
//! Ciborium's convention is an enum whose one case holds the tag and the value. But for `flatten`,
//! `tag` and `untagged`, serde first copies its input to a buffer, which refuses enums. The buffer
//! is given a map of one entry instead, which it will later hand out as an enum. That entry's key
//! is a `Some`, which no data decodes to, so an untagged enum's maps and structs do not match it.

use std::any::type_name;
use std::fmt;
use std::marker::PhantomData;

use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{
    self, DeserializeSeed, EnumAccess, IntoDeserializer, MapAccess, SeqAccess, VariantAccess,
    Visitor,
};
use serde::{Deserialize, Deserializer, forward_to_deserialize_any};

use super::Decoder;
use crate::cbor::cursor::{DecodeError, Result};

pub const ENUM: &str = "@@TAG@@";
const TAGGED: &str = "@@TAGGED@@";
const UNTAGGED: &str = "@@UNTAGGED@@";

/// Whether a `T` is serde's buffer, or another crate's copy of it. The type is private.
pub fn is_buffer<T>() -> bool {
    let path = type_name::<T>().trim_end_matches("<'_>");
    path.starts_with("serde") && path.ends_with("::Content")
}

/// Presents the decoder's next value, whose tag has been read if it has one.
pub fn visit<'de, V: Visitor<'de>>(
    decoder: &mut Decoder<'de>,
    tag: Option<u64>,
    visitor: V,
) -> Result<V::Value> {
    let is_buffered = is_buffer::<V::Value>();
    let name = Name { text: if tag.is_some() { TAGGED } else { UNTAGGED }, is_buffered };
    let entry = Entry { name: Some(name), tag, decoder };
    if is_buffered {
        visitor.visit_map(entry)
    } else {
        visitor.visit_enum(MapAccessDeserializer::new(entry))
    }
}

/// The enum's case and its contents.
struct Entry<'a, 'de> {
    name: Option<Name>,
    tag: Option<u64>,
    decoder: &'a mut Decoder<'de>,
}

impl<'de> MapAccess<'de> for Entry<'_, 'de> {
    type Error = DecodeError;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        self.name.take().map(|name| seed.deserialize(name)).transpose()
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        match self.tag {
            None => seed.deserialize(&mut *self.decoder),
            tag => seed.deserialize(SeqAccessDeserializer::new(Pair {
                tag,
                value: Some(&mut *self.decoder),
            })),
        }
    }
}

struct Name {
    text: &'static str,
    is_buffered: bool,
}

impl<'de> Deserializer<'de> for Name {
    type Error = DecodeError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.is_buffered {
            self.deserialize_option(visitor)
        } else {
            visitor.visit_str(self.text)
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_some(self.text.into_deserializer())
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf unit
        unit_struct newtype_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}

/// The tag, and then the value.
struct Pair<'a, 'de> {
    tag: Option<u64>,
    value: Option<&'a mut Decoder<'de>>,
}

impl<'de> SeqAccess<'de> for Pair<'_, 'de> {
    type Error = DecodeError;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        match self.tag.take() {
            Some(tag) => seed.deserialize(tag.into_deserializer()).map(Some),
            None => self.value.take().map(|value| seed.deserialize(value)).transpose(),
        }
    }
}

/// A tag and its value, read from the decoder or from serde's buffer.
pub struct Tagged<T>(pub u64, pub T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Tagged<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        deserializer.deserialize_enum(ENUM, &[TAGGED], TaggedVisitor(PhantomData))
    }
}

struct TaggedVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for TaggedVisitor<T> {
    type Value = Tagged<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a tagged value")
    }

    fn visit_enum<A: EnumAccess<'de>>(self, case: A) -> std::result::Result<Tagged<T>, A::Error> {
        match case.variant::<Option<String>>()? {
            (Some(name), pair) if name == TAGGED => pair.tuple_variant(2, self),
            _ => Err(de::Error::custom("it has no tag")),
        }
    }

    fn visit_seq<A: SeqAccess<'de>>(self, pair: A) -> std::result::Result<Tagged<T>, A::Error> {
        let (tag, value) = Deserialize::deserialize(SeqAccessDeserializer::new(pair))?;
        Ok(Tagged(tag, value))
    }
}
