//! Carries handles past serde, which can pass nothing but data.
//!
//! While a value is encoded or decoded, the payload's attachments are on the thread. A handle
//! stands in the CBOR as its index among them.

use std::cell::RefCell;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::Attachment;
use crate::Handle;
use crate::cbor::{REFERENCE_TAG, Tagged};

/// A handle's index among the attachments.
pub struct Reference(u64);

impl Serialize for Reference {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        ciborium::tag::Required::<_, REFERENCE_TAG>(self.0).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Reference {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Tagged::deserialize(deserializer)? {
            Tagged(REFERENCE_TAG, index) => Ok(Self(index)),
            _ => Err(de::Error::custom("it has another tag")),
        }
    }
}

const OUTSIDE: &str =
    "a handle can only be an argument or a result, or be exported if it is permanent";

thread_local! {
    static ATTACHMENTS: RefCell<Option<Vec<Attachment>>> = const { RefCell::new(None) };
}

/// Lends `attachments` to the handles that `work` meets.
pub(super) fn with<T>(attachments: &mut Vec<Attachment>, work: impl FnOnce() -> T) -> T {
    let outer = ATTACHMENTS.replace(Some(std::mem::take(attachments)));
    scopeguard::defer!(*attachments = ATTACHMENTS.replace(outer).unwrap_or_default());
    work()
}

/// Hides the attachments from `work`, which is on a value that travels apart from them.
pub(super) fn without<T>(work: impl FnOnce() -> T) -> T {
    let outer = ATTACHMENTS.take();
    scopeguard::defer!(ATTACHMENTS.set(outer));
    work()
}

/// Writes a handle that may be gone as an `Option` is written, but without calling it one. Serde
/// refuses an `Option` as the whole of an internally tagged case.
pub fn optional<S: Serializer>(handle: &Option<Handle>, serializer: S) -> Result<S::Ok, S::Error> {
    match handle {
        Some(handle) => handle.serialize(serializer),
        None => serializer.serialize_none(),
    }
}

pub fn attach(handle: Handle) -> Result<Reference, &'static str> {
    ATTACHMENTS.with_borrow_mut(|attachments| {
        let attachments = attachments.as_mut().ok_or(OUTSIDE)?;
        attachments.push(Attachment::Handle(handle));
        Ok(Reference(attachments.len() as u64 - 1))
    })
}

pub fn resolve(reference: Reference) -> Result<Handle, &'static str> {
    ATTACHMENTS.with_borrow(|attachments| {
        let index = usize::try_from(reference.0).unwrap_or(usize::MAX);
        match attachments.as_ref().ok_or(OUTSIDE)?.get(index) {
            Some(Attachment::Handle(handle)) => Ok(handle.clone()),
            _ => Err("it refers to a handle that is not there"),
        }
    })
}
