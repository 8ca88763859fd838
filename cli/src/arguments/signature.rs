//! A function's parameters, from the text of its signature in Rust or in WIT.
//!
//! The guest wrote that text, and the host may have cut it short. Whatever is not understood is
//! [`Type::Unknown`].

/// Types inside more types than this are not looked at.
pub(super) const MAX_DEPTH: usize = 64;

/// A parameter, a field or a case.
pub struct Parameter {
    pub name: String,
    pub ty: Type,
    /// Whether a call can leave it out, and whether it must give it by name. Only a script has either.
    pub has_default: bool,
    pub is_named_only: bool,
}

/// As much of a type as decides how text is read.
pub enum Type {
    Text,
    Bool,
    Integer,
    Float,
    Option(Box<Type>),
    List(Box<Type>),
    Tuple(Vec<Type>),
    Map(Box<Type>, Box<Type>),
    Record(Vec<Parameter>),
    Variant(Vec<Parameter>),
    /// What a case has that has no value.
    Unit,
    /// A struct, an alias, or any other type of which there is only a name.
    Unknown,
    /// A script's integer, of any size.
    LongInteger,
    /// Whatever the text is as JSON, which is what a script gets where it does not say.
    Any,
}

pub(super) fn parameters(signature: &str) -> Vec<Parameter> {
    fields(signature.strip_prefix('(').unwrap_or_default(), 0)
}

/// Whether two names differ at most as `unit-price`, `unit_price`, `UnitPrice` and `Unit Price` do.
pub fn is_same_name(one: &str, other: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        let kept = name.chars().filter(|&c| !c.is_whitespace() && c != '-' && c != '_');
        kept.flat_map(char::to_lowercase)
    }
    one == other || letters(one).next().is_some() && letters(one).eq(letters(other))
}

impl Parameter {
    pub(super) fn new(name: &str, ty: Type) -> Self {
        Self { name: name.to_owned(), ty, has_default: false, is_named_only: false }
    }

    /// Finds a name, as it is spelt or else in any other spelling.
    pub fn position(all: &[Self], name: &str) -> Option<usize> {
        let exact = all.iter().position(|it| it.name == name);
        exact.or_else(|| all.iter().position(|it| is_same_name(&it.name, name)))
    }

    /// Whether there is a first, and all the others have defaults.
    pub fn need_only_first(all: &[Self]) -> bool {
        all.split_first().is_some_and(|(_, later)| later.iter().all(|it| it.has_default))
    }

    pub fn is_optional(&self) -> bool {
        self.has_default || matches!(self.ty, Type::Option(_))
    }
}

impl Type {
    /// The type inside any options.
    pub fn present(&self) -> &Self {
        if let Self::Option(inner) = self { inner.present() } else { self }
    }

    pub fn has_unknown(&self) -> bool {
        match self {
            Self::Unknown => true,
            Self::Text | Self::Bool | Self::Integer | Self::Float | Self::Unit => false,
            Self::LongInteger | Self::Any => false,
            Self::Option(inner) | Self::List(inner) => inner.has_unknown(),
            Self::Tuple(items) => items.iter().any(Self::has_unknown),
            Self::Map(key, value) => key.has_unknown() || value.has_unknown(),
            Self::Record(all) | Self::Variant(all) => all.iter().any(|it| it.ty.has_unknown()),
        }
    }

    fn parse(text: &str, depth: usize) -> Self {
        if depth > MAX_DEPTH {
            return Self::Unknown;
        }
        let (text, depth) = (text.trim(), depth + 1);
        let Some(at) = text.find(['&', '(', '[', '{', '<']) else { return Self::named(text) };
        let (name, bracket, inside) = (text[..at].trim(), &text[at..=at], &text[at + 1..]);
        let types = || {
            let types = split(inside, ',').filter(|it| !it.starts_with('\''));
            types.map(|it| Self::parse(it, depth)).collect::<Vec<_>>()
        };
        match (standard_name(name), bracket) {
            ("", "&") => Self::parse(without_lifetime(inside), depth),
            ("", "(") if inside.trim() == ")" => Self::Unit,
            ("", "(") if inside.contains(',') => Self::Tuple(types()),
            ("", "[") => {
                Self::List(Self::parse(split(inside, ';').next().unwrap_or(""), depth).into())
            }
            ("tuple", "<") => Self::Tuple(types()),
            ("record", "{") => Self::Record(fields(inside, depth)),
            ("variant" | "enum", "{") => Self::Variant(cases(inside, depth)),
            ("flags", "{") => Self::List(Self::Variant(cases(inside, depth)).into()),
            (name, "<") => Self::generic(name, types()).unwrap_or(Self::Unknown),
            _ => Self::Unknown,
        }
    }

