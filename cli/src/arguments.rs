//! Reads a call's arguments from text, by the function's signature.
//!
//! A [`Value`] is some text that has no type yet. The [`signature`] gives it one, as far as its text
//! says, and it is [`encode`]d as that. Where the signature does not say, only the guest knows, so
//! the value goes as plain JSON would, with its other [`readings`] in an attachment.

mod encode;
mod key;
mod number;
mod readings;
mod script;
mod signature;
mod value;

use std::ops::Deref;

use isolatch::config::Limits;
use isolatch::unstable::cbor::readings::{Argument, MARK};
use isolatch::unstable::cbor::{Header, NAMED_ARGUMENTS, encode_header};
use isolatch::unstable::{Attachment, Payload};
use isolatch::{Function, Guest};
pub use number::{Decimal, Notation};
pub use signature::{Parameter, Type, is_same_name};
pub use value::Value;

/// A guest is sent readings of at most this share of its memory, since it may well not need them.
const SHARE_OF_MEMORY: u64 = 8;

/// Those of one function.
#[derive(Default)]
pub struct Parameters {
    list: Vec<Parameter>,
    /// The type of any further arguments, if it is a script's that takes those.
    rest: Option<Type>,
    /// Whether it is a script's that takes names other than its parameters'.
    pub takes_any_name: bool,
}

impl Parameters {
    pub fn of(guest: &Guest, function: &Function) -> Self {
        match guest.language() {
            Some(_) => script::parameters(function.signature(), function.docs()),
            None => Self { list: signature::parameters(function.signature()), ..Self::default() },
        }
    }

    /// Whether one argument makes a whole call.
    pub fn can_take_one(&self) -> bool {
        Parameter::need_only_first(self) || self.is_empty() && self.rest.is_some()
    }
}

impl Deref for Parameters {
    type Target = [Parameter];

    fn deref(&self) -> &[Parameter] {
        &self.list
    }
}

/// One call's arguments, while they are put together.
pub struct Arguments<'a> {
    parameters: &'a Parameters,
    limits: &'a Limits,
    count: usize,
    /// Once a parameter has been left out, the later ones must be named.
    has_gap: bool,
    has_named: bool,
    payload: Payload,
    readings: Vec<u8>,
}

impl<'a> Arguments<'a> {
    pub fn new(parameters: &'a Parameters, limits: &'a Limits) -> Self {
        let (count, has_gap, has_named, payload, readings) = Default::default();
        Self { parameters, limits, count, has_gap, has_named, payload, readings }
    }

    /// Appends the next value in order. One of the wrong type is passed on, for the call to refuse as
    /// it would any caller's. Only what the call could not explain is an error here.
    pub fn push(&mut self, value: Value<'_>) -> Result<(), String> {
        match self.rest() {
            Some(ty) => encode::plain(ty, value, &mut self.payload.cbor),
            None => self.push_to_parameter(value),
        }
    }

    /// The same, where each value is known to be for the next parameter.
    pub fn push_to_parameter(&mut self, value: Value<'_>) -> Result<(), String> {
        let (index, parameter) = (self.count, self.next_parameter());
        let start = self.payload.cbor.len();
        let ty = parameter.map_or(&Type::Unknown, |parameter| &parameter.ty);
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
        if self.rest().is_none() {
            self.next_parameter();
        }
        self.payload.push(bytes)
    }

    /// Leaves the next parameter to its default.
    pub fn skip(&mut self) {
        (self.count, self.has_gap) = (self.count + 1, true);
    }

    /// Appends a value under a name that is no parameter's.
    pub fn push_named(&mut self, name: &str, value: Value<'_>) -> Result<(), String> {
        self.name(name);
        encode::plain(&Type::Any, value, &mut self.payload.cbor)
    }

    /// The type of the next value, if that is one of a script's further arguments.
    fn rest(&self) -> Option<&'a Type> {
        let is_beyond = self.parameters.get(self.count).is_none_or(|next| next.is_named_only);
        self.parameters.rest.as_ref().filter(|_| is_beyond)
    }

    fn next_parameter(&mut self) -> Option<&'a Parameter> {
        self.count += 1;
        let parameter = self.parameters.get(self.count - 1)?;
        if self.has_gap || parameter.is_named_only {
            self.name(&parameter.name);
        }
        Some(parameter)
    }

    fn name(&mut self, name: &str) {
        if !std::mem::replace(&mut self.has_named, true) {
            encode_header(Header::Simple(NAMED_ARGUMENTS), &mut self.payload.cbor);
        }
        value::write_text(name, &mut self.payload.cbor);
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
