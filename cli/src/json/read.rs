//! Reads JSON one level at a time, so that each value's text is there to be read by its type.

use std::borrow::Cow;
use std::fmt;

use serde::de::{DeserializeSeed, Error as _, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::compact::Compact;

/// Gives the value without the space around it, if the text is JSON.
pub fn check(text: &str) -> serde_json::Result<&str> {
    serde_json::from_str(text).map(RawValue::get)
}

/// Appends a value as CBOR, or nothing if the text is not JSON.
pub fn push(text: &str, cbor: &mut Vec<u8>) -> serde_json::Result<()> {
    let (start, mut json) = (cbor.len(), serde_json::Deserializer::from_str(text));
    let read = Compact(cbor).deserialize(&mut json).and_then(|()| json.end());
    read.inspect_err(|_| cbor.truncate(start))
}

/// An error's message without its position.
pub fn cause(error: &serde_json::Error) -> String {
    let mut message = error.to_string();
    message.truncate(message.rfind(" at line ").unwrap_or(message.len()));
    message
}

/// The contents of a string.
pub fn string(json: &str) -> Option<Cow<'_, str>> {
    serde_json::from_str(json).ok().map(|Text(text)| text)
}

/// Passes on the JSON of each of an array's items.
pub fn items<'a>(
    array: &'a str,
    mut each: impl FnMut(&'a str) -> Result<(), String>,
) -> Result<(), String> {
    entries(array, |_, item| each(item))
}

/// Passes on each of an object's keys, with the JSON of its value.
pub fn entries<'a>(
    object: &'a str,
    each: impl FnMut(&str, &'a str) -> Result<(), String>,
) -> Result<(), String> {
    let mut json = serde_json::Deserializer::from_str(object);
    json.deserialize_any(Entries(each)).map_err(|why| cause(&why))
}

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// An array's items have empty keys.
struct Entries<F>(F);

impl<'a, F: FnMut(&str, &'a str) -> Result<(), String>> Visitor<'a> for Entries<F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array or an object")
    }

    fn visit_seq<A: SeqAccess<'a>>(mut self, mut items: A) -> Result<(), A::Error> {
        while let Some(item) = items.next_element::<&RawValue>()? {
            self.0("", item.get()).map_err(A::Error::custom)?;
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut entries: A) -> Result<(), A::Error> {
        while let Some((Text(key), value)) = entries.next_entry::<_, &RawValue>()? {
            self.0(&key, value.get()).map_err(A::Error::custom)?;
        }
        Ok(())
    }
}
