//! Reads a call's arguments from text, by the function's signature.
//!
//! A [`Value`] is some text that has no type yet. The [`signature`] gives it one, as far as its text
//! says, and it is [`encode`]d as that. Where the signature does not say, only the guest knows, so
//! the value goes as plain JSON would, with its other [`readings`] in an attachment.

mod encode;
mod key;
mod number;
mod readings;
mod signature;
mod value;

use isolatch::config::Limits;
use isolatch::unstable::cbor::readings::{Argument, MARK};
use isolatch::unstable::{Attachment, Payload};
pub use number::{Decimal, Notation};
pub use signature::{Parameter, Type, is_same_name, parameters};
pub use value::Value;

/// A guest is sent readings of at most this share of its memory, since it may well not need them.
const SHARE_OF_MEMORY: u64 = 8;

/// One call's arguments, while they are put together.
pub struct Arguments<'a> {
    parameters: &'a [Parameter],
    limits: &'a Limits,
    count: usize,
    payload: Payload,
    readings: Vec<u8>,
}

impl<'a> Arguments<'a> {
    pub fn new(parameters: &'a [Parameter], limits: &'a Limits) -> Self {
        Self { parameters, limits, count: 0, payload: Payload::default(), readings: Vec::new() }
    }

    /// Appends a value. One of the wrong type is passed on, for the call to refuse as it would any
    /// caller's. Only what the call could not explain is an error here.
    pub fn push(&mut self, value: Value<'_>) -> Result<(), String> {
        let (index, start) = (self.count, self.payload.cbor.len());
        let parameter = self.parameters.get(index);
        let ty = parameter.map_or(&Type::Unknown, |parameter| &parameter.ty);
        self.count += 1;
        encode::plain(ty, value, &mut self.payload.cbor)?;
        if parameter.is_some()
            && ty.has_unknown()
            && let Some((cbor, kinds)) = encode::with_readings(ty, value, self.room_for_readings())
        {
            let plain_length = self.payload.cbor.len() - start;
            Argument { index, plain_length, kinds, cbor: &cbor }.encode(&mut self.readings);
        }
        Ok(())
    }

    pub fn push_bytes(&mut self, bytes: Vec<u8>) -> isolatch::Result<()> {
        self.count += 1;
        self.payload.push(bytes)
    }

    fn room_for_readings(&self) -> usize {
        let room = self.limits.payload.min(self.limits.memory / SHARE_OF_MEMORY);
        (room as usize).saturating_sub(self.readings.len())
    }

    pub fn finish(self) -> Payload {
        let Self { mut payload, readings, limits, .. } = self;
        if !readings.is_empty() {
            payload.attachments.push(Attachment::Bytes([MARK, &readings].concat()));
            // They must not cost a call that needs none its place within the limit.
            if payload.size() as u64 > limits.payload {
                payload.attachments.pop();
            }
        }
        payload
    }
}