    fn named(path: &str) -> Self {
        match standard_name(path) {
            "String" | "str" | "string" | "char" | "PathBuf" => Self::Text,
            "bool" => Self::Bool,
            "f32" | "f64" => Self::Float,
            "_" => Self::Unit,
            name => match name.strip_prefix(['i', 'u', 's']) {
                Some("8" | "16" | "32" | "64" | "128" | "size") => Self::Integer,
                _ => Self::Unknown,
            },
        }
    }

    fn generic(name: &str, arguments: Vec<Self>) -> Option<Self> {
        let mut arguments = arguments.into_iter();
        let first = arguments.next()?;
        Some(match name {
            "Box" | "Rc" | "Arc" | "Cow" => first,
            "Option" | "option" => Self::Option(first.into()),
            "Vec" | "VecDeque" | "BTreeSet" | "HashSet" | "list" => Self::List(first.into()),
            "BTreeMap" | "HashMap" => Self::Map(first.into(), arguments.next()?.into()),
            "Result" | "result" => {
                let cases = [("Ok", first), ("Err", arguments.next()?)];
                Self::Variant(cases.map(|(name, ty)| Parameter::new(name, ty)).into())
            }
            _ => return None,
        })
    }
}

/// The end of a path in the standard library. Another crate's `String` could be anything.
fn standard_name(path: &str) -> &str {
    match path.trim_start_matches([':', ' ']).split_once("::") {
        Some(("std" | "core" | "alloc", rest)) => rest.rsplit("::").next().unwrap_or(rest),
        _ => path,
    }
}

fn without_lifetime(borrowed: &str) -> &str {
    let after = borrowed.trim_start().strip_prefix('\'');
    after
        .map_or(borrowed, |name| name.trim_start_matches(|c: char| c.is_alphanumeric() || c == '_'))
}

fn fields(text: &str, depth: usize) -> Vec<Parameter> {
    let field = |text: &str| {
        // A name may be a pattern, with colons inside its brackets.
        let name = split(text, ':').next().unwrap_or_default();
        let ty = text.strip_prefix(name).and_then(|ty| ty.strip_prefix(": ")).unwrap_or_default();
        Parameter::new(name, Type::parse(ty, depth))
    };
    split(text, ',').map(field).collect()
}

fn cases(text: &str, depth: usize) -> Vec<Parameter> {
    let case = |text: &str| match text.split_once('(') {
        Some((name, ty)) => {
            let ty = Type::parse(ty.strip_suffix(')').unwrap_or(ty), depth);
            Parameter::new(name, ty)
        }
        None => Parameter::new(text, Type::Unit),
    };
    split(text, ',').map(case).collect()
}

fn split(text: &str, separator: char) -> impl Iterator<Item = &str> {
    Syntax { opening: "([{<", closing: ")]}>", quotes: "" }.split(text, separator)
}

/// The brackets and the quotes of a signature's language.
pub(super) struct Syntax {
    pub opening: &'static str,
    pub closing: &'static str,
    pub quotes: &'static str,
}

impl Syntax {
    /// The parts between the separators that are in no bracket or quote, up to a bracket that closes none.
    pub fn split(self, text: &str, separator: char) -> impl Iterator<Item = &str> {
        let (mut parts, mut start, mut end) = (Vec::new(), 0, text.len());
        let (mut open, mut quote, mut characters) = (0_usize, None, text.char_indices());
        while let Some((at, c)) = characters.next() {
            match c {
                '\\' if quote.is_some() => _ = characters.next(),
                _ if quote.is_some() => _ = quote.take_if(|quote| *quote == c),
                _ if self.quotes.contains(c) => quote = Some(c),
                _ if self.opening.contains(c) => open += 1,
                _ if self.closing.contains(c) && open > 0 => open -= 1,
                _ if self.closing.contains(c) => {
                    end = at;
                    break;
                }
                _ if c == separator && open == 0 => {
                    parts.push(&text[start..at]);
                    start = at + 1;
                }
                _ => {}
            }
        }
        parts.push(&text[start..end]);
        parts.into_iter().map(str::trim).filter(|part| !part.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_paths_and_lifetimes_do_not_hide_a_type() {
        let all = parameters(
            "(a: &'a str, (x, y): (u8, f32), Point { x : b }: Point, c: std::vec::Vec<Cow<'_, str>>, \
             d: other::String, e: option<record { f: list<s8> }>) -> (u8, u8)",
        );
        let names: Vec<_> = all.iter().map(|it| &*it.name).collect();
        assert_eq!(names, ["a", "(x, y)", "Point { x : b }", "c", "d", "e"]);
        let unknown: Vec<_> = all.iter().map(|it| it.ty.has_unknown()).collect();
        assert_eq!(unknown, [false, false, true, false, true, false]);
    }

    #[test]
    fn any_text_is_a_signature() {
        let whole = "(é: &'é [(variant { a(result<_, u8>), b }, BTreeMap<i8, ()>); 3], : :)";
        for (end, _) in whole.char_indices() {
            parameters(&whole[..end]);
        }
        assert!(parameters(&format!("(a: {}", "Vec<".repeat(4000)))[0].ty.has_unknown());
    }
}
