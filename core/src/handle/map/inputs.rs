//! Lets one parameter take an iterator or a stream.
//!
//! The two need a marker type to tell them apart. As a parameter of `map`, that would have to be
//! spelt beside the result's type, in `map::<R, _>`. A bound on an associated type can leave it
//! unnamed, which is what [`MapInputs`] is for.

use futures::{Stream, StreamExt, stream};

use crate::handle::{Args, Payload};
use crate::send::BoxStream;
use crate::{MaybeSend, Result};

/// The inputs of a [`Map`](super::Map): an iterator or a stream, with one call's [`Args`] in each item.
pub trait MapInputs {
    #[doc(hidden)]
    type Itself;

    #[doc(hidden)]
    fn into_itself(self) -> Self::Itself;
}

impl<T> MapInputs for T {
    type Itself = T;

    fn into_itself(self) -> T {
        self
    }
}

/// Implemented for both kinds of [`MapInputs`]. The compiler infers `How`, which tells them apart.
#[doc(hidden)]
#[diagnostic::on_unimplemented(
    message = "`{Self}` is neither an iterator nor a stream of arguments",
    note = "each item is a tuple, so write one argument as `(value,)`"
)]
pub trait IteratorOrStream<'a, How> {
    #[doc(hidden)]
    fn into_payloads(self) -> BoxStream<'a, Result<Payload>>;
}

pub enum AsIterator {}
pub enum AsStream {}

impl<'a, I: IntoIterator<Item: Args, IntoIter: MaybeSend + 'a>> IteratorOrStream<'a, AsIterator>
    for I
{
    fn into_payloads(self) -> BoxStream<'a, Result<Payload>> {
        stream::iter(self).into_payloads()
    }
}

impl<'a, S: Stream<Item: Args> + MaybeSend + 'a> IteratorOrStream<'a, AsStream> for S {
    fn into_payloads(self) -> BoxStream<'a, Result<Payload>> {
        Box::pin(self.map(|arguments| arguments.into_payload()))
    }
}
