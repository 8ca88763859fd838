//! Types as WIT would write them, with named types spelt out.
//!
//! A type that repeats a type that repeats a type is short to declare and vast to spell out, so
//! writing stops at the length of a message.

use std::fmt::{self, Write};

use super::shape::{Choice, Field, Kind, Shape, Style};
use crate::limits;

/// Such as `(a: u32, b: string) -> bool`.
pub fn signature(parameters: &Shape, result: Option<&Shape>) -> String {
    Spelling::of(|out| {
        out.list(["(", ")"], parameters.fields(), Spelling::field)?;
        result.map_or(Ok(()), |result| out.write_str(" -> ").and_then(|()| out.shape(result)))
    })
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Spelling::of(|out| out.shape(self)))
    }
}

/// Text that fails to be written once it is too long.
struct Spelling(String);

impl Write for Spelling {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0.push_str(text);
        if self.0.len() > limits::MAX_MESSAGE { Err(fmt::Error) } else { Ok(()) }
    }
}

impl Spelling {
    fn of(write: impl FnOnce(&mut Self) -> fmt::Result) -> String {
        let mut out = Self(String::new());
        match write(&mut out) {
            Ok(()) => out.0,
            Err(fmt::Error) => limits::clip(out.0, limits::MAX_MESSAGE),
        }
    }

    fn shape(&mut self, shape: &Shape) -> fmt::Result {
        let bits = 8 * shape.size;
        match &shape.kind {
            Kind::Bool => self.write_str("bool"),
            Kind::Integer { signed } => write!(self, "{}{bits}", if *signed { 's' } else { 'u' }),
            Kind::Float => write!(self, "f{bits}"),
            Kind::Char => self.write_str("char"),
            Kind::String => self.write_str("string"),
            Kind::Bytes => self.write_str("list<u8>"),
            Kind::List(item) => self.list(["list<", ">"], [&**item], Self::shape),
            Kind::Record(fields) => self.list(["record { ", " }"], fields, Self::field),
            Kind::Tuple(fields) => {
                self.list(["tuple<", ">"], fields, |out, field| out.shape(&field.shape))
            }
            Kind::Choice(choice) => self.choice(choice),
            Kind::Flags(names) => {
                self.list(["flags { ", " }"], names, |out, name| out.write_str(name))
            }
            Kind::Resource(resource) if resource.is_owned() => self.write_str(&resource.kind.name),
            Kind::Resource(resource) => write!(self, "borrow<{}>", resource.kind.name),
            Kind::Opaque => self.write_str("_"),
        }
    }

    fn field(&mut self, field: &Field) -> fmt::Result {
        write!(self, "{}: ", field.name)?;
        self.shape(&field.shape)
    }

    fn choice(&mut self, Choice { style, cases, .. }: &Choice) -> fmt::Result {
        let (brackets, cases) = match style {
            Style::Variant => (["variant { ", " }"], &cases[..]),
            Style::Enum => (["enum { ", " }"], &cases[..]),
            Style::Option => (["option<", ">"], &cases[1..]),
            Style::Result => (["result<", ">"], &cases[..]),
        };
        self.list(brackets, cases, |out, (name, shape)| match (style, shape.as_deref()) {
            (Style::Option | Style::Result, Some(shape)) => out.shape(shape),
            (Style::Option | Style::Result, None) => out.write_str("_"),
            (_, Some(shape)) => out.list([&format!("{name}("), ")"], [shape], Self::shape),
            (_, None) => out.write_str(name),
        })
    }

    fn list<T>(
        &mut self,
        [open, close]: [&str; 2],
        items: impl IntoIterator<Item = T>,
        write: impl Fn(&mut Self, T) -> fmt::Result,
    ) -> fmt::Result {
        self.write_str(open)?;
        for (index, item) in items.into_iter().enumerate() {
            self.write_str(if index == 0 { "" } else { ", " })?;
            write(self, item)?;
        }
        self.write_str(close)
    }
}
