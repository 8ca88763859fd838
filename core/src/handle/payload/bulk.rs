//! Picks byte buffers out from among generic values.
//!
//! Serde sees a `Vec<u8>` as a list of numbers, which is several hundred times slower to carry than
//! the buffer itself, and stable Rust cannot specialise. So types are compared instead, which the
//! compiler folds to a constant.

#![expect(unsafe_code, reason = "`Any` cannot downcast a type that may borrow")]

use std::any::TypeId;
use std::mem::{ManuallyDrop, transmute_copy};

use bytes::Bytes;
use ciborium_ll::Header;
use serde::de::DeserializeOwned;
use serde::de::value::{Error, SeqDeserializer};

use crate::cbor;

/// The type of a header that begins text.
const TEXT: u8 = 3 << 5;

/// The value's bytes if it is a buffer, and otherwise the value.
pub fn into_buffer<T>(value: T) -> Result<Vec<u8>, T> {
    if let Some(bytes) = borrowed(&value) {
        return Ok(bytes.to_vec());
    }
    from_generic::<T, Vec<u8>>(value)
        .or_else(|value| from_generic::<T, Bytes>(value).map(Vec::from))
}

/// Gives the buffer to a buffer type whole, and lets any other type deserialise itself from it.
pub fn from_buffer<T: DeserializeOwned>(buffer: Vec<u8>) -> Result<T, String> {
    let buffer = match into_generic::<Vec<u8>, T>(buffer) {
        Ok(value) => return Ok(value),
        Err(buffer) => buffer,
    };
    if is::<T, String>() {
        let text = String::from_utf8(buffer).map_err(|_| "the bytes are not UTF-8")?;
        return into_generic(text);
    }
    if is::<T, Bytes>() {
        return Ok(into_generic(Bytes::from(buffer)).expect("a `T` is `Bytes`"));
    }
    let (mut encoded, mut header) = (buffer, Vec::new());
    cbor::encode_header(Header::Bytes(Some(encoded.len())), &mut header);
    cbor::prepend(&header, &mut encoded);
    cbor::decode(&mut &encoded[..]).or_else(|why| {
        // Some types, JSON's among them, know lists of numbers but not bytes. Others know only text.
        let numbers = encoded[header.len()..].iter().copied();
        T::deserialize(SeqDeserializer::<_, Error>::new(numbers)).or_else(|_| {
            // The two headers differ only in their type.
            encoded[0] |= TEXT;
            cbor::decode(&mut &encoded[..]).map_err(|_| why)
        })
    })
}

/// A buffer type with no lifetime in it, so that having its id means being it.
pub trait Owned: 'static {}
impl Owned for Vec<u8> {}
impl Owned for Bytes {}
impl Owned for String {}

pub fn is<T, U: 'static>() -> bool {
    typeid::of::<T>() == TypeId::of::<U>()
}

pub fn from_generic<T, U: Owned>(value: T) -> Result<U, T> {
    if !is::<T, U>() {
        return Err(value);
    }
    // SAFETY: `T` is `U`, and the original is not dropped.
    Ok(unsafe { transmute_copy(&ManuallyDrop::new(value)) })
}

pub fn into_generic<U: Owned, T>(value: U) -> Result<T, U> {
    if !is::<T, U>() {
        return Err(value);
    }
    // SAFETY: `T` is `U`, and the original is not dropped.
    Ok(unsafe { transmute_copy(&ManuallyDrop::new(value)) })
}

fn borrowed<T>(value: &T) -> Option<&[u8]> {
    fn reborrow<T, U: ?Sized + 'static>(value: &T) -> Option<&U> {
        // SAFETY: `T` is `&U` for a lifetime that outlasts this borrow, which the copy is given.
        // The three `U`s below hold no lifetime of their own.
        is::<T, &U>().then(|| unsafe { transmute_copy::<T, &U>(value) })
    }
    reborrow::<T, [u8]>(value)
        .or_else(|| reborrow::<T, Vec<u8>>(value).map(Vec::as_slice))
        .or_else(|| reborrow::<T, Bytes>(value).map(Bytes::as_ref))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handle::payload::Payload;

    #[test]
    fn each_buffer_type_is_attached_and_not_encoded() {
        let data = vec![200_u8; 1000];
        let shared = Bytes::from(data.clone());
        for payload in [
            Payload::of(data.clone()),
            Payload::of(&data),
            Payload::of(&data[..]),
            Payload::of(&shared),
            Payload::of(shared.clone()),
        ] {
            let payload = payload.unwrap();
            assert!(payload.cbor.len() < 8);
            assert_eq!(payload.into_result::<Vec<u8>>().unwrap(), data);
        }
    }

    #[test]
    fn an_owned_buffer_is_never_copied() {
        let data = vec![1_u8; 1000];
        let address = data.as_ptr();
        let back: Bytes = Payload::of(data).unwrap().into_result().unwrap();
        assert_eq!(back.as_ptr(), address);
    }

    #[test]
    fn bytes_in_a_struct_take_their_own_size() {
        let payload = Payload::of(("name", Bytes::from(vec![200; 1000]))).unwrap();
        assert!(payload.size() < 1016);
    }

    #[test]
    fn other_types_read_a_buffer_too() {
        assert_eq!(from_buffer::<Option<Vec<u8>>>(vec![1, 2]), Ok(Some(vec![1, 2])));
        assert_eq!(from_buffer::<[u8; 2]>(vec![1, 2]), Ok([1, 2]));
        assert!(from_buffer::<bool>(vec![1, 2]).is_err());
    }
}
