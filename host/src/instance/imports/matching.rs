//! Finds the binding and the method that an imported function is to call.

use isolatch_core::unstable::text::listing;
use isolatch_core::unstable::{Method, Signature};

use super::Binding;
use crate::limits;
use crate::wit::{self, Origin, names};

pub enum Found {
    /// A method of the resource that is the function's first argument.
    Resource(Method),
    /// One of the binding at this index.
    Method(usize, Method),
    Unbound,
    /// It has a binding, which cannot serve it for this reason.
    Lacking(String),
}

/// An error says how the function differs from the export that it is bound to.
pub fn find(function: &wit::Signature, bindings: &[Binding]) -> Result<Found, String> {
    let method = function.as_method().filter(|(kind, _)| kind.origin == Origin::Imported);
    let found = match (method, binding_of(function, bindings)) {
        (Some((_, name)), _) => {
            Found::Resource(names::in_rust(&limits::clip(name.to_owned(), limits::MAX_NAME)).into())
        }
        (None, Some(index)) => match method_for(function, &bindings[index])? {
            Some(method) => Found::Method(index, method.name.clone().into()),
            None => {
                let known = listing(bindings[index].methods.iter().map(|method| &method.name));
                return Ok(Found::Lacking(format!("what it is bound to has only {known}")));
            }
        },
        (None, None) => return Ok(Found::Unbound),
    };
    let why = "it has a resource of WASI's, and no handle can stand for one";
    Ok(if function.can_cross() { found } else { Found::Lacking(why.to_owned()) })
}

/// A binding of the function comes before one of its interface, and a longer name before a shorter.
fn binding_of(function: &wit::Signature, bindings: &[Binding]) -> Option<usize> {
    let interface = function.interface.as_deref();
    if interface.is_some_and(names::is_contract) {
        return None;
    }
    let of_interface = interface.into_iter().flat_map(names::of_interface).map(str::to_owned);
    // A short name that is meant for one of the guest's own interfaces must not replace WASI's.
    let is_wasi = interface.is_some_and(names::is_wasi);
    let position = |name: String| {
        bindings
            .iter()
            .position(|Binding { import, .. }| names::are_compatible_items(import, &name))
    };
    let all = function.names().into_iter().chain(of_interface);
    all.filter(|name| !is_wasi || name.starts_with("wasi:")).find_map(position)
}

/// The importer chose its functions' names. So if what it is bound to has the interface, it gets
/// nothing outside that. Otherwise it gets a method of the same name, however that is spelt.
fn method_for<'a>(
    function: &wit::Signature,
    Binding { import, methods, .. }: &'a Binding,
) -> Result<Option<&'a Signature>, String> {
    let name = function.name();
    let same = methods.iter().find(|it| names::are_compatible_items(&it.name, &name));
    if let Some(export) = same {
        let expected = function.text();
        if function.interface.is_some() && export.text != expected {
            let found = &export.text;
            return Err(format!("it imports `{name}{expected}`, but is bound to `{name}{found}`"));
        }
        return Ok(same);
    }
    let short = |interface| names::of_interface(interface)[2];
    let (own, is_named) = (function.interface.as_deref(), function.names().contains(import));
    let in_interfaces = methods.iter().filter_map(|it| Some((it, it.name.split_once('#')?)));
    let mut alike =
        in_interfaces.clone().filter(|(_, (it, _))| own.map(short) == Some(short(it))).peekable();
    let is_same = |(_, (_, name)): &(_, (_, &str))| *name == &*function.function;
    if alike.peek().is_some() {
        return Ok(alike.find(is_same).map(|(method, _)| method));
    }
    let letters = names::letters(&limits::clip(function.function.to_string(), limits::MAX_NAME));
    let plain =
        methods.iter().find(|it| !it.name.contains('#') && names::letters(&it.name) == letters);
    // A function that is bound by its own name may be in any interface, if it is in only one.
    let mut elsewhere =
        in_interfaces.filter(|it| is_named && is_same(it)).map(|(method, _)| method);
    Ok(plain.or_else(|| elsewhere.next().filter(|_| elsewhere.next().is_none())))
}
