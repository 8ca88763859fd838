//! Follows the nesting of CBOR without decoding it.

use ciborium_ll::{Decoder, Header};

/// Passes one header at each step, and gives how deeply that nests: a list that is inside nothing
/// nests 1 deep, and so do the numbers in it.
///
/// It neither recurses nor allocates for what the input claims. Malformed input is followed as far
/// as it goes, and left for a decoder to refuse.
pub struct Walk<'a> {
    rest: &'a [u8],
    /// For each open container, the items that it still expects. `None` expects a break.
    open: Vec<Option<usize>>,
    after_tag: bool,
}

impl<'a> Walk<'a> {
    /// Starts at the first of some items that stand back to back.
    pub fn new(cbor: &'a [u8]) -> Self {
        Self { rest: cbor, open: Vec::new(), after_tag: false }
    }

    /// What has not been passed.
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    /// Whether each item that it has begun has ended.
    pub fn is_between_items(&self) -> bool {
        self.open.is_empty() && !self.after_tag
    }

    fn close_item(&mut self) {
        while let Some(Some(items)) = self.open.last_mut() {
            *items -= 1;
            if *items > 0 {
                break;
            }
            self.open.pop();
        }
    }
}

impl Iterator for Walk<'_> {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let header = Decoder::from(&mut self.rest).pull().ok()?;
        self.after_tag = matches!(header, Header::Tag(_));
        let items = match header {
            Header::Tag(_) => return Some(self.open.len()),
            Header::Array(items) => Some(items),
            Header::Map(pairs) => Some(pairs.map(|pairs| pairs.saturating_mul(2))),
            Header::Bytes(None) | Header::Text(None) => Some(None),
            Header::Bytes(Some(length)) | Header::Text(Some(length)) => {
                self.rest = self.rest.get(length..).unwrap_or_default();
                None
            }
            Header::Break => {
                self.open.pop();
                None
            }
            _ => None,
        };
        let depth = self.open.len() + usize::from(items.is_some());
        match items {
            Some(items) if items != Some(0) => self.open.push(items),
            _ => self.close_item(),
        }
        Some(depth)
    }
}
