//! WIT types, with their layout in the canonical ABI.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt::Debug;
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;
use wasmtime::component::__internal::{ComponentTypes, InstanceType, InterfaceType as Type};
use wasmtime::component::ResourceType;
use wasmtime::component::types::ComponentFunc;

use super::resources::{Origin, ResourceKind, ResourceUse};

/// With more core values than this, parameters go through memory.
pub const MAX_FLAT: usize = 16;
/// How many of a component's tuples are found without a lock.
const FIRST_TUPLES: usize = 256;

pub static BYTE: Shape = Shape::scalar(Kind::Integer { signed: false }, 1);

pub struct Shape {
    pub kind: Kind,
    pub size: usize,
    pub align: usize,
    /// How many core values it takes as a parameter.
    pub flat: usize,
    pub content: Content,
}

/// The most that is anywhere in a type.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Content {
    Values,
    ImportedResources,
    ExportedResources,
    /// Something that cannot cross the wall.
    Opaque,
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
    Resource(ResourceUse),
    /// A type that is not part of WASI 0.2.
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
pub struct Shapes {
    types: Arc<ComponentTypes>,
    /// By their [keys](Self::key).
    kinds: HashMap<String, Arc<ResourceKind>>,
    made: RwLock<HashMap<Type, Arc<Shape>>>,
    /// Some of those again, by index. Each call asks for its parameters and its results, which are tuples.
    first_tuples: Box<[OnceLock<Arc<Shape>>]>,
    /// The records of functions' parameters, by the same kind of key.
    parameters: RwLock<HashMap<String, Arc<Shape>>>,
}

impl Shapes {
    pub fn new(types: Arc<ComponentTypes>, kinds: HashMap<String, Arc<ResourceKind>>) -> Self {
        let first_tuples = (0..FIRST_TUPLES).map(|_| OnceLock::new()).collect();
        Self { types, kinds, made: RwLock::default(), first_tuples, parameters: RwLock::default() }
    }

    /// Wasmtime's public types cannot be hashed, but each prints as its index in the component.
    pub fn key(ty: &impl Debug) -> String {
        format!("{ty:?}")
    }

    pub fn kind(&self, resource: &ResourceType) -> Option<Arc<ResourceKind>> {
        self.kinds.get(&Self::key(resource)).cloned()
    }

    pub fn instance_type(&self) -> InstanceType<'_> {
        InstanceType { types: &self.types, resources: None }
    }

    pub fn of(&self, ty: Type) -> Arc<Shape> {
        if let Some(shape) = self.made.read().get(&ty) {
            return shape.clone();
        }
        let shape = Arc::new(self.make(ty));
        self.made.write().entry(ty).or_insert(shape).clone()
    }

    /// Gives the tuple of a function's parameters their names.
    pub fn of_parameters(&self, function: &ComponentFunc, tuple: Type) -> Arc<Shape> {
        let named = || {
            let (tuple, names) = (self.of(tuple), function.params().map(|(name, _)| name));
            let shapes = tuple.fields().iter().map(|field| field.shape.clone());
            Arc::new(Shape::sequence(Kind::Record, names.zip(shapes)))
        };
        self.parameters.write().entry(Self::key(function)).or_insert_with(named).clone()
    }

    /// Like [`of`](Self::of), but quicker for the tuple of a function's parameters or results.
    #[inline]
    pub fn of_tuple(&self, ty: Type) -> Cow<'_, Arc<Shape>> {
        match ty {
            Type::Tuple(index)
                if let Some(kept) = self.first_tuples.get(index.as_u32() as usize) =>
            {
                Cow::Borrowed(kept.get_or_init(|| self.of(ty)))
            }
            _ => Cow::Owned(self.of(ty)),
        }
    }

    fn make(&self, ty: Type) -> Shape {
        let types = &*self.types;
        let integer = |signed, size| Shape::scalar(Kind::Integer { signed }, size);
        let opaque = Shape { content: Content::Opaque, ..Shape::scalar(Kind::Opaque, 4) };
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
            Type::List(list) if types[list].element == Type::U8 => Shape::pointer(Kind::Bytes),
            Type::List(list) => {
                let item = self.of(types[list].element);
                Shape { content: item.content, ..Shape::pointer(Kind::List(item)) }
            }
            Type::Record(record) => {
                let fields = types[record].fields.iter();
                Shape::sequence(Kind::Record, fields.map(|field| (&*field.name, self.of(field.ty))))
            }
            Type::Tuple(tuple) => {
                Shape::sequence(Kind::Tuple, types[tuple].types.iter().map(|&ty| ("", self.of(ty))))
            }
            Type::Variant(variant) => {
                let cases = types[variant].cases.iter();
                self.choice(Style::Variant, cases.map(|(name, &ty)| (&**name, ty)))
            }
            Type::Enum(names) => {
                self.choice(Style::Enum, types[names].names.iter().map(|name| (&**name, None)))
            }
            Type::Option(option) => {
                self.choice(Style::Option, [("none", None), ("some", Some(types[option].ty))])
            }
            // Spelt as serde spells them, so that a Rust `Result` can stand for one.
            Type::Result(result) => {
                self.choice(Style::Result, [("Ok", types[result].ok), ("Err", types[result].err)])
            }
            Type::Flags(flags) => {
                let names = &types[flags].names;
                let size = names.len().div_ceil(8).next_power_of_two();
                Shape::scalar(Kind::Flags(names.iter().cloned().collect()), size)
            }
            Type::Own(table) | Type::Borrow(table) => {
                let Some(kind) = self.kind(&self.instance_type().resource_type(table)) else {
                    return opaque;
                };
                let content = match kind.origin {
                    Origin::Imported => Content::ImportedResources,
                    Origin::Exported => Content::ExportedResources,
                    Origin::Host => Content::Opaque,
                };
                Shape { content, ..Shape::scalar(Kind::Resource(ResourceUse { kind, ty }), 4) }
            }
            _ => opaque,
        }
    }

    fn choice<'a>(
        &self,
        style: Style,
        cases: impl IntoIterator<Item = (&'a str, Option<Type>)>,
    ) -> Shape {
        let cases = cases.into_iter().map(|(name, ty)| (name.to_owned(), ty.map(|ty| self.of(ty))));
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
        let flat = 1 + most(|shape| shape.flat);
        let content = values().map(|shape| shape.content).max().unwrap_or(Content::Values);
        let kind = Kind::Choice(Choice { style, cases, tag, offset });
        Shape { kind, size, align, flat, content }
    }
}

