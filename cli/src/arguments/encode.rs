//! Writes a value as CBOR of the type that a signature asks for.

use isolatch::unstable::cbor::readings::{self, Reading};
use isolatch::unstable::cbor::{Header, encode_header};
use isolatch::unstable::text::cut;

use super::number::{self, Flaw};
use super::readings::{Readings, bytes};
use super::signature::{Parameter, Type};
use super::value::{
    NULL, Value, write_float, write_integer, write_long_integer, write_text, write_truth,
};

/// As deep as JSON is read.
const MAX_DEPTH: usize = 128;
/// A longer list of bytes is not worth many times its size, to say that each could be a string.
const MOST_BYTES_WITH_READINGS: usize = 256;

pub fn plain(ty: &Type, value: Value<'_>, out: &mut Vec<u8>) -> Result<(), String> {
    Encoder { room: None, depth: 0, kinds: 0 }.value(ty, value, out)
}

/// The value with its readings, and their kinds. Gives `None` if that takes more than `room` bytes.
///
/// Even a value that has only one is worth sending, since it may be the text form of an `IpAddr`.
pub fn with_readings(ty: &Type, value: Value<'_>, room: usize) -> Option<(Vec<u8>, u8)> {
    let mut encoder = Encoder { room: Some(room), depth: 0, kinds: 0 };
    let mut cbor = Vec::new();
    encoder.value(ty, value, &mut cbor).ok()?;
    (cbor.len() <= room).then_some((cbor, encoder.kinds))
}

struct Encoder {
    /// How many more bytes of readings may be written, if they are wanted.
    room: Option<usize>,
    depth: usize,
    kinds: u8,
}

impl Encoder {
    fn value(&mut self, ty: &Type, value: Value<'_>, out: &mut Vec<u8>) -> Result<(), String> {
        match ty {
            // `None` is printed as the key `null` too, but plain JSON makes it a string.
            Type::Option(_) if matches!((value, ty.present()), (Value::Key(_), Type::Text)) => {
                write_text(value.written(), out);
            }
            Type::Option(_) | Type::Unit if value.is_null() => out.push(NULL),
            Type::Option(inner) => self.value(inner, value, out)?,
            Type::Unknown if self.room.is_some() => self.readings(value, out)?,
            Type::Unknown => value.write_untyped(out)?,
            Type::Any | Type::LongInteger if write_long_integer(value, out) => {}
            Type::Any if value.json().is_some() && value.is_list() => {
                self.list(value, |_| ty, out)?
            }
            Type::Any if value.json().is_some() && value.is_map() => {
                self.map(value, &Type::Text, |_| ty, out)?
            }
            Type::Any if matches!(value, Value::Cell(..)) => any_cell(value, out)?,
            Type::Any => value.write_untyped(out)?,
            Type::Text if let Some(text) = value.text() => write_text(&text, out),
            Type::Bool => match value.truth() {
                Some(truth) => write_truth(truth, out),
                None => refuse(value, "should be `true` or `false`", out)?,
            },
            Type::Integer | Type::LongInteger => match value.integer() {
                Ok(integer) => write_integer(integer, out),
                Err(flaw) => refuse(value, explain(flaw), out)?,
            },
            Type::Float => match value.float() {
                // An integer is rounded only once if it stays one.
                Ok(number) if number.is_finite() && value.json().is_some() => {
                    value.write_untyped(out)?;
                }
                Ok(number) => write_float(number, out),
                Err(flaw) => refuse(value, explain(flaw), out)?,
            },
            Type::List(item) if value.is_list() => self.list(value, |_| item, out)?,
            Type::Tuple(items) if value.is_list() => {
                self.list(value, |index| items.get(index).unwrap_or(&Type::Unknown), out)?;
            }
            Type::Map(key, item) if value.is_map() => self.map(value, key, |_| item, out)?,
            Type::Record(all) | Type::Variant(all) if value.is_map() => {
                let named = |name: &str| Parameter::position(all, name).map(|at| &all[at].ty);
                self.map(value, &Type::Text, |name| named(name).unwrap_or(&Type::Unknown), out)?;
            }
            Type::Variant(cases)
                if let Value::Cell(name, ..) = value
                    && let Some(at) = Parameter::position(cases, name) =>
            {
                write_text(&cases[at].name, out);
            }
            _ if matches!(value, Value::Cell("", ..)) => return Err("it is empty".to_owned()),
            _ => value.write_untyped(out)?,
        }
        Ok(())
    }

