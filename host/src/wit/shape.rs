//! WIT types, with their layout in the canonical ABI.

use std::collections::HashMap;
use std::sync::Arc;

use wasmtime::component::Type;
use wasmtime::component::types::ComponentFunc;

/// With more core values than this, parameters go through memory.
pub const MAX_FLAT: usize = 16;

pub static BYTE: Shape = Shape::scalar(Kind::Integer { signed: false }, 1);

pub struct Shape {
    pub kind: Kind,
    pub size: usize,
    pub align: usize,
    /// How many core values it takes as a parameter.
    pub flat: usize,
    /// Whether it is a value through and through, with no resource in it.
    pub plain: bool,
}

pub enum Kind {
    Bool,
    Integer {
        signed: bool,
    },
    Float,
    Char,
    String,
    Bytes,
    List(Arc<Shape>),
    Record(Vec<Field>),
    Tuple(Vec<Field>),
    Choice(Choice),
    Flags(Vec<String>),
    /// A resource, or a type that is not yet part of WASI 0.2.
    Opaque,
}

pub struct Field {
    pub name: String,
    pub offset: usize,
    pub shape: Arc<Shape>,
}

/// A variant, or one of the types that the ABI treats as one.
pub struct Choice {
    pub style: Style,
    pub cases: Vec<(String, Option<Arc<Shape>>)>,
    /// The size of the number that says which case it is.
    pub tag: usize,
    /// Where the case's value starts.
    pub offset: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Variant,
    Enum,
    Option,
    Result,
}

/// The shapes of one component's types. Each is made once, since a file of a few lines can use a
/// type a million times.
///
/// Wasmtime's types cannot be hashed, but each prints as its index in the component.
#[derive(Default)]
pub struct Shapes(HashMap<String, Arc<Shape>>);

impl Shapes {
    pub fn of(&mut self, ty: &Type) -> Arc<Shape> {
        self.shared(format!("{ty:?}"), |shapes| shapes.make(ty))
    }

    /// A record of the parameters, which is how the canonical ABI lays them out.
    pub fn of_parameters(&mut self, function: &ComponentFunc) -> Arc<Shape> {
        self.shared(format!("{function:?}"), |shapes| {
            shapes.sequence(Kind::Record, function.params())
        })
    }

    fn shared(&mut self, key: String, make: impl FnOnce(&mut Self) -> Shape) -> Arc<Shape> {
        if let Some(shape) = self.0.get(&key) {
            return shape.clone();
        }
        let shape = Arc::new(make(self));
        self.0.insert(key, shape.clone());
        shape
    }

    fn make(&mut self, ty: &Type) -> Shape {
        let integer = |signed, size| Shape::scalar(Kind::Integer { signed }, size);
        match ty {
            Type::Bool => Shape::scalar(Kind::Bool, 1),
            Type::S8 => integer(true, 1),
            Type::U8 => integer(false, 1),
            Type::S16 => integer(true, 2),
            Type::U16 => integer(false, 2),
            Type::S32 => integer(true, 4),
            Type::U32 => integer(false, 4),
            Type::S64 => integer(true, 8),
            Type::U64 => integer(false, 8),
            Type::Float32 => Shape::scalar(Kind::Float, 4),
            Type::Float64 => Shape::scalar(Kind::Float, 8),
            Type::Char => Shape::scalar(Kind::Char, 4),
            Type::String => Shape::pointer(Kind::String),
            Type::List(list) if list.ty() == Type::U8 => Shape::pointer(Kind::Bytes),
            Type::List(list) => {
                let item = self.of(&list.ty());
                Shape { plain: item.plain, ..Shape::pointer(Kind::List(item)) }
            }
            Type::Record(record) => {
                self.sequence(Kind::Record, record.fields().map(|field| (field.name, field.ty)))
            }
            Type::Tuple(tuple) => self.sequence(Kind::Tuple, tuple.types().map(|ty| ("", ty))),
            Type::Variant(variant) => {
                self.choice(Style::Variant, variant.cases().map(|case| (case.name, case.ty)))
            }
            Type::Enum(names) => self.choice(Style::Enum, names.names().map(|name| (name, None))),
            Type::Option(option) => {
                self.choice(Style::Option, [("none", None), ("some", Some(option.ty()))])
            }
            // Spelt as serde spells them, so that a Rust `Result` can stand for one.
            Type::Result(result) => {
                self.choice(Style::Result, [("Ok", result.ok()), ("Err", result.err())])
            }
            Type::Flags(flags) => {
                let size = flags.names().len().div_ceil(8).next_power_of_two();
                Shape::scalar(Kind::Flags(flags.names().map(str::to_owned).collect()), size)
            }
            _ => Shape { plain: false, ..Shape::scalar(Kind::Opaque, 4) },
        }
    }

    fn sequence<'a>(
        &mut self,
        kind: fn(Vec<Field>) -> Kind,
        types: impl Iterator<Item = (&'a str, Type)>,
    ) -> Shape {
        let (mut fields, mut size, mut align, mut flat, mut plain) =
            (Vec::new(), 0_usize, 1, 0, true);
        for (name, ty) in types {
            let shape = self.of(&ty);
            let offset = size.next_multiple_of(shape.align);
            (size, align) = (offset + shape.size, shape.align.max(align));
            (flat, plain) = (flat + shape.flat, plain && shape.plain);
            fields.push(Field { name: name.to_owned(), offset, shape });
        }
        Shape { kind: kind(fields), size: size.next_multiple_of(align), align, flat, plain }
    }

    fn choice<'a>(
        &mut self,
        style: Style,
        cases: impl IntoIterator<Item = (&'a str, Option<Type>)>,
    ) -> Shape {
        let cases =
            cases.into_iter().map(|(name, ty)| (name.to_owned(), ty.map(|ty| self.of(&ty))));
        let cases: Vec<_> = cases.collect();
        let tag: usize = match cases.len() {
            ..=0x100 => 1,
            0x101..=0x1_0000 => 2,
            _ => 4,
        };
        let values = || cases.iter().filter_map(|(_, shape)| shape.as_deref());
        let most = |measure: fn(&Shape) -> usize| values().map(measure).max().unwrap_or(0);
        let align = most(|shape| shape.align).max(tag);
        let offset = tag.next_multiple_of(align);
        let size = (offset + most(|shape| shape.size)).next_multiple_of(align);
        let (flat, plain) = (1 + most(|shape| shape.flat), values().all(|shape| shape.plain));
        Shape { kind: Kind::Choice(Choice { style, cases, tag, offset }), size, align, flat, plain }
    }
}

impl Shape {
    pub fn fields(&self) -> &[Field] {
        if let Kind::Record(fields) | Kind::Tuple(fields) = &self.kind { fields } else { &[] }
    }

    const fn scalar(kind: Kind, size: usize) -> Self {
        Self { kind, size, align: size, flat: 1, plain: true }
    }

    /// An address and a length.
    fn pointer(kind: Kind) -> Self {
        Self { kind, size: 8, align: 4, flat: 2, plain: true }
    }
}

/// The little-endian number in the first `size` bytes.
pub fn number(bytes: &[u8], size: usize) -> u64 {
    let mut wide = [0; 8];
    wide[..size].copy_from_slice(&bytes[..size]);
    u64::from_le_bytes(wide)
}

pub fn signed_number(bytes: &[u8], size: usize) -> i64 {
    let unused = 64 - 8 * size;
    (number(bytes, size) << unused).cast_signed() >> unused
}
