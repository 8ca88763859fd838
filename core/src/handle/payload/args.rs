//! Argument lists.

use ciborium_ll::Header;
use serde::Serialize;

use super::Payload;
use crate::cbor::{NAMED_ARGUMENTS, encode_header};
use crate::{Result, err};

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
pub struct DynamicArgs {
    payload: Result<Payload>,
    has_named: bool,
}

impl DynamicArgs {
    /// No arguments yet.
    pub fn new() -> Self {
        Ok(Payload::default()).into()
    }

    /// Appends an argument. If it cannot be serialised, the call fails with that error.
    pub fn with(self, value: impl Serialize) -> Self {
        if self.has_named {
            return Err(err!(Mismatch, "an argument without a name cannot follow a named one"))
                .into();
        }
        self.push(value)
    }

    /// Appends an argument that goes to the parameter of this name. Only a script takes those.
    ///
    /// ```
    /// let arguments = isolatch_core::DynamicArgs::new().with("tea").named("quantity", 2);
    /// ```
    pub fn named(mut self, name: &str, value: impl Serialize) -> Self {
        if let (Ok(payload), false) = (&mut self.payload, self.has_named) {
            encode_header(Header::Simple(NAMED_ARGUMENTS), &mut payload.cbor);
        }
        Self { has_named: true, ..self }.push(name).push(value)
    }

    fn push(self, value: impl Serialize) -> Self {
        let payload = self.payload.and_then(|mut payload| payload.push(value).map(|()| payload));
        Self { payload, ..self }
    }
}

#[doc(hidden)]
impl From<Result<Payload>> for DynamicArgs {
    fn from(encoded: Result<Payload>) -> Self {
        Self { payload: encoded, has_named: false }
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
        self.payload
    }
}
