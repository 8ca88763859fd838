//! Lays CBOR values out as a component expects them, as they are read.

use std::ops::Add;

use isolatch_core::unstable::cbor::narrow;

use super::flat::FlatLayout;
use super::items::{Item, Items};
use super::pace::{PIECE, Stop};
use super::resources::ResourceUse;
use super::shape::{BYTE, Choice, Field, Kind, Shape, Style, write_number};
use super::text::{self, Encoding, StringEncoding, UTF16_TAG, utf8_pieces};

/// Where values are laid out.
pub trait Memory {
    /// Whether what is written is kept. If not, strings and buffers are not copied.
    const IS_REAL: bool;

    fn encoding(&self) -> StringEncoding;

    fn allocate(&mut self, size: usize, align: usize) -> Result<usize, Stop>;

    /// Writes to what has been allocated.
    fn write(&mut self, address: usize, bytes: &[u8]);

    /// Gives the guest the resource that an attachment stands for, and returns its index there.
    fn resource(&mut self, used: &ResourceUse, attachment: usize) -> Result<u32, Stop>;
}

/// Where a value goes.
#[derive(Clone, Copy)]
pub enum Place {
    Memory(usize),
    /// An offset among parameters that are passed as core values.
    Flat(usize),
}

impl Add<usize> for Place {
    type Output = Self;

    fn add(self, offset: usize) -> Self {
        match self {
            Self::Memory(at) => Self::Memory(at + offset),
            Self::Flat(at) => Self::Flat(at + offset),
        }
    }
}

pub struct Lowering<'a, M> {
    pub items: Items<'a>,
    pub memory: M,
    flat: &'a mut FlatLayout,
    /// For the fields of each record that is open, whether they have been given.
    given: Vec<bool>,
}

impl<'a, M: Memory> Lowering<'a, M> {
    #[inline]
    pub fn new(items: Items<'a>, memory: M, flat: &'a mut FlatLayout) -> Self {
        Self { items, memory, flat, given: Vec::new() }
    }

    /// Lays out the value that begins with `item`. Padding is left as it is.
    pub fn put(&mut self, at: Place, shape: &Shape, item: Item<'_>) -> Result<(), Stop> {
        self.items.pace.steps(1)?;
        let bits = match (&shape.kind, item) {
            (Kind::Choice(choice), item) => return self.put_case(at, choice, item),
            (Kind::Record(fields), Item::Map(left)) => return self.put_record(at, fields, left),
            (Kind::Tuple(fields), Item::List(stated))
                if self.items.count(stated)? == fields.len() =>
            {
                for (index, field) in fields.iter().enumerate() {
                    self.put_next(at + field.offset, &field.shape)
                        .map_err(|stop| stop.within(format_args!("item {index}")))?;
                }
                return self.items.end(stated);
            }
            (Kind::Bool, Item::Bool(truth)) => truth.into(),
            (Kind::Integer { signed }, Item::Integer(number)) => {
                let span = 1_i128 << (8 * shape.size);
                let least = if *signed { -span / 2 } else { 0 };
                if !(least..least + span).contains(&number) {
                    return Err(Stop::Mismatch(format!("{number} does not fit `{shape}`")));
                }
                number as u64
            }
            (Kind::Float, Item::Float(number)) => float_bits(number, shape.size)?,
            (Kind::Float, Item::Integer(number)) => float_bits(number as f64, shape.size)?,
            (Kind::Char, Item::Text(text)) => char_bits(&text)?,
            (Kind::Flags(known), Item::List(mut left)) => {
                let mut bits = 0;
                while self.items.cursor.has_more(&mut left) {
                    let name = self.items.read()?;
                    bits |= 1 << self.items.position(known.iter(), &name, "flag")?;
                }
                bits
            }
            (Kind::String, Item::Text(text)) => self.string(&text)?,
            (Kind::String, Item::Bytes(bytes)) if self.items.is_utf8(&bytes)? => {
                self.string(&bytes)?
            }
            (Kind::String, Item::Bytes(_)) => {
                return Err(Stop::Mismatch("the bytes are not UTF-8".to_owned()));
            }
            (Kind::Bytes, Item::Bytes(bytes)) => self.buffer(&bytes)?,
            (Kind::Bytes, Item::List(stated)) => self.list(&BYTE, stated)?,
            (Kind::List(item), Item::List(stated)) => self.list(item, stated)?,
            (Kind::List(item), Item::Bytes(bytes)) => self.list_of_bytes(item, &bytes)?,
            (Kind::Resource(used), Item::Handle(index)) => {
                self.memory.resource(used, index)?.into()
            }
            (_, item) => return Err(self.items.expected(format_args!("`{shape}`"), &item)),
        };
        self.put_number(at, shape.size, bits);
        Ok(())
    }

