//! One function, called for each of many inputs.

mod backlog;
mod inputs;

use std::collections::BTreeMap;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use backlog::BYTES_IN_HAND;
pub use backlog::{Backlog, Counted};
use futures::future::{Join, Ready, join, ready};
use futures::stream::{self, FusedStream, FuturesUnordered};
use futures::{Stream, StreamExt};
pub use inputs::{IteratorOrStream, MapInputs};
use serde::de::DeserializeOwned;

use super::attempts::{with_deadline, with_retries};
use super::{Call, CallLimits, Handle, Payload, RawHandle, call};
use crate::Result;
use crate::error::RawError;
use crate::observe::Observer;
use crate::send::BoxStream;

/// For each slot, how many inputs may be in hand by default, so that one slow call holds up no others.
const IN_HAND_PER_SLOT: usize = 8;
/// How many calls are open by default. With fewer, quick calls would leave the host's threads waiting
/// for the caller's.
const OPEN: usize = 128;

/// The results of calling a function once for each input, as a `Stream`. Each is a `Result`, and an
/// error does not end the stream.
///
/// The calls run side by side, and their results come in the order of the inputs. An input is *in
/// hand* from when it is taken until its result is yielded. The number of those is bounded, and so
/// are their bytes, so the inputs may be endless.
///
/// # Cancel safety
///
/// Dropping it cancels its calls. Dropping the future of `next` loses nothing.
#[must_use = "streams do nothing unless polled"]
pub struct Map<'a, R> {
    running: FuturesUnordered<Running<R>>,
    /// The outcomes that have not been yielded.
    finished: BTreeMap<usize, (Counted, Result<R>)>,
    /// `None` once they have ended.
    inputs: Option<BoxStream<'a, Result<Payload>>>,
    guest: Handle,
    function: String,
    limits: CallLimits,
    /// How many calls can run at once, and how many may be open.
    slots: usize,
    concurrency: usize,
    in_hand: Option<usize>,
    taken: usize,
    yielded: usize,
    argument_bytes: usize,
    backlog: Arc<Backlog>,
}

/// Gives an input's index and size, and its call's result with the size of that.
type Running<R> = Join<Ready<(usize, usize)>, Call<(usize, R)>>;

/// Makes a [`Map`] for a guest that runs `slots` calls at once. More are made ahead, which the guest
/// must start in order, and only while `backlog` has room.
pub fn map<'a, R>(
    guest: &impl RawHandle,
    function: &str,
    inputs: impl MapInputs<Itself: IteratorOrStream<'a, impl Sized>>,
    slots: usize,
    backlog: Arc<Backlog>,
) -> Map<'a, R> {
    Map {
        running: FuturesUnordered::new(),
        finished: BTreeMap::new(),
        inputs: Some(inputs.into_itself().into_payloads()),
        guest: Handle::from_object(guest.object().clone()),
        function: function.to_owned(),
        limits: CallLimits::default(),
        slots,
        concurrency: slots.max(OPEN),
        in_hand: None,
        taken: 0,
        yielded: 0,
        argument_bytes: 0,
        backlog,
    }
}

impl<'a, R: DeserializeOwned> Map<'a, R> {
    /// Sets the most calls that run at once. 0 counts as 1.
    pub fn concurrency(self, calls: usize) -> Self {
        Self { slots: calls.max(1), concurrency: calls.max(1), ..self }
    }

    /// Sets how many inputs may be in hand. By default it is 8 for each call that can run at once.
    /// A `Guest`'s is at least 128, unless the concurrency is set. 0 counts as 1.
    pub fn in_hand(self, inputs: usize) -> Self {
        Self { in_hand: Some(inputs.max(1)), ..self }
    }

    /// Tightens `limits.timeout` for each call.
    pub fn timeout(self, timeout: Duration) -> Self {
        self.tighten(CallLimits { timeout: Some(timeout), ..CallLimits::default() })
    }

    /// Tightens `limits.memory` for each call, in bytes.
    pub fn memory(self, bytes: u64) -> Self {
        self.tighten(CallLimits { memory: Some(bytes), ..CallLimits::default() })
    }

