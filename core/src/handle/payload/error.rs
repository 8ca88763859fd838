//! The value that an error can carry, which travels apart from any payload.

use std::fmt;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::transit;
use crate::{Error, ErrorKind, cbor};

impl Error {
    /// An [`App`](ErrorKind::App) error whose [`value`](Self::value) can be recovered.
    ///
    /// A value that holds a handle, or that cannot be serialised, is left out. The message then
    /// ends with the reason.
    pub fn app(value: impl Serialize + fmt::Display) -> Self {
        with_value(Self::new(ErrorKind::App, value.to_string()), &value)
    }

    /// The function's own error, if it was serialisable and is a `T`.
    pub fn value<T: DeserializeOwned>(&self) -> Option<T> {
        let mut value = self.0.value.as_deref()?;
        transit::without(|| cbor::decode(&mut value)).ok()
    }
}

/// Gives an error the value that [`Error::value`] recovers.
pub fn with_value(mut error: Error, value: &impl Serialize) -> Error {
    let mut bytes = Vec::new();
    match transit::without(|| cbor::encode(value, &mut bytes)) {
        Ok(()) => error.0.value = Some(bytes.into()),
        Err(why) => error.0.message += &format!(" (the error's value is left out: {why})"),
    }
    error
}
