//! The functions that the prelude's durable workers are built on.

use rquickjs::convert::List;
use rquickjs::function::Func;
use rquickjs::{Atom, Filter, Object, Result, TypedArray};

use crate::engine::{Value, ctx};
use crate::opaque::Opaque;
use crate::types::{Attachment, Payload};
use crate::{decode, encode, host};

pub fn add_to(native: &Object<'static>) -> Result<()> {
    native.set("durable", Func::from(durable))?;
    native.set("encode", Func::from(encode_state))?;
    native.set("decode", Func::from(decode_state))?;
    native.set("privateFields", Func::from(private_fields))?;
    native.set("hasPrivateMethods", Func::from(has_private_methods))?;
    native.set("setPrivateField", Func::from(set_private_field))
}

fn durable(guest: Value, class: String, key: String) -> Result<Value> {
    let guest = Opaque::handle(&guest).unwrap_or_else(host::own_guest);
    Opaque::Handle(host::durable(&guest, &class, &key)).into_value()
}

fn encode_state(state: Value) -> Result<TypedArray<'static, u8>> {
    TypedArray::new(ctx(), encode::result(&state)?.cbor)
}

fn decode_state(cbor: TypedArray<'static, u8>, handles: Vec<Value>) -> Result<Value> {
    let attachments = handles.iter().filter_map(Opaque::handle).map(Attachment::Handle).collect();
    decode::result(Payload { cbor: encode::bytes(&cbor), attachments: Some(attachments) })
}

/// JavaScript cannot list them, but QuickJS keeps them as properties. A class and its base can each
/// have one of the same name, and then the later has a `'` added.
fn private_names(object: &Object<'static>) -> Result<Vec<(String, Atom<'static>)>> {
    let mut names: Vec<(String, Atom<'static>)> = Vec::new();
    for atom in object.own_keys::<Atom<'static>>(Filter::new().private()) {
        let atom = atom?;
        let mut name = atom.to_string()?;
        while names.iter().any(|(earlier, _)| *earlier == name) {
            name.push('\'');
        }
        names.extend(name.starts_with('#').then_some((name, atom)));
    }
    Ok(names)
}

fn private_fields(object: Object<'static>) -> Result<Vec<List<(String, Value)>>> {
    let fields = private_names(&object)?.into_iter();
    fields.map(|(name, atom)| Ok(List((name, object.get(atom)?)))).collect()
}

/// QuickJS then gives it one more private property, which is no field.
fn has_private_methods(object: Object<'static>) -> Result<bool> {
    let all = object.own_keys::<Atom<'static>>(Filter::new().private()).count();
    Ok(all > private_names(&object)?.len())
}

/// Gives whether the object has such a field.
fn set_private_field(object: Object<'static>, name: String, value: Value) -> Result<bool> {
    let field = private_names(&object)?.into_iter().find(|(known, _)| *known == name);
    field.map_or(Ok(false), |(_, atom)| object.set(atom, value).map(|()| true))
}