    fn put_next(&mut self, at: Place, shape: &Shape) -> Result<(), Stop> {
        let item = self.items.read()?;
        self.put(at, shape, item)
    }

    #[inline]
    fn put_number(&mut self, at: Place, size: usize, bits: u64) {
        match at {
            Place::Memory(address) => self.memory.write(address, &bits.to_le_bytes()[..size]),
            Place::Flat(offset) => write_number(&mut self.flat[offset..], size, bits),
        }
    }

    fn put_record(
        &mut self,
        at: Place,
        fields: &[Field],
        mut left: Option<usize>,
    ) -> Result<(), Stop> {
        let first = self.given.len();
        self.given.resize(first + fields.len(), false);
        while self.items.cursor.has_more(&mut left) {
            let (names, key) = (fields.iter().map(|field| &field.name), self.items.read()?);
            let index = self.items.position(names, &key, "field")?;
            let Field { name, offset, shape } = &fields[index];
            if std::mem::replace(&mut self.given[first + index], true) {
                return Err(Stop::Mismatch(format!("field `{name}` is given twice")));
            }
            self.put_next(at + *offset, shape)
                .map_err(|stop| stop.within(format_args!("field `{name}`")))?;
        }
        for (index, Field { name, offset, shape }) in fields.iter().enumerate() {
            match shape.kind {
                _ if self.given[first + index] => {}
                Kind::Choice(Choice { style: Style::Option, .. }) => {
                    self.put(at + *offset, shape, Item::Null)?;
                }
                _ => return Err(Stop::Mismatch(format!("field `{name}` is missing"))),
            }
        }
        self.given.truncate(first);
        Ok(())
    }

    fn put_case(&mut self, at: Place, choice: &Choice, item: Item<'_>) -> Result<(), Stop> {
        let (names, items) = (choice.cases.iter().map(|(name, _)| name), &mut self.items);
        let (index, value, stated) = match item {
            item if choice.style == Style::Option => {
                (usize::from(!matches!(item, Item::Null)), item, Some(1))
            }
            Item::Map(stated)
                if stated == Some(1) || stated.is_none() && items.count(None)? == 2 =>
            {
                let name = items.read()?;
                (items.position(names, &name, "case")?, items.read()?, stated)
            }
            name => (items.position(names, &name, "case")?, Item::Null, Some(1)),
        };
        self.put_chosen(at, choice, index, value)?;
        self.items.end(stated)
    }

    /// Lays out the case at `index`, with the value that begins with `item`.
    pub fn put_chosen(
        &mut self,
        at: Place,
        choice: &Choice,
        index: usize,
        item: Item<'_>,
    ) -> Result<(), Stop> {
        self.put_number(at, choice.tag, index as u64);
        match (&choice.cases[index], item) {
            ((_, Some(shape)), item) => self.put(at + choice.offset, shape, item),
            ((_, None), Item::Null) => Ok(()),
            ((name, None), _) => Err(Stop::Mismatch(format!("case `{name}` takes no value"))),
        }
    }

