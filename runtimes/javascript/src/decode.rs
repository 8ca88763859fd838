//! A payload as JavaScript values.

use ciborium_ll::{Decoder, Header, simple, tag};
use rquickjs::object::Property;
use rquickjs::{Array, IntoJs, Object, Result, TypedArray};

use crate::encode::{ATTACHMENT, MAX_SAFE_INTEGER};
use crate::engine::{Value, ctx, prelude};
use crate::errors;
use crate::opaque::Opaque;
use crate::types::{Attachment, Payload};

/// Among arguments, this simple value says that the rest are pairs of a name and a value.
const NAMED: [u8; 2] = [0xf8, 110];
const BREAK: u8 = 0xff;
/// The host has checked a payload's nesting, but not that of an error's value, nor of tags.
const MAX_DEPTH: usize = 1000;

/// Those in order, and an object of those with names if there are any.
pub fn arguments(payload: Payload) -> Result<(Array<'static>, Option<Value>)> {
    let mut reader = Reader::new(&payload.cbor, payload.attachments)?;
    let positional = Array::new(ctx())?;
    while !reader.rest.is_empty() && !reader.rest.starts_with(&NAMED) {
        positional.set(positional.len(), reader.value(0)?)?;
    }
    let Some(rest) = reader.rest.strip_prefix(&NAMED) else { return Ok((positional, None)) };
    let mut named = Vec::new();
    reader.rest = rest;
    while !reader.rest.is_empty() {
        named.extend([reader.value(0)?, reader.value(0)?]);
    }
    Ok((positional, Some(map(named)?)))
}

/// Its one value, or a list if it has several.
pub fn result(payload: Payload) -> Result<Value> {
    let (values, _) = arguments(payload)?;
    if values.len() > 1 { Ok(values.into_value()) } else { values.get(0) }
}

struct Reader<'a> {
    rest: &'a [u8],
    attached: Vec<Value>,
}

fn malformed() -> rquickjs::Error {
    errors::throw(errors::plain("mismatch", "the values are not well-formed CBOR"))
}

impl<'a> Reader<'a> {
    fn new(rest: &'a [u8], attachments: Option<Vec<Attachment>>) -> Result<Self> {
        let attached = attachments.into_iter().flatten().map(|attachment| match attachment {
            Attachment::Bytes(bytes) => Ok(TypedArray::<u8>::new(ctx(), bytes)?.into_value()),
            Attachment::Handle(it) => prelude("wrapHandle", (Opaque::Handle(it).into_value()?,)),
            Attachment::Object(_) => Err(malformed()),
        });
        Ok(Self { rest, attached: attached.collect::<Result<_>>()? })
    }

    fn header(&mut self) -> Result<Header> {
        Decoder::from(&mut self.rest).pull().map_err(|_| malformed())
    }

    fn take_break(&mut self) -> bool {
        self.rest.strip_prefix(&[BREAK]).map(|rest| self.rest = rest).is_some()
    }

    fn contents(&mut self, length: Option<usize>) -> Result<Vec<u8>> {
        if let Some(length) = length {
            return self.rest.split_off(..length).map(<[u8]>::to_vec).ok_or_else(malformed);
        }
        let mut whole = Vec::new();
        while !self.take_break() {
            let (Header::Bytes(length @ Some(_)) | Header::Text(length @ Some(_))) =
                self.header()?
            else {
                return Err(malformed());
            };
            whole.extend(self.contents(length)?);
        }
        Ok(whole)
    }

    fn items(&mut self, count: Option<usize>, depth: usize) -> Result<Vec<Value>> {
        let mut items = Vec::new();
        while count.map_or_else(|| !self.take_break(), |count| items.len() < count) {
            items.push(self.value(depth + 1)?);
        }
        Ok(items)
    }

    fn value(&mut self, depth: usize) -> Result<Value> {
        let ctx = ctx();
        match self.header()? {
            _ if depth > MAX_DEPTH => Err(malformed()),
            Header::Positive(number) if number <= MAX_SAFE_INTEGER => number_value(number as f64),
            Header::Negative(number) if number < MAX_SAFE_INTEGER => {
                number_value(-1.0 - number as f64)
            }
            Header::Positive(number) => big_integer(false, number.to_be_bytes().into()),
            Header::Negative(number) => big_integer(true, number.to_be_bytes().into()),
            Header::Float(number) => Ok(Value::new_float(ctx, number)),
            Header::Simple(truth @ (simple::FALSE | simple::TRUE)) => {
                (truth == simple::TRUE).into_js(&ctx)
            }
            Header::Simple(simple::NULL | simple::UNDEFINED) => Ok(Value::new_null(ctx)),
            Header::Simple(_) | Header::Break => Err(malformed()),
            Header::Bytes(length) => {
                Ok(TypedArray::<u8>::new(ctx, self.contents(length)?)?.into_value())
            }
            Header::Text(length) => {
                String::from_utf8(self.contents(length)?).map_err(|_| malformed())?.into_js(&ctx)
            }
            Header::Array(count) => self.items(count, depth)?.into_js(&ctx),
            Header::Map(pairs) => map(self.items(pairs.map(|it| it.saturating_mul(2)), depth)?),
            Header::Tag(ATTACHMENT) => {
                let index = self.value(depth + 1)?.as_number().ok_or_else(malformed)?;
                self.attached.get(index as usize).cloned().ok_or_else(malformed)
            }
            Header::Tag(sign @ (tag::BIGPOS | tag::BIGNEG)) => match self.header()? {
                Header::Bytes(length) => big_integer(sign == tag::BIGNEG, self.contents(length)?),
                _ => Err(malformed()),
            },
            Header::Tag(_) => self.value(depth + 1),
        }
    }
}

fn number_value(number: f64) -> Result<Value> {
    Ok(Value::new_number(ctx(), number))
}

fn big_integer(is_negative: bool, digits: Vec<u8>) -> Result<Value> {
    prelude("bigInteger", (is_negative, TypedArray::<u8>::new(ctx(), digits)?))
}

/// From keys and values in turn: an object if each key is a string, and else a `Map`.
fn map(items: Vec<Value>) -> Result<Value> {
    let (pairs, []) = items.as_chunks() else { return Err(malformed()) };
    if !pairs.iter().all(|[key, _]| key.is_string()) {
        return prelude("mapOf", (items,));
    }
    let object = Object::new(ctx())?;
    for [key, value] in pairs {
        // To assign would let the key `__proto__` set the prototype.
        object.prop(
            key.clone(),
            Property::from(value.clone()).writable().enumerable().configurable(),
        )?;
    }
    Ok(object.into_value())
}
