//! The outcome of a call that serves an import, on its way into the guest.

use std::sync::Arc;

use isolatch_core::unstable::cbor::{Cursor, DecodeError};
use isolatch_core::unstable::{Payload, RawError};
use isolatch_core::{Error, ErrorKind, Result, err};

use super::Signature;
use super::counter::Counter;
use super::flat::FlatLayout;
use super::items::Items;
use super::lower::{Lowering, Memory, Place};
use super::pace::{Pace, Stop};
use super::resources::{Handles, Passed};
use super::shape::Shape;
use crate::config::Limits;
use crate::limits;

pub struct Answer {
    import: Arc<Signature>,
    value: Payload,
    /// The error that the value is of. It ends the call after all, if the value does not fit.
    failure: Option<Error>,
    pub(super) passed: Vec<Passed>,
}

impl Answer {
    /// Gives back an error that cannot become the import's `err`.
    #[inline(always)]
    pub fn new(
        import: Arc<Signature>,
        outcome: Result<Payload>,
        handles: &mut impl Handles,
    ) -> Result<Self> {
        let (value, failure) = match outcome {
            Ok(value) => (value, None),
            Err(mut error) => {
                let result = import.result.as_deref().and_then(Shape::as_result);
                let takes_value = result.map(|result| result.cases[1].1.is_some());
                let is_app = error.kind() == ErrorKind::App;
                let value = match (takes_value.filter(|_| is_app), &error.details().value) {
                    (Some(true), Some(value)) => {
                        Payload { cbor: value.to_vec(), ..Payload::default() }
                    }
                    (Some(false), _) => Payload::of(())?,
                    _ => return Err(error),
                };
                (value, Some(error))
            }
        };
        Ok(Self { passed: Passed::all(&value.attachments, handles), import, value, failure })
    }

    /// Lays it out in `memory` or in `flat`, as `at` says. Every error is a trap.
    #[inline(always)]
    pub(super) fn lower(
        &self,
        shape: &Shape,
        at: Place,
        memory: impl Memory,
        flat: &mut FlatLayout,
        limits: &Limits,
        pause: &dyn Fn() -> wasmtime::Result<()>,
    ) -> wasmtime::Result<()> {
        if self.value.size() as u64 > limits.payload {
            return Err(limits::too_large("the result of an import", limits).into());
        }
        if let Some(failure) = &self.failure {
            let mut counter = Counter::new(limits.memory, &self.passed, 0);
            let fits = self.put(shape, Place::Memory(0), &mut counter, flat, Pace::new(pause));
            fits.map(Ok).or_else(Stop::into_outcome)?.map_err(|_| failure.clone())?;
        }
        self.put(shape, at, memory, flat, Pace::new(pause)).map_err(|stop| match stop {
            Stop::Mismatch(why) | Stop::Malformed(DecodeError(why)) => {
                let name = self.import.name();
                err!(Mismatch, "the result of the import `{name}` should be `{shape}`: {why}")
                    .into()
            }
            Stop::Refused(error) => error.into(),
            Stop::Trap(cause) => cause,
        })
    }

    #[inline(always)]
    fn put(
        &self,
        shape: &Shape,
        at: Place,
        memory: impl Memory,
        flat: &mut FlatLayout,
        pace: Pace<'_>,
    ) -> Result<(), Stop> {
        let items = Items::new(Cursor::new(&self.value.cbor), pace);
        let mut lowering = Lowering::new(items, memory, flat);
        let value = lowering.items.begin_value(&self.value.attachments)?;
        match shape.as_result() {
            Some(result) => lowering.put_chosen(at, result, self.failure.is_some().into(), value),
            None => lowering.put(at, shape, value),
        }
    }
}
