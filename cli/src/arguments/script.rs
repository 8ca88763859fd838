//! A script's parameters, from a signature such as `(a: int, *, b: str = "x") -> int`.
//!
//! The script wrote that text. Whatever is not understood is [`Type::Any`].

use std::collections::HashMap;

use super::Parameters;
use super::signature::{MAX_DEPTH, Parameter, Syntax, Type};

/// A parameter with no annotation may have its type in `docs`, as JSDoc writes it.
pub fn parameters(signature: &str, docs: &str) -> Parameters {
    let documented = documented(docs);
    let type_of = |name: &str| documented.get(name).map_or(Type::Any, |ty| parse(ty, 0));
    let (mut all, mut is_named_only) = (Parameters::default(), false);
    for text in split(signature.strip_prefix('(').unwrap_or_default(), ',') {
        let declared = split(text, '=');
        let parts = split(declared.first().unwrap_or(&""), ':');
        let name = parts.first().copied().unwrap_or_default();
        let ty = parts.get(1).map_or_else(|| type_of(name), |annotation| parse(annotation, 0));
        match name {
            "/" => {}
            _ if name.starts_with("**") => all.takes_any_name = true,
            "*" => is_named_only = true,
            _ if name.starts_with(['*', '.']) => (all.rest, is_named_only) = (Some(ty), true),
            _ => {
                let has_default = declared.len() > 1;
                all.list.push(Parameter { has_default, is_named_only, ..Parameter::new(name, ty) });
            }
        }
    }
    // JavaScript's last parameter can be a pattern such as `{ unit, digits = 2 }`, which takes names.
    if let Some(last) = all.list.last_mut()
        && let Some(pattern) = last.name.clone().strip_prefix('{')
    {
        (last.has_default, all.takes_any_name) = (true, true);
        let keys = split(pattern, ',').into_iter().filter_map(|it| it.split(['=', ':']).next());
        all.list.extend(keys.map(str::trim).filter(|key| !key.starts_with('.')).map(|key| {
            Parameter {
                has_default: true,
                is_named_only: true,
                ..Parameter::new(key, type_of(key))
            }
        }));
    }
    all
}

/// Each name's type, from tags such as `@param {string} name` or `@param {number} [options.name=1]`.
fn documented(docs: &str) -> HashMap<&str, &str> {
    let tags = docs.split("@param").skip(1).filter_map(|tag| {
        let (ty, rest) = tag.trim_start().strip_prefix('{')?.split_once('}')?;
        let path = rest.split_whitespace().next()?.trim_start_matches('[');
        Some((path.split(['=', ']']).next()?.rsplit('.').next()?, ty))
    });
    tags.collect()
}

fn parse(annotation: &str, depth: usize) -> Type {
    let choices = split(annotation, '|');
    let present: Vec<_> =
        choices.iter().filter(|choice| !matches!(**choice, "None" | "null")).collect();
    let (name, inside) = match present[..] {
        _ if depth > MAX_DEPTH => return Type::Any,
        [only] if choices.len() > 1 => return Type::Option(parse(only, depth + 1).into()),
        [only] if let Some(item) = only.strip_suffix("[]") => {
            return Type::List(parse(item, depth + 1).into());
        }
        [only] => only.split_once('[').unwrap_or((only, "")),
        _ => return Type::Any,
    };
    let mut inner = split(inside, ',').into_iter().map(|it| parse(it, depth + 1));
    let mut next = || Box::new(inner.next().unwrap_or(Type::Any));
    match name {
        "str" | "string" => Type::Text,
        "bool" | "boolean" => Type::Bool,
        "int" => Type::LongInteger,
        "float" | "number" => Type::Float,
        "Optional" => Type::Option(next()),
        "list" | "List" | "Sequence" | "Iterable" | "set" | "frozenset" => Type::List(next()),
        "dict" | "Dict" | "Mapping" => Type::Map(next(), next()),
        _ => Type::Any,
    }
}

/// A default may be any expression, in which `<` is no bracket.
fn split(text: &str, separator: char) -> Vec<&str> {
    Syntax { opening: "([{", closing: ")]}", quotes: "\"'`" }.split(text, separator).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_default_hides_no_later_parameter() {
        let whole = r#"(a: int, /, b: str = ',)\'é', *rest: float, c: dict[str, int] | None = {1: 2}, **more) -> int"#;
        let all = parameters(whole, "");
        let seen: Vec<_> =
            all.iter().map(|it| (&*it.name, it.has_default, it.is_named_only)).collect();
        assert_eq!(seen, [("a", false, false), ("b", true, false), ("c", true, true)]);
        assert!(all.takes_any_name && matches!(all.rest, Some(Type::Float)));
        for (end, _) in whole.char_indices() {
            parameters(&whole[..end], "");
        }
    }
}
