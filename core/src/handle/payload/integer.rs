//! Integers that are whole arguments or results, which are too common to be worth serde's time.

use super::bulk::{Owned, from_generic, into_generic, is};

const NEGATIVE: u8 = 1 << 5;
/// The first of the four heads after which the number follows, in 1, 2, 4 or 8 bytes.
const FOLLOWS: u8 = 24;
/// The least that an allocator gives.
const FIRST_ROOM: usize = 24;

macro_rules! integers {
    ($($ty:ty),*) => {
        $(impl Owned for $ty {})*

        /// Encodes the value as ciborium would if it is an integer, and otherwise gives it back.
        #[inline]
        pub fn encode<T>(value: T, out: &mut Vec<u8>) -> Result<(), T> {
            $(let value = match from_generic::<T, $ty>(value) {
                Ok(integer) => {
                    write(integer as i128, out);
                    return Ok(());
                }
                Err(value) => value,
            };)*
            Err(value)
        }

        /// Decodes a `T` if that is an integer and one that fits is next. Otherwise it reads nothing.
        #[inline]
        pub fn decode<T>(input: &mut &[u8]) -> Option<T> {
            $(if is::<T, $ty>() {
                let (integer, rest) = read(input)?;
                let value = into_generic(<$ty>::try_from(integer).ok()?).ok();
                *input = rest;
                return value;
            })*
            None
        }
    };
}

integers!(i32, i64, u32, u64, usize);

/// Encodes an integer that CBOR has a plain form for.
#[inline]
pub fn write(integer: i128, out: &mut Vec<u8>) {
    if out.capacity() == 0 {
        *out = Vec::with_capacity(FIRST_ROOM);
    }
    let (major, number) =
        if integer < 0 { (NEGATIVE, !integer as u64) } else { (0, integer as u64) };
    let size = match number {
        ..24 => return out.push(major | number as u8),
        24..0x100 => 0,
        0x100..0x1_0000 => 1,
        0x1_0000..0x1_0000_0000 => 2,
        _ => 3,
    };
    // A copy of a size that is not known would be a call.
    let (end, bytes) = (out.len() + 1 + (1 << size), (number << (64 - (8 << size))).to_be_bytes());
    out.reserve(1 + bytes.len());
    out.push(major | (FOLLOWS + size));
    out.extend_from_slice(&bytes);
    out.truncate(end);
}

/// Decodes such an integer if one is first, and gives what follows it too.
#[inline]
pub fn read(input: &[u8]) -> Option<(i128, &[u8])> {
    let (&head, rest) = input.split_first()?;
    let (number, rest) = match head & !NEGATIVE {
        small @ ..FOLLOWS => (u64::from(small), rest),
        size @ FOLLOWS..28 => {
            let (bytes, rest) = rest.split_at_checked(1 << (size - FOLLOWS))?;
            (bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)), rest)
        }
        _ => return None,
    };
    Some((if head & NEGATIVE == 0 { number.into() } else { !i128::from(number) }, rest))
}

#[cfg(test)]
#[test]
fn it_agrees_with_ciborium_at_every_boundary() {
    let powers = (0..64).map(|bits| 1_i64 << bits).chain([24]);
    for integer in
        powers.flat_map(|power| [power, power.wrapping_sub(1), !power, power.wrapping_neg()])
    {
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        encode(integer, &mut ours).unwrap();
        crate::cbor::encode(&integer, &mut theirs).unwrap();
        assert_eq!(ours, theirs);
        assert_eq!(decode(&mut &ours[..]), Some(integer));
        assert_eq!(decode(&mut &ours[..]), u32::try_from(integer).ok());
        assert_eq!(decode::<i64>(&mut &ours[..ours.len() - 1]), None);
    }
}
