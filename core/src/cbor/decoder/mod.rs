//! Serde's view of CBOR in a slice.
//!
//! It takes what ciborium's decoder takes, and differs in four ways. It needs no scratch space. An
//! integer can stand for a float, since JSON and many languages do not tell `1` from `1.0`. A
//! number that overflows an `f32` is refused. And a tagged value survives serde's buffering.
//!
//! The same decoder chooses among an argument's [`readings`]. A second one would double the code that
//! each of a guest's types compiles to.

mod tagged;

use std::borrow::Cow;

use ciborium_ll::{Header, simple, tag};
use serde::de::value::SeqDeserializer;
use serde::de::{
    DeserializeSeed, Deserializer, EnumAccess, Error as _, MapAccess, SeqAccess, VariantAccess,
    Visitor,
};

pub use self::tagged::Tagged;
use super::cursor::{Cursor, DecodeError, Result};
use super::readings::{self, Wanted};

/// How deeply lists, maps, enums and tags may nest.
const MAX_DEPTH: usize = 256;

pub struct Decoder<'de> {
    pub cursor: Cursor<'de>,
    depth: usize,
    /// The kinds of reading to prefer, if the input has readings.
    preferred: Option<u8>,
}

impl<'de> Decoder<'de> {
    pub fn new(cbor: &'de [u8], preferred: Option<u8>) -> Self {
        Self { cursor: Cursor::new(cbor), depth: 0, preferred }
    }

    #[inline]
    fn choose(&mut self, wanted: Wanted) {
        if let Some(preferred) = self.preferred {
            readings::choose(&mut self.cursor, wanted, preferred);
        }
    }

    /// Passes any tags, which mean nothing to a type that asks for none. Gives the header after
    /// them, and where that begins.
    fn untagged(&mut self, wanted: Wanted) -> Result<(Header, Cursor<'de>)> {
        self.choose(wanted);
        loop {
            let start = self.cursor;
            match self.cursor.header()? {
                Header::Tag(_) => {}
                header => return Ok((header, start)),
            }
        }
    }

    fn integer<N: TryFrom<u128> + TryFrom<i128>>(&mut self) -> Result<N> {
        let (is_negative, magnitude) = self.sign_and_magnitude()?;
        let integer = if !is_negative {
            N::try_from(magnitude).ok()
        } else if N::try_from(-1_i128).is_ok() {
            i128::try_from(magnitude).ok().and_then(|magnitude| N::try_from(!magnitude).ok())
        } else {
            return Err(DecodeError::custom("unexpected negative integer"));
        };
        integer.ok_or_else(|| DecodeError::custom("integer too large"))
    }

    fn sign_and_magnitude(&mut self) -> Result<(bool, u128)> {
        self.choose(Wanted::Integer);
        loop {
            return match self.cursor.header()? {
                Header::Positive(magnitude) => Ok((false, magnitude.into())),
                Header::Negative(magnitude) => Ok((true, magnitude.into())),
                Header::Tag(tag::BIGPOS) => Ok((false, self.cursor.magnitude()?)),
                Header::Tag(tag::BIGNEG) => Ok((true, self.cursor.magnitude()?)),
                Header::Tag(_) => continue,
                header => Err(DecodeError::expected("integer", header)),
            };
        }
    }

    /// Reads a float if one is next, and otherwise nothing.
    fn float(&mut self) -> Result<Option<f64>> {
        self.choose(Wanted::Float);
        let start = self.cursor;
        if let (Header::Float(number), _) = self.untagged(Wanted::Float)? {
            return Ok(Some(number));
        }
        self.cursor = start;
        Ok(None)
    }

    /// Reads a string, or says that it `expected` one.
    fn text(&mut self, expected: &str) -> Result<Cow<'de, str>> {
        let (header, start) = self.untagged(Wanted::Text)?;
        if !matches!(header, Header::Text(_)) {
            return Err(DecodeError::expected(expected, header));
        }
        let text = match self.cursor.contents(header)? {
            Cow::Borrowed(bytes) => str::from_utf8(bytes).ok().map(Cow::Borrowed),
            Cow::Owned(bytes) => String::from_utf8(bytes).ok().map(Cow::Owned),
        };
        text.ok_or_else(|| DecodeError::invalid_at(start.offset()))
    }

    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth == MAX_DEPTH {
            return Err(DecodeError::custom("it is nested too deeply"));
        }
        self.depth += 1;
        let value = read(self);
        self.depth -= 1;
        value
    }

    fn list<V: Visitor<'de>>(&mut self, left: Option<usize>, visitor: V) -> Result<V::Value> {
        self.nested(|decoder| visitor.visit_seq(Entries { decoder, left }))
    }
}

