//! Reads an export's result or an import's arguments out of a guest's memory, as CBOR.
//!
//! Lists and strings may overlap, so a small memory can describe a vast value. Each part of a value
//! adds to the CBOR, so the limit on that bounds the time as well as the space.

use ciborium_ll::{Encoder, Header, simple};
use isolatch_core::unstable::cbor::{REFERENCE_TAG, write_integer};
use isolatch_core::unstable::{Attachment, Payload, RawError};
use isolatch_core::{Error, ErrorKind, Result, err};
use wasmtime::component::__internal::{InterfaceType, LiftContext};
use wasmtime::component::{Lift, ResourceAny};
use wasmtime::{ValRaw, format_err};

use super::pace::{PIECE, Pace, Stop};
use super::resources::{Origin, ResourceUse, Taken};
use super::shape::{Choice, Kind, Shape, Style, number, signed_number};
use super::text::{self, Encoding, StringEncoding, UTF16_TAG};
use crate::config::Limits;
use crate::limits;

const LONGEST_HEADER: usize = 9;

/// Values that have left a guest.
pub struct Lifted {
    pub outcome: Result<Payload>,
    /// Each with the index of the attachment that is to hold its handle.
    pub resources: Vec<(usize, Taken)>,
}

/// A guest that has just returned or called an import, and what has been made of its values.
pub struct Lifting<'a, 'b> {
    cx: &'a mut LiftContext<'b>,
    memory: &'a [u8],
    encoding: StringEncoding,
    /// What errors call the values.
    what: &'a str,
    limits: &'a Limits,
    pace: Pace<'a>,
    out: Vec<u8>,
    attachments: Vec<Attachment>,
    /// The bytes in those.
    attached: usize,
    resources: Vec<(usize, Taken)>,
    /// Whether the value is an error's, which can hold no handle.
    is_error: bool,
    /// The lists and maps that are open.
    depth: usize,
}

impl<'a, 'b> Lifting<'a, 'b> {
    #[inline]
    pub fn new(
        cx: &'a mut LiftContext<'b>,
        what: &'a str,
        limits: &'a Limits,
        pace: Pace<'a>,
    ) -> Self {
        let (memory, encoding) = (cx.memory(), cx.options().string_encoding);
        let (out, attachments, attached, resources, is_error, depth) = Default::default();
        Self {
            cx,
            memory,
            encoding,
            what,
            limits,
            pace,
            out,
            attachments,
            attached,
            resources,
            is_error,
            depth,
        }
    }

    /// Converts a result, given the one core value that stands for it. The error is a trap.
    pub fn result(mut self, shape: Option<&Shape>, core: u64) -> wasmtime::Result<Lifted> {
        let inline = core.to_le_bytes();
        let mut bytes = match shape {
            Some(shape @ Shape { flat: 2.., .. }) => {
                self.slice(core as u32 as usize, 1, shape.size, shape.align)?
            }
            _ => &inline,
        };
        let mut value = shape;
        if let Some(choice) = shape.and_then(Shape::as_result) {
            let (index, _, shape) = case(choice, bytes)?;
            (self.is_error, value, bytes) = (index == 1, shape, &bytes[choice.offset..]);
        }
        let converted = self.whole_value(value, bytes);
        self.finish(converted)
    }

    /// Converts arguments, from their layout as a tuple. The error is a trap.
    #[inline]
    pub fn arguments(mut self, parameters: &Shape, bytes: &[u8]) -> wasmtime::Result<Lifted> {
        let mut fields = parameters.fields().iter();
        let converted = fields
            .try_for_each(|field| self.whole_value(Some(&field.shape), &bytes[field.offset..]));
        self.finish(converted)
    }

    #[inline]
    fn finish(self, converted: Result<(), Stop>) -> wasmtime::Result<Lifted> {
        let Self { out: mut cbor, attachments, resources, is_error, .. } = self;
        cbor.shrink_to(PIECE);
        let outcome = match converted {
            Ok(()) if is_error => Err(app_error(cbor)),
            Ok(()) => Ok(Payload { cbor, attachments }),
            Err(stop) => stop.into_outcome()?,
        };
        Ok(Lifted { outcome, resources })
    }

