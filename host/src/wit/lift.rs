//! Reads a component's result out of its memory, as CBOR.
//!
//! Lists and strings may overlap, so a small memory can describe a vast value. Each part of a value
//! adds to the CBOR, so the limit on that bounds the time as well as the space.

use ciborium_ll::{Encoder, Header, simple};
use isolatch_core::unstable::{Payload, RawError};
use isolatch_core::{Error, ErrorKind, Result};
use wasmtime::format_err;

use super::pace::{PIECE, Pace, Stop};
use super::shape::{Choice, Kind, Shape, Style, number, signed_number};
use super::text::{self, Encoding, StringEncoding, UTF16_TAG};
use crate::config::Limits;
use crate::limits;

const LONGEST_HEADER: usize = 9;

/// The memory of a guest that has just returned, and what has been made of it.
pub struct Lifting<'a> {
    memory: &'a [u8],
    encoding: StringEncoding,
    limits: &'a Limits,
    pace: Pace<'a>,
    out: Vec<u8>,
    /// The lists and maps that are open.
    depth: usize,
}

impl<'a> Lifting<'a> {
    pub fn new(
        memory: &'a [u8],
        encoding: StringEncoding,
        limits: &'a Limits,
        pace: Pace<'a>,
    ) -> Self {
        Self { memory, encoding, limits, pace, out: Vec::new(), depth: 0 }
    }

    /// Converts a result, given the one core value that stands for it.
    pub fn result(mut self, shape: &Shape, core: u64) -> Result<Payload, Stop> {
        let inline = core.to_le_bytes();
        let bytes = match shape.flat {
            ..=1 => &inline,
            _ => self.slice(core as u32 as usize, 1, shape.size, shape.align)?,
        };
        let (failed, shape, bytes) = match &shape.kind {
            Kind::Choice(choice @ Choice { style: Style::Result, .. }) => {
                let (index, _, shape) = case(choice, bytes)?;
                (index == 1, shape, &bytes[choice.offset..])
            }
            _ => (false, Some(shape), bytes),
        };
        if let (false, Some(Shape { kind: Kind::Bytes, .. })) = (failed, shape) {
            self.append(self.buffer(bytes)?)?;
            let payload = Payload::of(self.out).map_err(Stop::Refused)?;
            limits::check(&payload, "the result", self.limits).map_err(Stop::Refused)?;
            return Ok(payload);
        }
        self.optional(shape, bytes)?;
        self.out.shrink_to(PIECE);
        if failed {
            return Err(Stop::Refused(app_error(self.out)));
        }
        Ok(Payload { cbor: self.out, attachments: Vec::new() })
    }

    fn value(&mut self, shape: &Shape, bytes: &[u8]) -> Result<(), Stop> {
        self.pace.steps(1)?;
        let bits = || number(bytes, shape.size);
        match &shape.kind {
            Kind::Bool => {
                self.header(Header::Simple(if bits() == 0 { simple::FALSE } else { simple::TRUE }))
            }
            Kind::Integer { signed: true } if signed_number(bytes, shape.size) < 0 => {
                self.header(Header::Negative(!signed_number(bytes, shape.size).cast_unsigned()))
            }
            Kind::Integer { .. } => self.header(Header::Positive(bits())),
            Kind::Float if shape.size == 4 => {
                self.header(Header::Float(f32::from_bits(bits() as u32).into()))
            }
            Kind::Float => self.header(Header::Float(f64::from_bits(bits()))),
            Kind::Char => match char::from_u32(bits() as u32) {
                Some(letter) => self.text(letter.encode_utf8(&mut [0; 4])),
                None => Err(format_err!("the result has a `char` that is not one").into()),
            },
            Kind::String => self.string(bytes),
            Kind::Bytes => {
                let buffer = self.buffer(bytes)?;
                self.header(Header::Bytes(Some(buffer.len())))?;
                self.append(buffer)
            }
            Kind::List(item) => {
                let (address, length) = pointer(bytes);
                let items = self.slice(address, length, item.size, item.align)?;
                self.nested(Header::Array(Some(length)), |this| {
                    let mut items = items.chunks_exact(item.size.max(1));
                    items.try_for_each(|bytes| this.value(item, bytes))
                })
            }
            Kind::Record(fields) => self.nested(Header::Map(Some(fields.len())), |this| {
                fields.iter().try_for_each(|field| {
                    this.text(&field.name)?;
                    this.value(&field.shape, &bytes[field.offset..])
                })
            }),
            Kind::Tuple(fields) => self.nested(Header::Array(Some(fields.len())), |this| {
                fields.iter().try_for_each(|field| this.value(&field.shape, &bytes[field.offset..]))
            }),
            Kind::Choice(choice) => {
                let ((_, name, shape), bytes) = (case(choice, bytes)?, &bytes[choice.offset..]);
                match (choice.style, shape) {
                    (Style::Enum | Style::Variant, None) => self.text(name),
                    (Style::Option, _) => self.optional(shape, bytes),
                    _ => self.nested(Header::Map(Some(1)), |this| {
                        this.text(name).and_then(|()| this.optional(shape, bytes))
                    }),
                }
            }
            Kind::Flags(names) => {
                let mut set =
                    names.iter().enumerate().filter(|(index, _)| bits() >> index & 1 == 1);
                self.nested(Header::Array(Some(set.clone().count())), |this| {
                    set.try_for_each(|(_, name)| this.text(name))
                })
            }
            Kind::Opaque => Err(format_err!("the result is not a value").into()),
        }
    }

