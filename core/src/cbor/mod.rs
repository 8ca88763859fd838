//! The CBOR in a payload.

mod cursor;
mod decoder;
pub mod readings;
mod walk;

use ciborium_ll::{Decoder, Encoder, Header};
pub use cursor::{Cursor, DecodeError};
pub use decoder::Tagged;
use serde::Serialize;
use serde::de::DeserializeOwned;
pub use walk::Walk;

/// The deepest nesting that can be decoded, whatever the limits say.
pub const MAX_NESTING: usize = 250;

/// Marks the integer after it as an index into the attachments. The WIT contract states it too.
pub const REFERENCE_TAG: u64 = 0x6973_6f6c;

/// Among a script's arguments, this simple value says that the rest are pairs of a name and a value.
pub const NAMED_ARGUMENTS: u8 = 110;

pub fn encode(value: &impl Serialize, out: &mut Vec<u8>) -> Result<(), String> {
    ciborium::into_writer(value, out).map_err(|error| match error {
        ciborium::ser::Error::Value(why) => why,
        ciborium::ser::Error::Io(why) => why.to_string(),
    })
}

/// Appends a header.
pub fn encode_header(header: Header, out: &mut Vec<u8>) {
    Encoder::from(out).push(header).expect("writing to a Vec cannot fail");
}

/// Puts `front` before the rest, which may be too large to be given twice the room.
pub fn prepend(front: &[u8], cbor: &mut Vec<u8>) {
    cbor.reserve_exact(front.len());
    cbor.splice(..0, front.iter().copied());
}

/// Decodes one item from the front of `input`.
pub fn decode<T: DeserializeOwned>(input: &mut &[u8]) -> Result<T, String> {
    let mut rest = *input;
    let value = decode_preferring(&mut rest, None)?;
    *input = rest;
    Ok(value)
}

/// The same for an item that has [`readings`], if some kinds of them are `preferred`. After an error,
/// `input` is what the decoder did not reach.
pub fn decode_preferring<T: DeserializeOwned>(
    input: &mut &[u8],
    preferred: Option<u8>,
) -> Result<T, String> {
    let mut decoder = decoder::Decoder::new(input, preferred);
    let value = T::deserialize(&mut decoder).map_err(|DecodeError(why)| why);
    *input = decoder.cursor.rest();
    value
}

/// Rounds a number to an `f32`, unless that would make a finite one infinite.
pub fn narrow(number: f64) -> Result<f32, String> {
    let narrow = number as f32;
    if narrow.is_infinite() && number.is_finite() {
        return Err(format!("{number:e} does not fit `f32`"));
    }
    Ok(narrow)
}

pub fn encode_reference(index: usize, out: &mut Vec<u8>) {
    encode_header(Header::Tag(REFERENCE_TAG), out);
    encode_header(Header::Positive(index as u64), out);
}

/// Reads the index of an attachment, if one is next.
pub fn decode_reference(input: &mut &[u8]) -> Option<usize> {
    const FOUR_BYTE_TAG: u8 = 0xda;
    if input.first() != Some(&FOUR_BYTE_TAG) {
        return None;
    }
    let mut decoder = Decoder::from(input);
    match (decoder.pull().ok()?, decoder.pull().ok()?) {
        (Header::Tag(REFERENCE_TAG), Header::Positive(index)) => index.try_into().ok(),
        _ => None,
    }
}

/// Whether any of some items has more than `limit` levels.
pub fn nests_deeper_than(input: &[u8], limit: usize) -> bool {
    input.len() > limit && Walk::new(input).any(|depth| depth > limit)
}

/// Splits items that stand back to back, as far as they are well formed.
pub fn items(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut walk = Walk::new(input);
    std::iter::from_fn(move || {
        let start = walk.rest();
        while walk.next()? <= MAX_NESTING {
            if walk.is_between_items() {
                return Some(&start[..start.len() - walk.rest().len()]);
            }
        }
        None
    })
}

