//! Turns what a function returns into a call's outcome.
//!
//! Which conversion applies depends on the traits that the value has, so `outcome!` lets method
//! resolution choose: of the implementations below, the one on most references wins.

#![expect(missing_docs, reason = "the module's comment covers them all")]

use std::cell::Cell;
use std::fmt::{Debug, Display};

use isolatch_core::unstable::{Payload, RawError, with_value};
use isolatch_core::{BoxError, Error, ErrorKind, Result};
use serde::Serialize;

#[doc(hidden)]
#[macro_export]
macro_rules! function_outcome {
    ($value:expr) => {{
        #[allow(unused_imports)]
        use $crate::__private::{
            FromBoxed as _, FromDebugValue as _, FromMessage as _, FromOwn as _, FromValue as _,
            Plain as _,
        };
        (&&&&&&$crate::__private::Returned::new($value)).encode()
    }};
}

pub struct Returned<T>(Cell<Option<T>>);

impl<T> Returned<T> {
    pub fn new(value: T) -> Self {
        Self(Cell::new(Some(value)))
    }

    fn take(&self) -> T {
        self.0.take().expect("a value is encoded once")
    }
}

macro_rules! fallible {
    ($name:ident for $receiver:ty where [$($bounds:tt)*] $convert:expr) => {
        pub trait $name {
            fn encode(&self) -> Result<Payload>;
        }

        impl<T: Serialize, E: $($bounds)*> $name for $receiver {
            fn encode(&self) -> Result<Payload> {
                Payload::of(self.take().map_err($convert)?)
            }
        }
    };
}

type Of<T, E> = Returned<Result<T, E>>;

fallible!(FromOwn for &&&&&Of<T, E> where [Into<Error> + Display + 'static] |error: E| {
    with_causes(error.into())
});
fallible!(FromValue for &&&&Of<T, E> where [Serialize + Display] Error::app);
fallible!(FromBoxed for &&&Of<T, E> where [Into<BoxError>] |error: E| {
    with_causes(Error::other(error))
});
fallible!(FromDebugValue for &&Of<T, E> where [Serialize + Debug] |error: E| {
    with_value(Error::new(ErrorKind::App, format!("{error:?}")), &error)
});
fallible!(FromMessage for &Of<T, E> where [Display] |error: E| {
    Error::new(ErrorKind::App, error.to_string())
});

/// It always applies, so that a value which fits no conversion gets one clear error.
pub trait Plain<T> {
    fn encode(&self) -> Result<Payload>
    where
        T: Returnable;
}

impl<T> Plain<T> for Returned<T> {
    fn encode(&self) -> Result<Payload>
    where
        T: Returnable,
    {
        Payload::of(self.take())
    }
}

#[diagnostic::on_unimplemented(
    message = "a `#[function]` cannot return `{Self}`",
    note = "its value needs `serde::Serialize`, and the error of a `Result` needs `Display`"
)]
pub trait Returnable: Serialize {}

#[diagnostic::do_not_recommend]
impl<T: Serialize> Returnable for T {}

/// A chain of sources cannot cross the wall, so their messages join the error's own.
fn with_causes(mut error: Error) -> Error {
    let details = error.details();
    let Some(source) = details.source.take() else { return error };
    for cause in std::iter::successors(source.source(), |cause| cause.source()) {
        let cause = cause.to_string();
        if !details.message.contains(&cause) {
            details.message += &format!(": {cause}");
        }
    }
    error
}
