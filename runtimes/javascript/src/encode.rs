//! JavaScript values as a payload.

use ciborium_ll::{Encoder, Header, simple, tag};
use rquickjs::convert::List;
use rquickjs::{Array, Object, Result, TypedArray};

use crate::engine::{Value, prelude};
use crate::opaque::Opaque;
use crate::types::{Attachment, Payload};
use crate::{calls, errors};

pub const ATTACHMENT: u64 = 0x6973_6f6c;
/// Up to this, a number is an exact integer.
pub const MAX_SAFE_INTEGER: u64 = (1 << 53) - 1;
/// Far above any `limits.nesting` in use.
const MAX_DEPTH: usize = 400;
const MAX_STEPS_SHOWN: usize = 12;

pub fn result(value: &Value) -> Result<Payload> {
    let mut writer = Writer::default();
    writer.within(Step::Result, value).map(|()| writer.finish())
}

pub fn arguments(values: &Array<'static>) -> Result<Payload> {
    let mut writer = Writer::default();
    for (index, value) in values.iter().enumerate() {
        writer.within(Step::Argument(index), &value?)?;
    }
    Ok(writer.finish())
}

/// A payload of one string.
pub fn text(text: &str) -> Payload {
    let mut writer = Writer::default();
    writer.string(Header::Text, text.as_bytes());
    Payload { cbor: writer.cbor, attachments: None }
}

/// A part of the way to a value.
enum Step {
    Result,
    Argument(usize),
    Index(usize),
    Key(String),
}

#[derive(Default)]
struct Writer {
    cbor: Vec<u8>,
    attachments: Vec<Attachment>,
    objects: Vec<(u64, Value)>,
    place: Vec<Step>,
}

impl Writer {
    fn finish(self) -> Payload {
        calls::with(|state| state.objects.extend(self.objects));
        Payload { cbor: self.cbor, attachments: Some(self.attachments).filter(|it| !it.is_empty()) }
    }

    fn header(&mut self, header: Header) {
        Encoder::from(&mut self.cbor).push(header).expect("writing to memory cannot fail");
    }

    fn string(&mut self, header: fn(Option<usize>) -> Header, bytes: &[u8]) {
        self.header(header(Some(bytes.len())));
        self.cbor.extend_from_slice(bytes);
    }

    fn attach(&mut self, attachment: Attachment) {
        self.header(Header::Tag(ATTACHMENT));
        self.header(Header::Positive(self.attachments.len() as u64));
        self.attachments.push(attachment);
    }

    fn mismatch(&self, why: &str) -> rquickjs::Error {
        let steps = self.place.iter().take(MAX_STEPS_SHOWN).map(|step| match step {
            Step::Result => "result".to_owned(),
            Step::Argument(index) => format!("argument {}", index + 1),
            Step::Index(index) => format!("[{index}]"),
            Step::Key(key) => format!(".{key:.100}"),
        });
        errors::throw(errors::plain("mismatch", &format!("{}: {why}", steps.collect::<String>())))
    }

    fn within(&mut self, step: Step, value: &Value) -> Result<()> {
        self.place.push(step);
        if self.place.len() > MAX_DEPTH {
            return Err(self.mismatch("it holds itself, or nests too deeply"));
        }
        self.value(value)?;
        self.place.pop();
        Ok(())
    }

    fn value(&mut self, value: &Value) -> Result<()> {
        if value.is_null() || value.is_undefined() {
            self.header(Header::Simple(simple::NULL));
        } else if let Some(truth) = value.as_bool() {
            self.header(Header::Simple(if truth { simple::TRUE } else { simple::FALSE }));
        } else if let Some(number) = value.as_number() {
            self.number(number);
        } else if let Some(text) = value.as_string() {
            let half = |_| self.mismatch("text with half of a surrogate pair cannot cross");
            let text = text.to_string().map_err(half)?;
            self.string(Header::Text, text.as_bytes());
        } else if let Some(items) = value.as_array() {
            self.list(items)?;
        } else {
            let List((form, inner)): List<(String, Value)> = prelude("formOf", (value.clone(),))?;
            self.other(&form, inner)?;
        }
        Ok(())
    }

    fn number(&mut self, number: f64) {
        let is_integer = number.fract() == 0.0 && number.abs() <= MAX_SAFE_INTEGER as f64;
        self.header(match is_integer {
            true if number.is_sign_positive() => Header::Positive(number as u64),
            true if number < 0.0 => Header::Negative(-number as u64 - 1),
            _ => Header::Float(number),
        });
    }

    fn list(&mut self, items: &Array<'static>) -> Result<()> {
        // A getter could change the length on the way.
        let length = items.as_object().get::<_, f64>("length")? as usize;
        self.header(Header::Array(Some(length)));
        (0..length).try_for_each(|index| self.within(Step::Index(index), &items.get(index)?))
    }

    /// The prelude has said what form the value takes, and given what that is made from.
    fn other(&mut self, form: &str, inner: Value) -> Result<()> {
        match form {
            "fields" => {
                let fields =
                    inner.get::<Object>()?.props().collect::<Result<Vec<(String, Value)>>>()?;
                self.header(Header::Map(Some(fields.len())));
                for (key, value) in fields {
                    self.string(Header::Text, key.as_bytes());
                    self.within(Step::Key(key), &value)?;
                }
            }
            "entries" => {
                let entries: Vec<List<(Value, Value)>> = inner.get()?;
                self.header(Header::Map(Some(entries.len())));
                for (index, List((key, value))) in entries.into_iter().enumerate() {
                    self.within(Step::Index(index), &key)?;
                    self.within(Step::Index(index), &value)?;
                }
            }
            "bytes" if self.place.len() == 1 => {
                self.attach(Attachment::Bytes(bytes(&inner.get()?)))
            }
            "bytes" => self.string(Header::Bytes, &bytes(&inner.get()?)),
            "positive" | "negative" => self.big_integer(form == "negative", &bytes(&inner.get()?)),
            "primitive" => self.value(&inner)?,
            "results" => {
                // Each stands where the one result would.
                self.place.clear();
                inner
                    .get::<Vec<Value>>()?
                    .iter()
                    .try_for_each(|it| self.within(Step::Result, it))?;
            }
            "list" => self.list(&inner.get()?)?,
            "handle" if let Some(handle) = Opaque::handle(&inner) => {
                self.attach(Attachment::Handle(handle))
            }
            "object" => {
                let number = calls::with(|state| {
                    state.objects_made += 1;
                    state.objects_made
                });
                self.objects.push((number, inner));
                self.attach(Attachment::Object(number));
            }
            _ => return Err(self.mismatch(&inner.get::<String>()?)),
        }
        Ok(())
    }

    /// A negative one has been given as CBOR has it: one less than its magnitude.
    fn big_integer(&mut self, is_negative: bool, digits: &[u8]) {
        if digits.len() > 8 {
            self.header(Header::Tag(if is_negative { tag::BIGNEG } else { tag::BIGPOS }));
            return self.string(Header::Bytes, digits);
        }
        let number = digits.iter().fold(0, |number, &digit| number << 8 | u64::from(digit));
        self.header(if is_negative { Header::Negative(number) } else { Header::Positive(number) });
    }
}

/// A copy of its contents.
pub fn bytes(array: &TypedArray<'_, u8>) -> Vec<u8> {
    // SAFETY: no JavaScript runs while they are copied.
    unsafe { array.as_bytes() }.unwrap_or_default().to_vec()
}
