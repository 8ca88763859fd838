//! What `#[interface]` says about a trait, and how two builds find that they agree.

use std::sync::Arc;

use super::method::{Method, Signature};
use super::payload::{Payload, Reader};
use crate::send::BoxFuture;
use crate::text::listing;
use crate::{Error, ErrorKind, Result, err};

/// Implemented by [`#[interface]`](macro@crate::interface) for `dyn Trait`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an interface",
    note = "write `dyn Trait`, for a trait that has `#[interface]`"
)]
pub trait Interface: 'static {
    #[doc(hidden)]
    const METHODS: &'static [Signature];
    #[doc(hidden)]
    const NAME: &'static str = "";
}

/// Implemented by `#[interface]` for `dyn Trait`, for each `T` that implements the trait.
#[diagnostic::on_unimplemented(message = "`{T}` does not implement the interface `{Self}`")]
pub trait Serve<T>: Interface {
    #[doc(hidden)]
    fn dispatch(object: Arc<T>, index: usize, arguments: Reader) -> BoxFuture<Result<Payload>>;
}

/// The interface of a [`Handle`](super::Handle) that has none.
#[derive(Debug)]
pub enum Untyped {}

/// Finds the method that a caller means.
pub(super) fn find(offered: &[Signature], Method { name, expected }: &Method) -> Result<usize> {
    let index = offered.iter().position(|offered| offered.name == *name).ok_or_else(|| {
        let known = listing(offered.iter().map(|offered| &offered.name));
        err!(NotFound, "there is no method `{name}`; the object has {known}")
    })?;
    offered[index].admits(expected.as_ref()).map(|()| index)
}

pub(super) fn check<I: Interface + ?Sized>(offered: &[Signature]) -> Result<()> {
    I::METHODS.iter().try_for_each(|expected| {
        find(offered, &expected.into())
            .map(drop)
            .map_err(|why| Error::new(ErrorKind::Mismatch, why.message()))
    })
}