    fn list(&mut self, item: &Shape, stated: Option<usize>) -> Result<u64, Stop> {
        let length = self.items.count(stated)?;
        let pointer = self.fill(item, length, |items, _| items.read())?;
        self.items.end(stated).map(|()| pointer)
    }

    fn list_of_bytes(&mut self, item: &Shape, bytes: &[u8]) -> Result<u64, Stop> {
        self.fill(item, bytes.len(), |_, index| Ok(Item::Integer(bytes[index].into())))
    }

    /// Makes a list of the values that `next` begins.
    fn fill(
        &mut self,
        item: &Shape,
        length: usize,
        next: impl Fn(&mut Items<'a>, usize) -> Result<Item<'a>, Stop>,
    ) -> Result<u64, Stop> {
        let address = self.allocate(length, item.size, item.align)?;
        for index in 0..length {
            let value = next(&mut self.items, index)?;
            self.put(Place::Memory(address + index * item.size), item, value)
                .map_err(|stop| stop.within(format_args!("item {index}")))?;
        }
        Ok(pointer(address, length))
    }

    fn buffer(&mut self, bytes: &[u8]) -> Result<u64, Stop> {
        let address = self.allocate(bytes.len(), 1, 1)?;
        if M::IS_REAL {
            for (index, piece) in bytes.chunks(PIECE).enumerate() {
                self.memory.write(address + index * PIECE, piece);
                self.items.pace.bytes(piece.len())?;
            }
        }
        Ok(pointer(address, bytes.len()))
    }

    fn string(&mut self, utf8: &[u8]) -> Result<u64, Stop> {
        let asked = self.memory.encoding();
        if asked == StringEncoding::Utf8 {
            return self.buffer(utf8);
        }
        let (mut length, mut is_latin1) = (0, asked == StringEncoding::CompactUtf16);
        for piece in utf8_pieces(utf8).flatten() {
            length += piece.encode_utf16().count();
            is_latin1 = is_latin1 && piece.chars().all(|letter| u8::try_from(letter).is_ok());
            self.items.pace.steps(piece.len())?;
        }
        let encoding = if is_latin1 { Encoding::Latin1 } else { Encoding::Utf16 };
        let address = self.allocate(length, encoding.unit(), text::alignment(asked))?;
        let (mut end, mut scratch) = (address, Vec::new());
        for piece in utf8_pieces(utf8).flatten() {
            let encoded = encoding.encode(piece, &mut scratch);
            self.memory.write(end, encoded);
            end += encoded.len();
            self.items.pace.steps(piece.len())?;
        }
        let is_tagged = asked == StringEncoding::CompactUtf16 && !is_latin1;
        Ok(pointer(address, if is_tagged { length | UTF16_TAG } else { length }))
    }

    fn allocate(&mut self, count: usize, size: usize, align: usize) -> Result<usize, Stop> {
        let size = count.checked_mul(size).filter(|&size| i32::try_from(size).is_ok());
        let too_long = || Stop::Mismatch("the list would not fit in a guest's memory".to_owned());
        self.memory.allocate(size.ok_or_else(too_long)?, align)
    }
}

/// An address and a length, as they lie in memory.
fn pointer(address: usize, length: usize) -> u64 {
    (length as u64) << 32 | address as u64
}

fn float_bits(number: f64, size: usize) -> Result<u64, Stop> {
    if size == 8 {
        return Ok(number.to_bits());
    }
    Ok(narrow(number).map_err(Stop::Mismatch)?.to_bits().into())
}

fn char_bits(text: &[u8]) -> Result<u64, Stop> {
    let short = (text.len() <= size_of::<char>()).then(|| str::from_utf8(text).ok()).flatten();
    let letter = short.and_then(|text| text.parse::<char>().ok());
    letter.map(u64::from).ok_or_else(|| Stop::Mismatch("expected one character".to_owned()))
}
