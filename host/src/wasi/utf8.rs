//! Finds the places between characters in bytes that may not be valid UTF-8.

use std::collections::VecDeque;

/// The most bytes that follow a character's first.
const MAX_CONTINUATION: usize = 3;

fn is_continuation(byte: u8) -> bool {
    byte.leading_ones() == 1
}

/// The length of the character that starts with this byte, or 1 if none does.
pub fn width(byte: u8) -> usize {
    match byte {
        0xc2..=0xf4 => byte.leading_ones() as usize,
        _ => 1,
    }
}

/// Splits off a last character that lacks its last bytes.
pub fn split_unfinished(bytes: &[u8]) -> (&[u8], &[u8]) {
    let mut last_few = bytes.len().saturating_sub(MAX_CONTINUATION)..bytes.len();
    let start = last_few.rfind(|&index| !is_continuation(bytes[index]));
    let unfinished = start.filter(|&start| start + width(bytes[start]) > bytes.len());
    bytes.split_at(unfinished.unwrap_or(bytes.len()))
}

/// The first characters that fit in `most` bytes.
pub fn prefix(bytes: &[u8], most: usize) -> &[u8] {
    if most < bytes.len() { split_unfinished(&bytes[..most]).0 } else { bytes }
}

/// The last characters that fit in `most` bytes.
pub fn suffix(bytes: &[u8], most: usize) -> &[u8] {
    &bytes[start_of_suffix(bytes.len(), most, |index| bytes[index])..]
}

/// Appends to the last characters of a stream, of which as many are kept as fit in `most` bytes.
pub fn extend_suffix(kept: &mut VecDeque<u8>, bytes: &[u8], most: usize) {
    if bytes.len() > most {
        kept.clear();
    }
    kept.extend(suffix(bytes, most));
    kept.drain(..start_of_suffix(kept.len(), most, |index| kept[index]));
}

/// Where [`suffix`] starts, for bytes that are not in one slice.
fn start_of_suffix(length: usize, most: usize, byte: impl Fn(usize) -> u8) -> usize {
    if length <= most {
        return 0;
    }
    let cut = length - most;
    let rest = (cut..length).take(MAX_CONTINUATION);
    cut + rest.take_while(|&index| is_continuation(byte(index))).count()
}
