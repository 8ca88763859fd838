//! One call in JSON: an array of arguments, an object of them, or a function's only argument.

use isolatch::unstable::Payload;
use isolatch::unstable::text::{cut, listing};
use isolatch::{Error, Result};

use super::calls::{Calls, Origin};
use crate::arguments::{Arguments, Parameter, Parameters, Type, Value};
use crate::json;

/// Reads a value that must be JSON.
pub fn from_json(text: &str, origin: Origin, calls: &Calls) -> Result<Payload> {
    let json = json::check(text).map_err(|why| not_json(text, why, origin))?;
    let mut arguments = calls.arguments();
    let pushed = match (json.as_bytes()[0], &calls.parameters[..]) {
        (b'[', _) => json::items(json, |item| arguments.push(Value::Json(item))),
        (b'{', [only]) if !calls.parameters.takes_any_name && is_only_argument(json, only) => {
            arguments.push(Value::Json(json))
        }
        (b'{', _) => by_name(json, &calls.parameters, &mut arguments),
        _ if calls.parameters.can_take_one() => arguments.push(Value::Json(json)),
        _ => return Err(origin.mismatch(" should be a JSON array of arguments, such as [1, 2]")),
    };
    pushed.map(|()| arguments.finish()).map_err(|why| origin.mismatch(format_args!(": {why}")))
}

/// Reads a line. If that is a function's only argument, it is read as `call` reads one.
pub fn from_line(line: &str, origin: Origin, calls: &Calls) -> Result<Payload> {
    if !calls.parameters.can_take_one() || line.trim_start().starts_with(['[', '{', '"']) {
        return from_json(line, origin, calls);
    }
    let mut arguments = calls.arguments();
    let pushed = arguments.push(Value::word(line.trim()));
    pushed.map(|()| arguments.finish()).map_err(|why| origin.mismatch(format_args!(": {why}")))
}

/// Whether an array has one item for each parameter, and none that is plainly of another type.
pub fn could_be_arguments(array: &str, parameters: &[Parameter]) -> bool {
    let mut left = parameters.iter();
    let fit = json::items(array, |item| {
        left.next().filter(|it| could_be(item, &it.ty)).map(drop).ok_or_else(String::new)
    });
    fit.is_ok() && left.all(|it| it.has_default)
}

fn could_be(json: &str, ty: &Type) -> bool {
    match (ty, json.as_bytes()[0]) {
        (Type::Unknown | Type::Any, _) | (Type::Option(_), b'n') => true,
        (Type::Option(inner), _) => could_be(json, inner),
        (Type::List(item), b'[') => {
            json::items(json, |it| could_be(it, item).then_some(()).ok_or_else(String::new)).is_ok()
        }
        (Type::Tuple(_), first) => first == b'[',
        (Type::List(_), _) | (_, b'[') => false,
        (Type::Map(..) | Type::Record(_), first) => first == b'{',
        (Type::Variant(_), _) => true,
        (_, first) => first != b'{',
    }
}

/// Whether an object is the value of a function's one parameter, and does not just hold that.
fn is_only_argument(object: &str, only: &Parameter) -> bool {
    let (mut count, mut holds_it) = (0, false);
    let _ = json::entries(object, |name, value| {
        let is_named = Parameter::position(std::slice::from_ref(only), name).is_some();
        (count, holds_it) = (count + 1, is_named && could_be(value, &only.ty));
        Ok(())
    });
    let is_by_name = if count == 0 { only.is_optional() } else { count == 1 && holds_it };
    !is_by_name && could_be(object, &only.ty)
}

/// Gives an object's values to the parameters that it names.
fn by_name(
    object: &str,
    parameters: &Parameters,
    arguments: &mut Arguments<'_>,
) -> Result<(), String> {
    let (mut values, mut others) = (vec![None; parameters.len()], Vec::new());
    json::entries(object, |name, value| {
        let index = Parameter::position(parameters, name);
        if index.is_none() && parameters.takes_any_name {
            others.push((name.to_owned(), value));
            return Ok(());
        }
        let index = index.ok_or_else(|| {
            let (name, known) = (cut(format_args!("{name}")), parameters.iter().map(|it| &it.name));
            format!("there is no parameter `{name}`; the function has {}", listing(known))
        })?;
        match values[index].replace(value) {
            Some(_) => Err(format!("`{}` is given twice", parameters[index].name)),
            None => Ok(()),
        }
    })?;
    for (value, parameter) in values.into_iter().zip(parameters.iter()) {
        match value {
            Some(value) => arguments.push_to_parameter(Value::Json(value))?,
            None if parameter.has_default => arguments.skip(),
            None if parameter.is_optional() => arguments.push_to_parameter(Value::Json("null"))?,
            None => return Err(format!("`{}` is missing", parameter.name)),
        }
    }
    others.into_iter().try_for_each(|(name, value)| arguments.push_named(&name, Value::Json(value)))
}

fn not_json(text: &str, why: serde_json::Error, origin: Origin) -> Error {
    // Reading the values explains more than passing over them, such as a trailing comma.
    let why = json::push(text, &mut Vec::new()).err().unwrap_or(why);
    let (cause, column) = (json::cause(&why), why.column());
    match why.line() as u64 {
        ..=1 => origin.mismatch(format_args!(" is not JSON: {cause} at column {column}")),
        line => {
            let line = origin.first_line() + line - 1;
            origin.mismatch(format_args!(" is not JSON: {cause} at line {line}, column {column}"))
        }
    }
}