impl Shape {
    pub fn fields(&self) -> &[Field] {
        if let Kind::Record(fields) | Kind::Tuple(fields) = &self.kind { fields } else { &[] }
    }

    /// The one result of a function that has any, if this is the tuple of its results.
    pub fn only_field(&self) -> Option<&Arc<Self>> {
        self.fields().first().map(|field| &field.shape)
    }

    /// Its cases, if it is a `result`.
    pub fn as_result(&self) -> Option<&Choice> {
        match &self.kind {
            Kind::Choice(choice) if choice.style == Style::Result => Some(choice),
            _ => None,
        }
    }

    fn sequence<'a>(
        kind: fn(Vec<Field>) -> Kind,
        shapes: impl Iterator<Item = (&'a str, Arc<Self>)>,
    ) -> Self {
        let (mut fields, mut size, mut align, mut flat, mut content) =
            (Vec::new(), 0_usize, 1, 0, Content::Values);
        for (name, shape) in shapes {
            let offset = size.next_multiple_of(shape.align);
            (size, align) = (offset + shape.size, shape.align.max(align));
            (flat, content) = (flat + shape.flat, content.max(shape.content));
            fields.push(Field { name: name.to_owned(), offset, shape });
        }
        Self { kind: kind(fields), size: size.next_multiple_of(align), align, flat, content }
    }

    const fn scalar(kind: Kind, size: usize) -> Self {
        Self { kind, size, align: size, flat: 1, content: Content::Values }
    }

    /// An address and a length.
    fn pointer(kind: Kind) -> Self {
        Self { kind, size: 8, align: 4, flat: 2, content: Content::Values }
    }
}

/// The little-endian number in the first `size` bytes, which are 1, 2, 4 or 8.
#[inline]
pub fn number(bytes: &[u8], size: usize) -> u64 {
    fn of_size<const SIZE: usize>(bytes: &[u8]) -> u64 {
        let mut wide = [0; 8];
        wide[..SIZE].copy_from_slice(&bytes[..SIZE]);
        u64::from_le_bytes(wide)
    }
    // A copy of a size that is not known would be a call.
    match size {
        1 => of_size::<1>(bytes),
        2 => of_size::<2>(bytes),
        4 => of_size::<4>(bytes),
        _ => of_size::<8>(bytes),
    }
}

/// The reverse.
#[inline]
pub fn write_number(bytes: &mut [u8], size: usize, number: u64) {
    let wide = number.to_le_bytes();
    match size {
        1 => bytes[0] = wide[0],
        2 => bytes[..2].copy_from_slice(&wide[..2]),
        4 => bytes[..4].copy_from_slice(&wide[..4]),
        _ => bytes[..8].copy_from_slice(&wide),
    }
}

pub fn signed_number(bytes: &[u8], size: usize) -> i64 {
    let unused = 64 - 8 * size;
    (number(bytes, size) << unused).cast_signed() >> unused
}