fn visit_text<'de, V: Visitor<'de>>(text: Cow<'de, str>, visitor: V) -> Result<V::Value> {
    match text {
        Cow::Borrowed(text) => visitor.visit_borrowed_str(text),
        Cow::Owned(text) => visitor.visit_string(text),
    }
}

fn visit_bytes<'de, V: Visitor<'de>>(bytes: Cow<'de, [u8]>, visitor: V) -> Result<V::Value> {
    match bytes {
        Cow::Borrowed(bytes) => visitor.visit_borrowed_bytes(bytes),
        Cow::Owned(bytes) => visitor.visit_byte_buf(bytes),
    }
}

macro_rules! forward {
    ($($target:ident: $($method:ident($($ty:ty),*))+;)*) => {$($(
        fn $method<V: Visitor<'de>>(self, $(_: $ty,)* visitor: V) -> Result<V::Value> {
            self.$target(visitor)
        }
    )+)*};
}

type Name = &'static str;

impl<'de> Deserializer<'de> for &mut Decoder<'de> {
    type Error = DecodeError;

    /// A type that has two forms, such as `IpAddr`, is told to expect the one that it was given.
    fn is_human_readable(&self) -> bool {
        self.preferred.is_some_and(|preferred| {
            let mut cursor = self.cursor;
            readings::choose(&mut cursor, Wanted::Any, preferred);
            matches!(cursor.header(), Ok(Header::Text(_)))
        })
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.preferred.is_some() {
            self.choose(if tagged::is_buffer::<V::Value>() { Wanted::Buffer } else { Wanted::Any });
        }
        let start = self.cursor;
        match self.cursor.header()? {
            Header::Positive(number) => visitor.visit_u64(number),
            Header::Negative(magnitude) => match i64::try_from(magnitude) {
                Ok(magnitude) => visitor.visit_i64(!magnitude),
                Err(_) => visitor.visit_i128(!i128::from(magnitude)),
            },
            Header::Float(number) => visitor.visit_f64(number),
            Header::Simple(simple::FALSE) => visitor.visit_bool(false),
            Header::Simple(simple::TRUE) => visitor.visit_bool(true),
            // A buffered unit can become a `None`, but a buffered `None` cannot become a unit.
            Header::Simple(simple::NULL | simple::UNDEFINED) if tagged::is_buffer::<V::Value>() => {
                visitor.visit_unit()
            }
            Header::Simple(simple::NULL | simple::UNDEFINED) => visitor.visit_none(),
            header @ Header::Bytes(_) => visit_bytes(self.cursor.contents(header)?, visitor),
            Header::Text(_) => {
                self.cursor = start;
                self.deserialize_str(visitor)
            }
            Header::Array(left) => self.list(left, visitor),
            Header::Map(left) => {
                self.nested(|decoder| visitor.visit_map(Entries { decoder, left }))
            }
            Header::Tag(tag::BIGPOS) if self.cursor.is_at_magnitude() => {
                visitor.visit_u128(self.cursor.magnitude()?)
            }
            Header::Tag(tag::BIGNEG) if self.cursor.is_at_magnitude() => {
                self.cursor = start;
                self.deserialize_i128(visitor)
            }
            Header::Tag(tag) => self.nested(|decoder| tagged::visit(decoder, Some(tag), visitor)),
            header => Err(DecodeError::not_a_value(header)),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.untagged(Wanted::Bool)?.0 {
            Header::Simple(simple::FALSE) => visitor.visit_bool(false),
            Header::Simple(simple::TRUE) => visitor.visit_bool(true),
            _ => Err(DecodeError::custom("expected bool")),
        }
    }

    fn deserialize_i64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_i64(self.integer()?)
    }

    fn deserialize_i128<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_i128(self.integer()?)
    }

    fn deserialize_u64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_u64(self.integer()?)
    }

    fn deserialize_u128<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_u128(self.integer()?)
    }

    fn deserialize_f32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.float()? {
            Some(number) => {
                super::narrow(number).map_err(DecodeError).and_then(|_| visitor.visit_f64(number))
            }
            None => self.deserialize_any(visitor),
        }
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.float()? {
            Some(number) => visitor.visit_f64(number),
            None => self.deserialize_any(visitor),
        }
    }

    fn deserialize_char<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let letter = self.text("char")?.parse();
        visitor.visit_char(letter.map_err(|_| DecodeError::expected("char", Header::Text(None)))?)
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visit_text(self.text("str")?, visitor)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_string(self.text("string")?.into_owned())
    }

    fn deserialize_identifier<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.untagged(Wanted::Text)? {
            (header @ Header::Bytes(_), _) => visit_bytes(self.cursor.contents(header)?, visitor),
            (_, start) => {
                self.cursor = start;
                visit_text(self.text("str or bytes")?, visitor)
            }
        }
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.untagged(Wanted::Bytes)?.0 {
            header @ Header::Bytes(_) => visit_bytes(self.cursor.contents(header)?, visitor),
            Header::Array(left) => self.list(left, visitor),
            header => Err(DecodeError::expected("bytes", header)),
        }
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.untagged(Wanted::Bytes)?.0 {
            header @ Header::Bytes(_) => {
                visitor.visit_byte_buf(self.cursor.contents(header)?.into_owned())
            }
            Header::Array(left) => self.list(left, visitor),
            header => Err(DecodeError::expected("byte buffer", header)),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.untagged(Wanted::List)?.0 {
            Header::Array(left) => self.list(left, visitor),
            header @ Header::Bytes(_) => {
                let bytes = self.cursor.contents(header)?;
                visitor.visit_seq(SeqDeserializer::new(bytes.iter().copied()))
            }
            header => Err(DecodeError::expected("array", header)),
        }
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.untagged(Wanted::Map)?.0 {
            Header::Map(left) => {
                self.nested(|decoder| visitor.visit_map(Entries { decoder, left }))
            }
            header => Err(DecodeError::expected("map", header)),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let start = self.cursor;
        self.choose(Wanted::Null);
        if let Header::Simple(simple::NULL | simple::UNDEFINED) = self.cursor.header()? {
            return visitor.visit_none();
        }
        self.cursor = start;
        visitor.visit_some(self)
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.untagged(Wanted::Null)?.0 {
            Header::Simple(simple::NULL | simple::UNDEFINED) => visitor.visit_unit(),
            header => Err(DecodeError::expected("unit", header)),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: Name, visitor: V) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: Name,
        _: &'static [Name],
        visitor: V,
    ) -> Result<V::Value> {
        if name == tagged::ENUM {
            self.choose(Wanted::Any);
            let (mut after, mut tag) = (self.cursor, None);
            if let Header::Tag(number) = after.header()? {
                (self.cursor, tag) = (after, Some(number));
            }
            return self.nested(|decoder| tagged::visit(decoder, tag, visitor));
        }
        match self.untagged(Wanted::Enum)? {
            (Header::Map(Some(1)), _) => {}
            (Header::Text(_), start) => self.cursor = start,
            (header, _) => return Err(DecodeError::expected("enum", header)),
        }
        self.nested(|decoder| visitor.visit_enum(decoder))
    }

    forward! {
        deserialize_any: deserialize_ignored_any();
        deserialize_i64: deserialize_i8() deserialize_i16() deserialize_i32();
        deserialize_u64: deserialize_u8() deserialize_u16() deserialize_u32();
        deserialize_unit: deserialize_unit_struct(Name);
        deserialize_seq: deserialize_tuple(usize) deserialize_tuple_struct(Name, usize);
        deserialize_map: deserialize_struct(Name, &'static [Name]);
    }
}

/// The rest of a list or a map.
struct Entries<'a, 'de> {
    decoder: &'a mut Decoder<'de>,
    left: Option<usize>,
}

impl<'de> SeqAccess<'de> for Entries<'_, 'de> {
    type Error = DecodeError;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        let has_more = self.decoder.cursor.has_more(&mut self.left);
        has_more.then(|| seed.deserialize(&mut *self.decoder)).transpose()
    }

    /// An entry takes at least a byte, so a claim to more is not passed on.
    fn size_hint(&self) -> Option<usize> {
        self.left.map(|left| left.min(self.decoder.cursor.rest().len()))
    }
}

impl<'de> MapAccess<'de> for Entries<'_, 'de> {
    type Error = DecodeError;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        self.next_element_seed(seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        seed.deserialize(&mut *self.decoder)
    }

    fn size_hint(&self) -> Option<usize> {
        SeqAccess::size_hint(self)
    }
}

impl<'de> EnumAccess<'de> for &mut Decoder<'de> {
    type Error = DecodeError;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self)> {
        Ok((seed.deserialize(&mut *self)?, self))
    }
}

impl<'de> VariantAccess<'de> for &mut Decoder<'de> {
    type Error = DecodeError;

    fn unit_variant(self) -> Result<()> {
        Ok(())
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        seed.deserialize(self)
    }

    forward! { deserialize_any: tuple_variant(usize) struct_variant(&'static [Name]); }
}
