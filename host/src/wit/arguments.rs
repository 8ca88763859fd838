//! A call's arguments, which stay CBOR until they go into the guest.
//!
//! They are laid out twice. The first time writes nothing: it finds what is wrong with them, and
//! how much memory they need, before the guest is asked for any.

use std::sync::Arc;

use isolatch_core::unstable::Payload;
use isolatch_core::unstable::cbor::{
    Cursor, DecodeError, Walk, too_many_arguments, wrong_argument,
};
use isolatch_core::{Result, err};
use wasmtime::bail;

use super::Signature;
use super::counter::Counter;
use super::flat::{EMPTY_LAYOUT, FlatLayout};
use super::items::{Item, Items};
use super::lower::{Lowering, Memory, Place};
use super::pace::{Pace, Stop};
use super::resources::{Handles, Object, Passed};
use super::shape::{Field, MAX_FLAT, Shape};
use crate::config::Limits;
use crate::limits;

pub struct Arguments {
    pub(super) signature: Arc<Signature>,
    payload: Payload,
    /// The memory that they need, if they have been checked.
    needs: Option<u64>,
    /// The object whose method is called, which comes before them.
    receiver: Option<(u64, Object)>,
    /// The attachments, and then the receiver, once the isolate is known.
    pub(super) passed: Vec<Passed>,
    /// The memory that they may take, and how many handles.
    room: (u64, usize),
}

impl Arguments {
    /// Checks them if that takes one slice, so that a wrong argument costs no instance. Longer ones
    /// are checked within the call, where they can yield and have a deadline. So are resources.
    pub fn new(
        signature: &Arc<Signature>,
        receiver: Option<(u64, Object)>,
        mut payload: Payload,
        limits: &Limits,
    ) -> Result<Box<Self>> {
        if payload.size() as u64 > limits.payload {
            return Err(limits::too_large("the arguments", limits));
        }
        if !signature.can_cross() {
            return Err(err!(
                Mismatch,
                "the function takes or gives a resource of WASI's, and no handle can stand for one"
            ));
        }
        // They are held until the call ends, beside its result.
        payload.cbor.shrink_to(super::pace::PIECE);
        let (signature, passed, room) = (signature.clone(), Vec::new(), (limits.memory, 0));
        let mut this = Box::new(Self { signature, payload, needs: None, receiver, passed, room });
        if !this.signature.takes_resources() {
            let checked = this.check(limits, Pace::new(&|| bail!("it takes longer")));
            this.needs = checked.ok().transpose()?;
        }
        Ok(this)
    }

    pub fn size(&self) -> usize {
        self.payload.size()
    }

    /// Fits them to an isolate with this much memory, and says whether they still need a check.
    pub(super) fn prepare(&mut self, handles: &mut impl Handles, memory: u64) -> bool {
        self.room.0 = memory;
        if self.signature.takes_resources() {
            self.room.1 = handles.room();
            self.passed = Passed::all(&self.payload.attachments, handles);
            let receiver = self.receiver.clone();
            self.passed.extend(receiver.map(|(number, object)| Passed::Receiver(number, object)));
        }
        self.needs.is_none_or(|needs| needs > memory)
    }

    /// Gives the memory that they need. The outer error is that of a pause.
    pub(super) fn check(
        &self,
        limits: &Limits,
        mut pace: Pace<'_>,
    ) -> wasmtime::Result<Result<u64>> {
        let mut counter = Counter::new(self.room.0, &self.passed, self.room.1);
        let (parameters, mut flat) = (&self.signature.parameters, EMPTY_LAYOUT);
        let checked = self.check_nesting(limits, &mut pace);
        let checked = checked.and_then(|()| self.lower(parameters, &mut counter, &mut flat, pace));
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

    /// Lays them out in `memory` if they are many, and otherwise in `flat`. Says which.
    pub(super) fn lower(
        &self,
        parameters: &Shape,
        memory: impl Memory,
        flat: &mut FlatLayout,
        pace: Pace<'_>,
    ) -> Result<Place, Stop> {
        let Payload { cbor, attachments } = &self.payload;
        let mut lowering = Lowering::new(Items::new(Cursor::new(cbor), pace), memory, flat);
        let implicit = usize::from(self.receiver.is_some());
        let start = if parameters.flat > MAX_FLAT {
            Place::Memory(lowering.memory.allocate(parameters.size, parameters.align)?)
        } else {
            Place::Flat(0)
        };
        for (index, Field { name, offset, shape }) in parameters.fields().iter().enumerate() {
            let item = if index < implicit {
                Ok(Item::Handle(attachments.len()))
            } else {
                lowering.items.begin_value(attachments)
            };
            item.and_then(|item| lowering.put(start + *offset, shape, item)).map_err(|stop| {
                match stop {
                    Stop::Mismatch(why) | Stop::Malformed(DecodeError(why)) => {
                        Stop::Refused(wrong_argument(index + 1 - implicit, name, shape, &why))
                    }
                    other => other,
                }
            })?;
        }
        if !lowering.items.cursor.rest().is_empty() {
            return Err(Stop::Refused(too_many_arguments(parameters.fields().len() - implicit)));
        }
        Ok(start)
    }
}
