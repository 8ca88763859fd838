//! The Rust types of a world's values.

use proc_macro2::TokenStream;
use quote::quote;
use wit_parser::{Docs, Function, Handle, LiveTypes, Type, TypeDefKind, TypeId};

use super::layout::{Layout, Modules, Scope, allowed, docs, path, type_name, value_name};

/// Writes types for code that is in one module, and belongs to one scope.
#[derive(Clone, Copy)]
pub struct Types<'a> {
    pub layout: &'a Layout<'a>,
    pub scope: &'a Scope<'a>,
    pub module: &'a [String],
}

/// Defines a scope's types, but for its resources.
pub fn define(layout: &Layout<'_>, scope: &Scope<'_>, modules: &mut Modules) {
    let types = Types { layout, scope, module: &scope.module };
    scope.types.iter().for_each(|&id| modules.add(&scope.module, types.definition(id)));
}

impl Types<'_> {
    pub fn owned(&self, ty: &Type) -> TokenStream {
        match *ty {
            Type::Bool => quote!(bool),
            Type::U8 => quote!(u8),
            Type::U16 => quote!(u16),
            Type::U32 => quote!(u32),
            Type::U64 => quote!(u64),
            Type::S8 => quote!(i8),
            Type::S16 => quote!(i16),
            Type::S32 => quote!(i32),
            Type::S64 => quote!(i64),
            Type::F32 => quote!(f32),
            Type::F64 => quote!(f64),
            Type::Char => quote!(char),
            Type::String => quote!(::std::string::String),
            Type::ErrorContext => {
                quote!(::core::compile_error!("`error-context` is not part of WASI 0.2"))
            }
            Type::Id(id) => self.named(id).unwrap_or_else(|| self.structure(id)),
        }
    }

    /// As a parameter of a client's function, which only has to read it.
    pub fn borrowed(&self, ty: &Type) -> TokenStream {
        let owned = self.owned(ty);
        let &Type::Id(id) = ty else {
            return if *ty == Type::String { quote!(&str) } else { owned };
        };
        let (id, scope) = self.layout.original(id, self.scope);
        let inner = Self { scope, ..*self };
        match &self.layout.resolve.types[id].kind {
            TypeDefKind::Type(ty) => inner.borrowed(ty),
            TypeDefKind::List(item) => {
                let item = inner.owned(item);
                quote!(&[#item])
            }
            TypeDefKind::Option(value) => {
                let value = inner.borrowed(value);
                quote!(::core::option::Option<#value>)
            }
            TypeDefKind::Record(_)
            | TypeDefKind::Variant(_)
            | TypeDefKind::Flags(_)
            | TypeDefKind::Handle(Handle::Borrow(_)) => quote!(&#owned),
            _ => owned,
        }
    }

    /// What a call of the function gives. A `result`'s `err` is the call's own error.
    pub fn success(&self, function: &Function) -> TokenStream {
        if let Some(Type::Id(id)) = function.result {
            let (id, scope) = self.layout.original(id, self.scope);
            if let TypeDefKind::Result(result) = &self.layout.resolve.types[id].kind {
                return Self { scope, ..*self }.optional(result.ok.as_ref());
            }
        }
        self.optional(function.result.as_ref())
    }

    fn optional(&self, ty: Option<&Type>) -> TokenStream {
        ty.map_or(quote!(()), |ty| self.owned(ty))
    }

    fn named(&self, id: TypeId) -> Option<TokenStream> {
        let name = type_name(self.layout.resolve.types[id].name.as_ref()?);
        Some(path(self.module, &self.layout.owner(id, self.scope).module, &name))
    }

    fn structure(&self, id: TypeId) -> TokenStream {
        match &self.layout.resolve.types[id].kind {
            TypeDefKind::Type(ty) => self.owned(ty),
            TypeDefKind::List(item) => {
                let item = self.owned(item);
                quote!(::std::vec::Vec<#item>)
            }
            TypeDefKind::Option(value) => {
                let value = self.owned(value);
                quote!(::core::option::Option<#value>)
            }
            TypeDefKind::Result(result) => {
                let (ok, err) =
                    (self.optional(result.ok.as_ref()), self.optional(result.err.as_ref()));
                quote!(::core::result::Result<#ok, #err>)
            }
            TypeDefKind::Tuple(tuple) => {
                let items = tuple.types.iter().map(|ty| self.owned(ty));
                quote!((#(#items,)*))
            }
            &TypeDefKind::Handle(Handle::Own(resource) | Handle::Borrow(resource)) => {
                let (resource, scope) = self.layout.original(resource, self.scope);
                let name = Self { scope, ..*self }.named(resource);
                match scope {
                    Scope { is_wasi: true, .. } => quote!(::isolatch::Handle),
                    Scope { is_export: true, .. } => quote!(#name),
                    _ => quote!(::isolatch::Handle<dyn #name>),
                }
            }
            _ => unreachable!("other types have names, or were refused"),
        }
    }

    fn definition(&self, id: TypeId) -> TokenStream {
        let definition = &self.layout.resolve.types[id];
        let wit_name = definition.name.as_deref().unwrap_or_default();
        let (name, docs, allowed) = (type_name(wit_name), docs(&definition.docs), allowed());
        let compared = (!self.has_resources(id)).then(|| quote!(PartialEq));
        let serde = serde();
        let ordered =
            quote!(#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)] #serde);
        let item = match &definition.kind {
            TypeDefKind::Record(record) => {
                let fields = record.fields.iter().map(|field| {
                    let (about, name) = (member(&field.name, &field.docs), value_name(&field.name));
                    let (bytes, ty) = (self.as_bytes(&field.ty), self.owned(&field.ty));
                    quote!(#about #bytes pub #name: #ty)
                });
                quote!(#[derive(Clone, Debug, #compared)] #serde pub struct #name { #(#fields),* })
            }
            TypeDefKind::Variant(variant) => {
                let cases = variant.cases.iter().map(|case| {
                    let (about, name) = (member(&case.name, &case.docs), type_name(&case.name));
                    let value = case.ty.as_ref().map(|ty| {
                        let (bytes, ty) = (self.as_bytes(ty), self.owned(ty));
                        quote!((#bytes #ty))
                    });
                    quote!(#about #name #value)
                });
                quote!(#[derive(Clone, Debug, #compared)] #serde pub enum #name { #(#cases),* })
            }
            TypeDefKind::Enum(names) => {
                let cases = names.cases.iter().map(|case| plain_case(&case.name, &case.docs));
                quote!(#ordered pub enum #name { #(#cases),* })
            }
            TypeDefKind::Flags(flags) => {
                let cases = flags.flags.iter().map(|flag| plain_case(&flag.name, &flag.docs));
                let flag = type_name(&format!("{wit_name}-flag"));
                return quote! {
                    #docs #allowed pub type #name = ::std::collections::BTreeSet<#flag>;
                    #allowed #ordered pub enum #flag { #(#cases),* }
                };
            }
            _ if self.layout.kind(&Type::Id(id)) == Some(&TypeDefKind::Resource) => return quote!(),
            _ => {
                let structure = self.structure(id);
                return quote!(#docs #allowed pub type #name = #structure;);
            }
        };
        // `Error::app` asks for this.
        let display = self.is_an_error(id).then(|| {
            quote! {
                impl ::core::fmt::Display for #name {
                    fn fmt(&self, f: &mut ::core::fmt::Formatter<'_>) -> ::core::fmt::Result {
                        ::core::fmt::Debug::fmt(self, f)
                    }
                }
            }
        });
        quote!(#docs #allowed #item #display)
    }

    fn as_bytes(&self, ty: &Type) -> Option<TokenStream> {
        let is_bytes = self.layout.kind(ty) == Some(&TypeDefKind::List(Type::U8));
        is_bytes
            .then(|| quote!(#[serde(serialize_with = "::isolatch::__private::serialize_bytes")]))
    }

    fn has_resources(&self, id: TypeId) -> bool {
        let (resolve, mut parts) = (self.layout.resolve, LiveTypes::default());
        parts.add_type_id(resolve, id);
        parts.iter().any(|part| resolve.types[part].kind == TypeDefKind::Resource)
    }

    fn is_an_error(&self, id: TypeId) -> bool {
        let Layout { resolve, .. } = self.layout;
        let is_this = |kind: &TypeDefKind| std::ptr::eq(kind, &resolve.types[id].kind);
        resolve.types.iter().any(|(_, ty)| match &ty.kind {
            TypeDefKind::Result(result) => {
                result.err.and_then(|it| self.layout.kind(&it)).is_some_and(is_this)
            }
            _ => false,
        })
    }
}

/// Derives serde's traits, for a crate that need not depend on it.
pub fn serde() -> TokenStream {
    quote! {
        #[derive(::isolatch::__private::serde::Serialize, ::isolatch::__private::serde::Deserialize)]
        #[serde(crate = "::isolatch::__private::serde")]
    }
}

/// The attributes of a field or a case.
fn member(name: &str, about: &Docs) -> TokenStream {
    let about = docs(about);
    quote!(#about #[serde(rename = #name)])
}

fn plain_case(name: &str, about: &Docs) -> TokenStream {
    let (about, name) = (member(name, about), type_name(name));
    quote!(#about #name)
}