    fn optional(&mut self, shape: Option<&Shape>, bytes: &[u8]) -> Result<(), Stop> {
        match shape {
            Some(shape) => self.value(shape, bytes),
            None => self.header(Header::Simple(simple::NULL)),
        }
    }

    fn string(&mut self, bytes: &[u8]) -> Result<(), Stop> {
        let (address, length) = pointer(bytes);
        let (encoding, length) = match self.encoding {
            StringEncoding::Utf8 => (Encoding::Utf8, length),
            StringEncoding::Utf16 => (Encoding::Utf16, length),
            StringEncoding::CompactUtf16 if length & UTF16_TAG == 0 => (Encoding::Latin1, length),
            StringEncoding::CompactUtf16 => (Encoding::Utf16, length ^ UTF16_TAG),
        };
        let encoded =
            self.slice(address, length, encoding.unit(), text::alignment(self.encoding))?;
        // Each unit takes at least a byte.
        self.reserve(length)?;
        let (mut size, mut scratch) = (length, String::new());
        if encoding != Encoding::Utf8 {
            size = 0;
            for piece in encoding.pieces(encoded) {
                size += encoding.decode(piece, &mut scratch)?.len();
                self.pace.steps(piece.len())?;
            }
        }
        self.header(Header::Text(Some(size)))?;
        self.reserve(size)?;
        encoding.pieces(encoded).try_for_each(|piece| {
            self.append(encoding.decode(piece, &mut scratch)?.as_bytes())?;
            self.pace.steps(scratch.len())
        })
    }

    fn buffer(&self, bytes: &[u8]) -> wasmtime::Result<&'a [u8]> {
        let (address, length) = pointer(bytes);
        self.slice(address, length, 1, 1)
    }

    fn slice(
        &self,
        address: usize,
        count: usize,
        size: usize,
        align: usize,
    ) -> wasmtime::Result<&'a [u8]> {
        let rest = self.memory.get(address..).filter(|_| address.is_multiple_of(align));
        rest.and_then(|rest| rest.get(..count.checked_mul(size)?)).ok_or_else(|| {
            format_err!("the result has a pointer that is misaligned or out of bounds")
        })
    }

    fn nested(
        &mut self,
        header: Header,
        entries: impl FnOnce(&mut Self) -> Result<(), Stop>,
    ) -> Result<(), Stop> {
        if self.depth == self.limits.nesting {
            return Err(Stop::Refused(limits::too_deep("the result", self.limits)));
        }
        self.header(header)?;
        self.depth += 1;
        entries(self)?;
        self.depth -= 1;
        Ok(())
    }

    fn header(&mut self, header: Header) -> Result<(), Stop> {
        super::reserve(&mut self.out, LONGEST_HEADER, self.limits.payload as usize);
        Encoder::from(&mut self.out).push(header).expect("writing to a Vec cannot fail");
        self.reserve(0)
    }

    fn text(&mut self, text: &str) -> Result<(), Stop> {
        self.header(Header::Text(Some(text.len())))?;
        self.append(text.as_bytes())
    }

    fn append(&mut self, bytes: &[u8]) -> Result<(), Stop> {
        self.reserve(bytes.len())?;
        bytes.chunks(PIECE).try_for_each(|piece| {
            self.out.extend_from_slice(piece);
            self.pace.bytes(piece.len())
        })
    }

    /// Makes room for more bytes, if the limit has it.
    fn reserve(&mut self, more: usize) -> Result<(), Stop> {
        let limit = self.limits.payload as usize;
        if self.out.len() + more > limit {
            return Err(Stop::Refused(limits::too_large("the result", self.limits)));
        }
        super::reserve(&mut self.out, more, limit);
        Ok(())
    }
}

fn app_error(cbor: Vec<u8>) -> Error {
    let value = (cbor.len() <= limits::MAX_MESSAGE).then(|| ciborium::from_reader(&cbor[..]).ok());
    let message = match value.flatten() {
        Some(ciborium::Value::Text(text)) => text,
        Some(ciborium::Value::Null) | None => "the function returned `err`".to_owned(),
        Some(value) => serde_json::to_string(&value).unwrap_or_default(),
    };
    let mut error = Error::new(ErrorKind::App, message);
    error.details().value = Some(cbor.into());
    error
}

fn case<'a>(
    choice: &'a Choice,
    bytes: &[u8],
) -> wasmtime::Result<(usize, &'a str, Option<&'a Shape>)> {
    let index = number(bytes, choice.tag) as usize;
    let case = choice.cases.get(index);
    let (name, shape) = case.ok_or_else(|| format_err!("the result has no case {index}"))?;
    Ok((index, name, shape.as_deref()))
}

fn pointer(bytes: &[u8]) -> (usize, usize) {
    (number(bytes, 4) as usize, number(&bytes[4..], 4) as usize)
}