    fn list<'t>(
        &mut self,
        list: Value<'_>,
        type_of: impl Fn(usize) -> &'t Type,
        out: &mut Vec<u8>,
    ) -> Result<(), String> {
        self.nested(Header::Array, out, |this, count, out| {
            list.items(&mut |item| {
                *count += 1;
                this.value(type_of(*count - 1), item, out)
            })
        })
    }

    fn map<'t>(
        &mut self,
        map: Value<'_>,
        key_type: &Type,
        type_of: impl Fn(&str) -> &'t Type,
        out: &mut Vec<u8>,
    ) -> Result<(), String> {
        self.nested(Header::Map, out, |this, count, out| {
            map.entries(&mut |key, item| {
                *count += 1;
                this.value(key_type, key, out)?;
                this.value(type_of(key.written()), item, out)
            })
        })
    }

    /// Writes a list or a map, whose length is known only once `fill` has counted it.
    fn nested(
        &mut self,
        header: fn(Option<usize>) -> Header,
        out: &mut Vec<u8>,
        fill: impl FnOnce(&mut Self, &mut usize, &mut Vec<u8>) -> Result<(), String>,
    ) -> Result<(), String> {
        if self.depth == MAX_DEPTH {
            return Err("it is nested too deeply".to_owned());
        }
        let (start, mut count, mut front) = (out.len(), 0, Vec::new());
        self.depth += 1;
        let filled = fill(self, &mut count, out);
        self.depth -= 1;
        encode_header(header(Some(count)), &mut front);
        out.splice(start..start, front);
        filled
    }

    fn readings(&mut self, value: Value<'_>, out: &mut Vec<u8>) -> Result<(), String> {
        let (mut all, room) = (Readings::default(), self.room);
        let (is_key, is_list) = (matches!(value, Value::Key(_)), value.is_list());
        let (is_nested, mut plain) = (is_list || value.is_map(), Vec::new());
        if is_key || !is_nested {
            value.write_untyped(&mut plain)?;
            all.0.push((Reading::Plain, plain));
        }
        if is_nested {
            let (bytes, mut cbor) = (is_list.then(|| bytes(value)).flatten(), Vec::new());
            match &bytes {
                Some(bytes) if bytes.len() > MOST_BYTES_WITH_READINGS => {
                    self.list(value, |_| &Type::Integer, &mut cbor)?;
                }
                _ if is_list => self.list(value, |_| &Type::Unknown, &mut cbor)?,
                _ => self.map(value, &Type::Unknown, |_| &Type::Unknown, &mut cbor)?,
            }
            all.0.push((if is_key { Reading::Key } else { Reading::Plain }, cbor));
            bytes.inspect(|bytes| all.add_bytes(bytes));
            all.add_address(value);
        }
        all.add_scalars(value);

        let start = out.len();
        readings::encode(&all.0, out);
        self.kinds |= all.0.iter().fold(0, |kinds, (kind, _)| kinds | kind.bit());
        self.room = room.and_then(|room| room.checked_sub(out.len() - start));
        self.room.map(drop).ok_or_else(|| "its readings are too large".to_owned())
    }
}

/// A script takes whatever it is given, so a number or a truth value must not reach it as text.
fn any_cell(cell: Value<'_>, out: &mut Vec<u8>) -> Result<(), String> {
    let (text, float) = (cell.written(), cell.float());
    let has_own_marks = text.contains([',', '.']) && float != number::float(text);
    match float {
        Ok(_) if has_own_marks && let Ok(integer) = cell.integer() => write_integer(integer, out),
        Ok(number) if has_own_marks => write_float(number, out),
        Err(Flaw::Ambiguous) => refuse(cell, explain(Flaw::Ambiguous), out)?,
        _ if text.eq_ignore_ascii_case("true") => write_truth(true, out),
        _ if text.eq_ignore_ascii_case("false") => write_truth(false, out),
        _ => cell.write_untyped(out)?,
    }
    Ok(())
}

/// The call would not know a cell's text, or why that is no number. It can refuse anything else.
fn refuse(value: Value<'_>, why: &str, out: &mut Vec<u8>) -> Result<(), String> {
    match value {
        Value::Cell("", ..) => Err("it is empty".to_owned()),
        Value::Cell(text, ..) => Err(format!("`{}` {why}", cut(format_args!("{text}")))),
        _ => value.write_untyped(out),
    }
}

fn explain(flaw: Flaw) -> &'static str {
    match flaw {
        Flaw::NotANumber => "is not a number",
        Flaw::Ambiguous => {
            "is ambiguous, since its mark could stand before a fraction or between thousands: give \
             `--decimal point` or `--decimal comma`"
        }
        Flaw::NotWhole => "is not a whole number",
        Flaw::TooLarge => "is too large",
        Flaw::Rounded => "looks rounded by a spreadsheet: save the column with all its digits",
    }
}
