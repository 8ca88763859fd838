//! Values on their way across the sandbox wall.

mod args;
mod bulk;
mod error;
pub(crate) mod integer;
mod reader;
mod text;
pub(crate) mod transit;

use std::any::type_name;

pub use args::{Args, DynamicArgs};
pub use error::with_value;
pub use reader::{Reader, too_many_arguments, wrong_argument};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, ErrorKind, Handle, Result, cbor, err};

/// A call's arguments, or its result.
#[derive(Clone, Debug, Default)]
pub struct Payload {
    /// One CBOR item for each value, back to back.
    pub cbor: Vec<u8>,
    /// What the items refer to by index.
    pub attachments: Vec<Attachment>,
}

/// Something that travels beside a payload's CBOR.
#[derive(Clone, Debug)]
pub enum Attachment {
    /// A buffer, which is moved and not encoded.
    Bytes(Vec<u8>),
    /// A reference to an object.
    Handle(Handle),
}

impl Payload {
    /// A payload of one value.
    #[inline]
    pub fn of<T: Serialize>(value: T) -> Result<Self> {
        let mut payload = Self::default();
        payload.push(value)?;
        Ok(payload)
    }

    /// A payload of a call's arguments.
    #[inline]
    pub fn of_arguments(arguments: impl Args) -> Result<Self> {
        arguments.into_payload()
    }

    /// Appends a value.
    #[inline]
    pub fn push<T: Serialize>(&mut self, value: T) -> Result<()> {
        self.make_room();
        integer::encode(value, &mut self.cbor).or_else(|value| self.push_other(value))
    }

    fn push_other<T: Serialize>(&mut self, value: T) -> Result<()> {
        let Err(value) = text::encode(value, &mut self.cbor) else { return Ok(()) };
        let value = match bulk::into_buffer(value) {
            Ok(buffer) => {
                cbor::encode_reference(self.attachments.len(), &mut self.cbor);
                self.attachments.push(Attachment::Bytes(buffer));
                return Ok(());
            }
            Err(value) => value,
        };
        let (start, attached) = (self.cbor.len(), self.attachments.len());
        let mut encoded =
            transit::with(&mut self.attachments, || cbor::encode(&value, &mut self.cbor));
        if self.attachments.len() > attached && cbor::has_reference_in_key(&self.cbor[start..]) {
            encoded = Err("a handle cannot be a map's key".to_owned());
        }
        encoded.map_err(|why| err!(Mismatch, "cannot serialise `{}`: {why}", type_name::<T>()))
    }

    /// Keeps a small value that follows a long string from doubling the memory that both take.
    #[inline]
    fn make_room(&mut self) {
        let (length, capacity) = (self.cbor.len(), self.cbor.capacity());
        if length >= text::LONG && capacity - length < length / 64 {
            self.cbor.reserve_exact(length / 16);
        }
    }

    /// Puts a value that holds no handle in front of the others.
    pub fn after(mut self, first: impl Serialize) -> Result<Self> {
        let mut front = Vec::new();
        cbor::encode(&first, &mut front).map_err(|why| Error::new(ErrorKind::Mismatch, why))?;
        cbor::prepend(&front, &mut self.cbor);
        Ok(self)
    }

    /// The first value, if it is a `T` that needs no attachment.
    pub fn first<T: DeserializeOwned>(&self) -> Option<T> {
        cbor::decode(&mut cbor::items(&self.cbor).next()?).ok()
    }

    /// The bytes that it holds.
    #[inline]
    pub fn size(&self) -> usize {
        let attached = self.attachments.iter().map(|attachment| match attachment {
            Attachment::Bytes(bytes) => bytes.len() + size_of::<u64>(),
            Attachment::Handle(_) => size_of::<u64>(),
        });
        self.cbor.len() + attached.sum::<usize>()
    }

    /// Whether any value has lists or maps inside one another more than `limit` deep.
    pub fn nests_deeper_than(&self, limit: usize) -> bool {
        cbor::nests_deeper_than(&self.cbor, limit)
    }

    /// Reads it as a function's result.
    #[inline]
    pub fn into_result<T: DeserializeOwned>(self) -> Result<T> {
        Reader::new(self).result()
    }
}