    /// Tightens `limits.fuel` for each call.
    pub fn fuel(self, fuel: u64) -> Self {
        self.tighten(CallLimits { fuel: Some(fuel), ..CallLimits::default() })
    }

    /// Gives each call a [deadline](Call::deadline). No call is then made ahead of its turn, since
    /// its time would run while it waited for the map's others.
    pub fn deadline(self, within: Duration) -> Self {
        let guest = Handle::from_object(with_deadline(self.guest.object(), within));
        Self { guest, concurrency: self.slots, ..self }
    }

    /// Marks each call as idempotent, to be [made again](Call::retry) up to this many times.
    pub fn retry(self, times: u32) -> Self {
        Self { guest: Handle::from_object(with_retries(self.guest.object(), times)), ..self }
    }

    /// Yields each result as soon as it is there, with the index of its input.
    pub fn unordered(mut self) -> impl Stream<Item = (usize, Result<R>)> + Unpin {
        stream::poll_fn(move |cx| self.poll_result(cx, false))
    }

    fn tighten(self, limits: CallLimits) -> Self {
        Self { limits: self.limits.min(limits), ..self }
    }

    fn poll_result(
        &mut self,
        cx: &mut Context<'_>,
        in_order: bool,
    ) -> Poll<Option<(usize, Result<R>)>> {
        self.take_inputs(cx);
        while let Poll::Ready(Some(((index, bytes), outcome))) = self.running.poll_next_unpin(cx) {
            let (size, outcome) = match outcome {
                Ok((size, value)) => (size, Ok(value)),
                Err(mut error) => (error.details().size(), Err(error)),
            };
            self.argument_bytes -= bytes;
            self.finished.insert(index, (self.backlog.add_decoded(size), outcome));
            self.take_inputs(cx);
        }
        let has_ended = self.is_terminated();
        match self.finished.first_entry().filter(|it| !in_order || *it.key() == self.yielded) {
            Some(next) => {
                let (index, (_, outcome)) = next.remove_entry();
                self.yielded += 1;
                Poll::Ready(Some((index, outcome)))
            }
            None if has_ended => Poll::Ready(None),
            None => Poll::Pending,
        }
    }

    /// Makes a call of each input that is there, while there is room for it.
    fn take_inputs(&mut self, cx: &mut Context<'_>) {
        let by_default = self.slots.saturating_mul(IN_HAND_PER_SLOT).max(self.concurrency);
        let in_hand = self.in_hand.unwrap_or(by_default);
        // A call's events would time its wait for its turn as part of it.
        let open = if Observer::is_wanted() { self.slots } else { self.concurrency };
        while self.taken - self.yielded < in_hand
            && self.backlog.has_room()
            && self.running.len() < open
            && (self.running.len() < self.slots || self.argument_bytes < BYTES_IN_HAND)
            && let Some(Poll::Ready(input)) = self.inputs.as_mut().map(|it| it.poll_next_unpin(cx))
        {
            let Some(arguments) = input else { return self.inputs = None };
            let bytes = arguments.as_ref().map_or(0, Payload::size);
            let decode = |result: Payload| Ok((result.size(), result.into_result()?));
            let call = call(&self.guest, self.function.clone(), arguments, decode);
            let mut call = call.tighten(self.limits).in_batch(self.concurrency.min(in_hand));
            call.send();
            self.running.push(join(ready((self.taken, bytes)), call));
            self.argument_bytes += bytes;
            self.taken += 1;
        }
    }
}

// A result is never pinned.
impl<R> Unpin for Map<'_, R> {}

impl<R: DeserializeOwned> Stream for Map<'_, R> {
    type Item = Result<R>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<R>>> {
        self.get_mut().poll_result(cx, true).map(|next| next.map(|(_, outcome)| outcome))
    }
}

impl<R: DeserializeOwned> FusedStream for Map<'_, R> {
    fn is_terminated(&self) -> bool {
        self.inputs.is_none() && self.yielded == self.taken
    }
}

impl<R> fmt::Debug for Map<'_, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Map").field("function", &self.function).finish_non_exhaustive()
    }
}