/// Whether a value that was encoded here has a handle anywhere in a map's key.
pub fn has_reference_in_key(input: &[u8]) -> bool {
    fn search(cursor: &mut Cursor<'_>, in_key: bool) -> Result<bool, DecodeError> {
        let (mut left, is_map) = match cursor.header()? {
            Header::Tag(REFERENCE_TAG) if in_key => return Ok(true),
            Header::Tag(_) => return search(cursor, in_key),
            header @ (Header::Bytes(_) | Header::Text(_)) => {
                return cursor.contents(header).map(|_| false);
            }
            Header::Array(left) => (left, false),
            Header::Map(left) => (left, true),
            _ => return Ok(false),
        };
        while cursor.has_more(&mut left) {
            if is_map && search(cursor, true)? || search(cursor, in_key)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
    search(&mut Cursor::new(input), false).unwrap_or(false)
}

/// Whether each reference in some items is to one of the first `count` attachments.
pub fn refers_within(input: &[u8], count: usize) -> bool {
    let mut walk = Walk::new(input);
    loop {
        let mut rest = walk.rest();
        let is_reference =
            Decoder::from(&mut { rest }).pull().ok() == Some(Header::Tag(REFERENCE_TAG));
        if is_reference && decode_reference(&mut rest).is_none_or(|index| index >= count) {
            return false;
        }
        if walk.next().is_none() {
            return walk.rest().is_empty();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoded(value: impl Serialize) -> Vec<u8> {
        let mut bytes = Vec::new();
        encode(&value, &mut bytes).unwrap();
        bytes
    }

    #[test]
    fn nesting_counts_depth_and_not_breadth() {
        let wide = encoded(vec![vec![("[[[[", 1); 50]; 50]);
        assert!(!nests_deeper_than(&wide, 3));
        assert!(nests_deeper_than(&wide, 2));
    }

    #[test]
    fn nesting_counts_containers_of_unstated_length() {
        let lists = [[0x9f; 9], [0xff; 9]].concat();
        assert!(!nests_deeper_than(&lists, 9));
        assert!(nests_deeper_than(&lists, 8));
    }

    /// Compares the values or messages, and how much was read.
    fn agrees<T: DeserializeOwned + std::fmt::Debug>(input: &[u8]) {
        let (mut ours, mut theirs) = (input, input);
        match (decode::<T>(&mut ours), ciborium::from_reader::<T, _>(&mut theirs)) {
            (Ok(a), Ok(b)) => assert_eq!((format!("{a:?}"), ours), (format!("{b:?}"), theirs)),
            (Err(a), Err(ciborium::de::Error::Semantic(_, b))) => assert_eq!(a, b, "{input:x?}"),
            (Err(_), Err(_)) => {}
            (a, b) => panic!("{input:x?}: {a:?} and {b:?}"),
        }
    }

    #[test]
    fn the_decoder_agrees_with_ciborium() {
        #[derive(Debug, serde::Serialize, serde::Deserialize)]
        enum Case {
            Unit,
            One(Option<i8>),
            Two(char, bool),
            Named { a: (), b: Vec<u16> },
        }
        let samples = [
            encoded([Case::Unit, Case::One(None), Case::One(Some(-3))]),
            encoded(Case::Two('é', true)),
            encoded(Case::Named { a: (), b: vec![1, 300] }),
            encoded((u128::MAX, i128::MIN, i64::MIN, 0.1, "text")),
            encoded(ciborium::tag::Required::<_, 9>(bytes::Bytes::from_static(b"ab"))),
            encoded(i128::MIN / 2),
            encoded(u64::MAX),
            vec![0x9f, 0x01, 0x9f, 0xff, 0xbf, 0x01, 0xf7, 0xff, 0xff],
        ];
        for sample in samples {
            let changes = (0..sample.len()).flat_map(|at| (0..=255).map(move |byte| (at, byte)));
            // Ciborium takes a string in pieces only for some types.
            for (at, byte) in changes.filter(|(_, byte)| ![0x5f, 0x7f].contains(byte)) {
                let mut input = sample.clone();
                input[at] = byte;
                if ciborium::from_reader::<ciborium::Value, _>(&input[..]).is_err() {
                    assert!(decode::<ciborium::Value>(&mut &input[..]).is_err(), "{input:x?}");
                    continue;
                }
                agrees::<ciborium::Value>(&input);
                agrees::<ciborium::tag::Captured<bytes::Bytes>>(&input);
                agrees::<Case>(&input);
                agrees::<Vec<Case>>(&input);
                agrees::<Vec<u8>>(&input);
                agrees::<String>(&input);
                agrees::<(u128, i128, i64)>(&input);
                agrees::<u32>(&input);
                agrees::<i128>(&input);
            }
        }
    }

    #[test]
    fn a_string_may_come_in_pieces() {
        assert_eq!(decode(&mut &b"\x7f\x61a\x60\x62bc\xff"[..]), Ok("abc".to_owned()));
        assert!(decode::<String>(&mut &b"\x7f\x41a\xff"[..]).is_err());
    }

    #[test]
    fn a_claimed_length_is_not_believed() {
        let huge = [0x5b, 0x7f, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff];
        assert!(!nests_deeper_than(&huge, 1));
        assert!(decode::<bytes::Bytes>(&mut &huge[..]).is_err());
    }
}
