//! A call's arguments, which stay CBOR until they go into the guest.
//!
//! They are laid out twice. The first time writes nothing: it finds what is wrong with them, and
//! how much memory they need, before the guest is asked for any.

use std::sync::Arc;

use isolatch_core::unstable::cbor::{
    Cursor, DecodeError, Walk, decode_reference, too_many_arguments, wrong_argument,
};
use isolatch_core::unstable::{Attachment, Payload};
use isolatch_core::{Result, err};
use wasmtime::bail;

use super::Signature;
use super::items::{Item, Items};
use super::lower::{Lowering, Memory, Place};
use super::pace::{Pace, Stop};
use super::shape::{Field, MAX_FLAT};
use super::text::StringEncoding;
use crate::config::{Limits, show_size};
use crate::limits;

pub struct Arguments {
    pub(super) signature: Arc<Signature>,
    payload: Payload,
    /// The memory that they need, if they have been checked.
    needs: Option<u64>,
}

/// The parameters, laid out.
pub(super) enum Lowered {
    /// In the guest's memory, at this address.
    Memory(usize),
    /// Here, to be passed as core values.
    Flat(Vec<u8>),
}

impl Arguments {
    /// Checks them if that takes one slice, so that a wrong argument costs no instance. Longer ones
    /// are checked within the call, where they can yield and have a deadline.
    pub fn new(signature: &Arc<Signature>, mut payload: Payload, limits: &Limits) -> Result<Self> {
        if payload.size() as u64 > limits.payload {
            return Err(limits::too_large("the arguments", limits));
        }
        let Signature { parameters, result, .. } = &**signature;
        if !result.iter().chain([parameters]).all(|shape| shape.plain) {
            return Err(err!(
                Mismatch,
                "the function takes or gives a resource, and only values can cross"
            ));
        }
        // They are held until the call ends, beside its result.
        payload.cbor.shrink_to(super::pace::PIECE);
        let mut this = Self { signature: signature.clone(), payload, needs: None };
        let checked = this.check(limits, limits.memory, Pace::new(&|| bail!("it takes longer")));
        this.needs = checked.ok().transpose()?;
        Ok(this)
    }

    pub fn size(&self) -> usize {
        self.payload.size()
    }

    /// Whether they are known to be right, and to fit this much memory.
    pub(super) fn are_checked_for(&self, memory: u64) -> bool {
        self.needs.is_some_and(|needs| needs <= memory)
    }

    /// Gives the memory that they need. The outer error is that of a pause.
    pub(super) fn check(
        &self,
        limits: &Limits,
        memory: u64,
        mut pace: Pace<'_>,
    ) -> wasmtime::Result<Result<u64>> {
        let mut counter = Counter { bytes: 0, limit: memory };
        let checked =
            self.check_nesting(limits, &mut pace).and_then(|()| self.lower(&mut counter, pace));
        checked.map_or_else(Stop::into_outcome, |_| Ok(Ok(counter.bytes)))
    }

    fn check_nesting(&self, limits: &Limits, pace: &mut Pace<'_>) -> Result<(), Stop> {
        Walk::new(&self.payload.cbor).try_for_each(|depth| {
            if depth > limits.nesting {
                return Err(Stop::Refused(limits::too_deep("the arguments", limits)));
            }
            pace.steps(1)
        })
    }

    pub(super) fn lower(&self, memory: impl Memory, pace: Pace<'_>) -> Result<Lowered, Stop> {
        let (parameters, cursor) = (&self.signature.parameters, Cursor::new(&self.payload.cbor));
        let mut lowering = Lowering::new(Items { cursor, pace }, memory);
        let start = if parameters.flat > MAX_FLAT {
            Place::Memory(lowering.memory.allocate(parameters.size, parameters.align)?)
        } else {
            lowering.flat.resize(parameters.size, 0);
            Place::Flat(0)
        };
        for (index, Field { name, offset, shape }) in parameters.fields().iter().enumerate() {
            self.begin_argument(&mut lowering.items)
                .and_then(|item| lowering.put(start + *offset, shape, item))
                .map_err(|stop| match stop {
                    Stop::Mismatch(why) | Stop::Malformed(DecodeError(why)) => {
                        Stop::Refused(wrong_argument(index + 1, name, shape, &why))
                    }
                    other => other,
                })?;
        }
        if !lowering.items.cursor.rest().is_empty() {
            return Err(Stop::Refused(too_many_arguments(parameters.fields().len())));
        }
        Ok(match start {
            Place::Memory(address) => Lowered::Memory(address),
            Place::Flat(_) => Lowered::Flat(lowering.flat),
        })
    }

    /// Reads the first item of the next argument. Offsets in errors count from there.
    fn begin_argument<'a>(&'a self, items: &mut Items<'a>) -> Result<Item<'a>, Stop> {
        let mut rest = items.cursor.rest();
        if rest.is_empty() {
            return Err(Stop::Mismatch("it is missing".to_owned()));
        }
        items.cursor = Cursor::new(rest);
        match decode_reference(&mut rest).map(|index| self.payload.attachments.get(index)) {
            Some(Some(Attachment::Bytes(buffer))) => {
                items.cursor = Cursor::new(rest);
                Ok(Item::Bytes(buffer.into()))
            }
            Some(None) => {
                Err(Stop::Mismatch("it refers to an attachment that is not there".to_owned()))
            }
            _ => items.read(),
        }
    }
}

/// A memory that only adds up what is asked of it.
struct Counter {
    bytes: u64,
    limit: u64,
}

impl Memory for &mut Counter {
    const IS_REAL: bool = false;

    fn encoding(&self) -> StringEncoding {
        StringEncoding::Utf8
    }

    fn allocate(&mut self, size: usize, _: usize) -> Result<usize, Stop> {
        self.bytes += size as u64;
        if self.bytes > self.limit {
            let limit = show_size(self.limit);
            return Err(Stop::Refused(err!(
                OutOfMemory,
                "the arguments need more than `limits.memory` of {limit}"
            )));
        }
        Ok(0)
    }

    fn write(&mut self, _: usize, _: &[u8]) {}
}
