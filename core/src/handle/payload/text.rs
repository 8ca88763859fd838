//! Long strings that are whole arguments or results.
//!
//! In CBOR a string is a few bytes of header, and then the text as it is. So one allocation serves
//! as the string and as the payload in turn, and what crosses the wall is ordinary CBOR.

use ciborium_ll::Header;

use super::bulk::{from_generic, into_generic, is};
use crate::cbor::{self, Cursor, DecodeError};

/// A shorter string costs little to copy.
pub const LONG: usize = 4096;
/// Room that a decoded string keeps, so that it can be sent on where it lies.
const SPARE: usize = 64;

/// Appends the value to `out` if it is a `String` that is worth moving, and otherwise gives it back.
#[inline]
pub fn encode<T>(value: T, out: &mut Vec<u8>) -> Result<(), T> {
    let text: String = from_generic(value)?;
    cbor::encode_header(Header::Text(Some(text.len())), out);
    if text.len() < LONG.max(out.len()) {
        out.extend_from_slice(text.as_bytes());
    } else {
        let front = std::mem::replace(out, text.into_bytes());
        cbor::prepend(&front, out);
    }
    Ok(())
}

/// Takes the item at `offset` if a `T` is a `String` and the item is one that is worth moving.
/// `cbor` is left with what came after it.
#[inline]
pub fn decode<T>(cbor: &mut Vec<u8>, offset: &mut usize) -> Option<Result<T, String>> {
    if !is::<T, String>() {
        return None;
    }
    let mut cursor = Cursor::new(&cbor[*offset..]);
    let Ok(Header::Text(Some(length @ LONG..))) = cursor.header() else { return None };
    let after = cursor.rest().get(length..).filter(|after| after.len() < length)?.to_vec();
    let start = std::mem::take(offset) + cursor.offset();
    let mut bytes = std::mem::replace(cbor, after);
    bytes.truncate(start + length);
    bytes.drain(..start);
    bytes.shrink_to(length + SPARE);
    Some(String::from_utf8(bytes).map_err(|_| DecodeError::invalid_at(0).0).and_then(into_generic))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handle::payload::{Payload, Reader};

    #[test]
    fn strings_are_encoded_as_serde_would_and_read_in_any_order_of_sizes() {
        let sizes = [0, 30, LONG - 1, LONG, 3 * LONG, 70_000];
        for (first, second) in sizes.iter().flat_map(|&a| sizes.map(|b| (a, b))) {
            let (first, second) = ("é".repeat(first / 2), "x".repeat(second));
            let (mut moved, mut copied) = (Payload::default(), Vec::new());
            for text in [&first, &second] {
                moved.push(7).and_then(|()| moved.push(text.clone())).unwrap();
                cbor::encode(&7, &mut copied)
                    .and_then(|()| cbor::encode(text, &mut copied))
                    .unwrap();
            }
            assert_eq!((&moved.cbor, moved.attachments.len()), (&copied, 0));
            let mut reader = Reader::new(moved);
            for text in [first, second] {
                assert_eq!(reader.result::<u8>().unwrap(), 7);
                assert_eq!(reader.result::<String>().unwrap(), text);
            }
            reader.finish().unwrap();
        }
    }

    #[test]
    fn a_long_string_is_still_checked() {
        let mut payload = Payload::of("x".repeat(LONG)).unwrap();
        *payload.cbor.last_mut().unwrap() = 0xff;
        assert!(
            payload.clone().into_result::<String>().unwrap_err().message().contains("not valid")
        );
        payload.cbor.pop();
        assert!(payload.into_result::<String>().unwrap_err().message().contains("cut short"));
    }
}
