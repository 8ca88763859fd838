//! A function's type as text, which is compared with a guest's. So it must be spelt exactly as the
//! host's `wit/spelling.rs` does.

use wit_parser::{Function, Handle, Resolve, Type, TypeDefKind, TypeId};

pub fn signature(resolve: &Resolve, function: &Function) -> String {
    let parameters =
        function.params.iter().map(|it| format!("{}: {}", it.name, spell(resolve, &it.ty)));
    let result = function.result.map(|ty| format!(" -> {}", spell(resolve, &ty)));
    format!("({}){}", list(parameters), result.unwrap_or_default())
}

fn spell(resolve: &Resolve, ty: &Type) -> String {
    let name = match *ty {
        Type::Bool => "bool",
        Type::U8 => "u8",
        Type::U16 => "u16",
        Type::U32 => "u32",
        Type::U64 => "u64",
        Type::S8 => "s8",
        Type::S16 => "s16",
        Type::S32 => "s32",
        Type::S64 => "s64",
        Type::F32 => "f32",
        Type::F64 => "f64",
        Type::Char => "char",
        Type::String => "string",
        Type::ErrorContext => "_",
        Type::Id(id) => return spell_out(resolve, id),
    };
    name.to_owned()
}

fn spell_out(resolve: &Resolve, id: TypeId) -> String {
    let of = |ty: &Type| spell(resolve, ty);
    let optional = |ty: &Option<Type>| ty.as_ref().map_or("_".to_owned(), of);
    let braces = |kind, members| format!("{kind} {{ {members} }}");
    match &resolve.types[id].kind {
        TypeDefKind::Type(ty) => of(ty),
        TypeDefKind::Resource => resolve.types[id].name.clone().unwrap_or_default(),
        TypeDefKind::Handle(Handle::Own(resource)) => spell_out(resolve, *resource),
        TypeDefKind::Handle(Handle::Borrow(resource)) => {
            format!("borrow<{}>", spell_out(resolve, *resource))
        }
        TypeDefKind::List(item) => format!("list<{}>", of(item)),
        TypeDefKind::Option(value) => format!("option<{}>", of(value)),
        TypeDefKind::Result(result) => {
            format!("result<{}, {}>", optional(&result.ok), optional(&result.err))
        }
        TypeDefKind::Tuple(tuple) => format!("tuple<{}>", list(tuple.types.iter().map(of))),
        TypeDefKind::Record(record) => braces(
            "record",
            list(record.fields.iter().map(|it| format!("{}: {}", it.name, of(&it.ty)))),
        ),
        TypeDefKind::Variant(variant) => {
            let cases = variant.cases.iter().map(|case| match &case.ty {
                Some(ty) => format!("{}({})", case.name, of(ty)),
                None => case.name.clone(),
            });
            braces("variant", list(cases))
        }
        TypeDefKind::Enum(names) => {
            braces("enum", list(names.cases.iter().map(|it| it.name.clone())))
        }
        TypeDefKind::Flags(names) => {
            braces("flags", list(names.flags.iter().map(|it| it.name.clone())))
        }
        _ => "_".to_owned(),
    }
}

fn list(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}