    /// A buffer that is a whole argument or result travels beside the CBOR.
    #[inline]
    fn whole_value(&mut self, shape: Option<&Shape>, bytes: &[u8]) -> Result<(), Stop> {
        if self.is_error || !matches!(shape, Some(Shape { kind: Kind::Bytes, .. })) {
            return self.optional(shape, bytes);
        }
        let buffer = self.buffer(bytes)?;
        let index = self.attach(buffer.len())?;
        let mut copy = Vec::with_capacity(buffer.len());
        for piece in buffer.chunks(PIECE) {
            copy.extend_from_slice(piece);
            self.pace.bytes(piece.len())?;
        }
        self.attachments[index] = Attachment::Bytes(copy);
        Ok(())
    }

    /// Refers to a new attachment of this size, and gives its index. It is empty so far.
    fn attach(&mut self, size: usize) -> Result<usize, Stop> {
        let index = self.attachments.len();
        self.attached += size + size_of::<u64>();
        self.header(Header::Tag(REFERENCE_TAG))?;
        self.header(Header::Positive(index as u64))?;
        self.attachments.push(Attachment::Bytes(Vec::new()));
        Ok(index)
    }

    fn resource(&mut self, used: &ResourceUse, index: u32) -> Result<(), Stop> {
        if self.resources.len() >= self.limits.handles {
            let Self { what, limits: Limits { handles, .. }, .. } = self;
            let error = err!(Limit, "{what} cannot hold more than `limits.handles` of {handles}");
            return Err(Stop::Refused(error));
        }
        let taken = match (used.kind.origin, used.ty) {
            (Origin::Exported, ty) => {
                let resource = ResourceAny::linear_lift_from_flat(self.cx, ty, &ValRaw::u32(index));
                Taken::Exported(resource?, used.kind.clone())
            }
            (Origin::Imported, InterfaceType::Own(table)) => {
                let (key, ..) = self.cx.guest_resource_lift_own(table, index)?;
                Taken::Imported { key, is_owned: true }
            }
            (Origin::Imported, InterfaceType::Borrow(table)) => {
                let key = self.cx.guest_resource_lift_borrow(table, index)?;
                Taken::Imported { key, is_owned: false }
            }
            _ => return Err(format_err!("{} cannot hold a resource of WASI's", self.what).into()),
        };
        self.resources.push((self.attachments.len(), taken));
        if self.is_error { self.text("<handle>") } else { self.attach(0).map(drop) }
    }

    fn value(&mut self, shape: &Shape, bytes: &[u8]) -> Result<(), Stop> {
        self.pace.steps(1)?;
        let bits = || number(bytes, shape.size);
        match &shape.kind {
            Kind::Bool => {
                self.header(Header::Simple(if bits() == 0 { simple::FALSE } else { simple::TRUE }))
            }
            Kind::Integer { signed: true } => self.integer(signed_number(bytes, shape.size).into()),
            Kind::Integer { signed: false } => self.integer(bits().into()),
            Kind::Float if shape.size == 4 => {
                self.header(Header::Float(f32::from_bits(bits() as u32).into()))
            }
            Kind::Float => self.header(Header::Float(f64::from_bits(bits()))),
            Kind::Char => match char::from_u32(bits() as u32) {
                Some(letter) => self.text(letter.encode_utf8(&mut [0; 4])),
                None => Err(format_err!("a value has a `char` that is not one").into()),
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
            Kind::Resource(used) => self.resource(used, bits() as u32),
            Kind::Opaque => Err(format_err!("a value has a type that WASI 0.2 lacks").into()),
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
        rest.and_then(|rest| rest.get(..count.checked_mul(size)?))
            .ok_or_else(|| format_err!("a value has a pointer that is misaligned or out of bounds"))
    }

    fn nested(
        &mut self,
        header: Header,
        entries: impl FnOnce(&mut Self) -> Result<(), Stop>,
    ) -> Result<(), Stop> {
        if self.depth == self.limits.nesting {
            return Err(Stop::Refused(limits::too_deep(self.what, self.limits)));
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

    fn integer(&mut self, integer: i128) -> Result<(), Stop> {
        super::reserve(&mut self.out, LONGEST_HEADER, self.limits.payload as usize);
        write_integer(integer, &mut self.out);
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
    #[inline]
    fn reserve(&mut self, more: usize) -> Result<(), Stop> {
        let limit = self.limits.payload as usize;
        if self.out.len() + self.attached + more > limit {
            return Err(Stop::Refused(limits::too_large(self.what, self.limits)));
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
    let (name, shape) = case.ok_or_else(|| format_err!("a value has no case {index}"))?;
    Ok((index, name, shape.as_deref()))
}

fn pointer(bytes: &[u8]) -> (usize, usize) {
    (number(bytes, 4) as usize, number(&bytes[4..], 4) as usize)
}
