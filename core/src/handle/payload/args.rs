//! Argument lists.

use serde::Serialize;

use super::Payload;
use crate::Result;

/// The arguments of a call: a tuple of up to twelve serialisable values, or [`DynamicArgs`].
///
/// No arguments are `()`, and one is `(value,)`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a list of arguments",
    label = "expected a tuple of values that implement `Serialize`",
    note = "write one argument as `(value,)`, with the comma, and none as `()`"
)]
pub trait Args: Sealed {
    #[doc(hidden)]
    fn into_payload(self) -> Result<Payload>;
}

pub trait Sealed {}

macro_rules! tuples {
    ($($value:ident: $ty:ident),*) => {
        impl<$($ty),*> Sealed for ($($ty,)*) {}

        impl<$($ty: Serialize),*> Args for ($($ty,)*) {
            #[inline]
            #[allow(unused_mut, reason = "one tuple is empty")]
            fn into_payload(self) -> Result<Payload> {
                let (($($value,)*), mut payload) = (self, Payload::default());
                $(payload.push($value)?;)*
                Ok(payload)
            }
        }

        tuples!(@shorter $($value: $ty),*);
    };
    (@shorter) => {};
    (@shorter $_value:ident: $_ty:ident $(, $value:ident: $ty:ident)*) => {
        tuples!($($value: $ty),*);
    };
}

tuples!(a: A, b: B, c: C, d: D, e: E, f: F, g: G, h: H, i: I, j: J, k: K, l: L);

/// Arguments whose number is known only at run time.
///
/// ```
/// use isolatch_core::DynamicArgs;
///
/// let mixed = DynamicArgs::new().with("width").with(640);
/// let collected: DynamicArgs = [1, 2, 3].into_iter().collect();
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct DynamicArgs(Result<Payload>);

impl DynamicArgs {
    /// No arguments yet.
    pub fn new() -> Self {
        Self(Ok(Payload::default()))
    }

    /// Appends an argument. If it cannot be serialised, the call fails with that error.
    pub fn with(self, value: impl Serialize) -> Self {
        Self(self.0.and_then(|mut payload| payload.push(value).map(|()| payload)))
    }
}

impl From<Result<Payload>> for DynamicArgs {
    fn from(encoded: Result<Payload>) -> Self {
        Self(encoded)
    }
}

impl Default for DynamicArgs {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: Serialize> FromIterator<T> for DynamicArgs {
    fn from_iter<I: IntoIterator<Item = T>>(values: I) -> Self {
        values.into_iter().fold(Self::new(), Self::with)
    }
}

impl Sealed for DynamicArgs {}

impl Args for DynamicArgs {
    fn into_payload(self) -> Result<Payload> {
        self.0
    }
}
