//! Between JSON and the values that cross the wall.

mod compact;
mod print;
mod read;

use std::io::{self, Write};

use compact::Compact;
use isolatch::unstable::cbor::{Cursor, Header};
use isolatch::unstable::text::needs_escape;
pub use read::{cause, check, entries, items, push, string};
use serde::de::DeserializeSeed;
use serde::{Deserialize, Deserializer, Serialize};

/// The time to convert an integer to or from decimal grows with the square of its length.
pub const MOST_DIGITS: usize = 500_000;

/// Writes one line of JSON, which is safe to print to a terminal.
pub fn write(out: impl Write, value: &(impl Serialize + ?Sized)) -> io::Result<()> {
    Ok(value.serialize(&mut serde_json::Serializer::with_formatter(out, Harmless))?)
}

/// JSON itself asks only for the control characters below a space to be escaped.
struct Harmless;

impl serde_json::ser::Formatter for Harmless {
    fn write_string_fragment<W>(&mut self, out: &mut W, mut text: &str) -> io::Result<()>
    where
        W: Write + ?Sized,
    {
        while let Some((at, c)) = text.char_indices().find(|&(_, c)| needs_escape(c)) {
            write!(out, "{}\\u{:04x}", &text[..at], u32::from(c))?;
            text = &text[at + c.len_utf8()..];
        }
        out.write_all(text.as_bytes())
    }
}

/// Any result, to be printed as JSON. Until then it stays CBOR, which can be six times smaller.
///
/// Bytes become a list of numbers, and a key that is not a string becomes its own JSON. JSON has no
/// NaN or infinity, so those become strings. A handle becomes `"<handle>"`.
pub struct Json(Vec<u8>);

impl Json {
    /// A whole result that is bytes, which may be wanted as they are.
    pub fn bytes(&self) -> Option<&[u8]> {
        let mut cursor = Cursor::new(&self.0);
        matches!(cursor.header(), Ok(Header::Bytes(_))).then(|| cursor.rest())
    }

    pub fn write_to(&self, mut out: impl Write) -> io::Result<()> {
        print::value(&mut Cursor::new(&self.0), &mut out, print::Place::Outside)
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut cbor = Vec::new();
        Compact(&mut cbor).deserialize(deserializer)?;
        cbor.shrink_to_fit();
        Ok(Self(cbor))
    }
}

#[cfg(test)]
mod tests {
    use ciborium::Value;
    use isolatch::unstable::Payload;

    use super::*;

    fn printed(value: Value) -> String {
        let mut text = Vec::new();
        Payload::of(value).unwrap().into_result::<Json>().unwrap().write_to(&mut text).unwrap();
        String::from_utf8(text).unwrap()
    }

    #[test]
    fn values_that_json_lacks_are_still_printed() {
        let pair = Value::Array(vec![1.into(), "a".into()]);
        let map = vec![
            (7.into(), Value::Bytes(vec![1, 2])),
            (pair, f64::NAN.into()),
            ("\u{9b}".into(), Value::Null),
        ];
        assert_eq!(printed(Value::Map(map)), r#"{"7":[1,2],"[1,a]":"NaN","\u009b":null}"#);
    }

    #[test]
    fn numbers_stay_exact() {
        let text = "[18446744073709551615,-9223372036854775808,1.0,0.1,2.2250738585072011e-308]";
        let exact = "[18446744073709551615,-9223372036854775808,1.0,0.1,2.225073858507201e-308]";
        assert_eq!(printed(parse(text).into_result().unwrap()), exact);
        let wide = Value::Array(vec![u128::MAX.into(), i128::MIN.into()]);
        assert_eq!(printed(wide), format!("[{},{}]", u128::MAX, i128::MIN));
    }

    fn parse(text: &str) -> Payload {
        let mut payload = Payload::default();
        push(text, &mut payload.cbor).unwrap();
        payload
    }

    #[test]
    fn json_becomes_the_bytes_that_its_tree_would() {
        let long = |length| format!("{:?}", vec![[1.5, 0.1]; length]);
        let (short, longer, longest) = (long(23), long(24), long(70_000));
        let text = format!(
            r#"[{{"a":{short},"a":[{longer},{{}}],"\n":null}},{longest},-0,1e2,-7,true,"é",[]]"#
        );
        let tree: Vec<Value> = serde_json::from_str(&text).unwrap();
        assert_eq!(parse(&text).cbor, Payload::of(&tree).unwrap().cbor);
    }

    #[test]
    fn what_is_not_json_adds_nothing() {
        let mut cbor = parse("1").cbor;
        assert!(push("[1, 2", &mut cbor).is_err() && push("1 2", &mut cbor).is_err());
        assert_eq!(cbor, [1]);
    }
}
