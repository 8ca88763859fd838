//! A trait for each imported interface and resource.

use proc_macro2::{Ident, TokenStream};
use quote::quote;
use wit_parser::{Docs, Function, FunctionKind, TypeDefKind};

use super::layout::{Layout, Modules, Scope, allowed, docs, type_name, value_name};
use super::types::Types;

pub fn define(layout: &Layout<'_>, scope: &Scope<'_>, modules: &mut Modules) {
    if is_served(scope) {
        let types = Types { layout, scope, module: scope.outer_module() };
        modules
            .add(types.module, interface(types, &scope.item, scope.docs, scope.functions_of(None)));
    }
    for &id in scope.types.iter().filter(|_| !scope.is_wasi) {
        let (resource, types) =
            (&layout.resolve.types[id], Types { layout, scope, module: &scope.module });
        if let (TypeDefKind::Resource, Some(name)) = (&resource.kind, &resource.name) {
            let methods = scope.functions_of(Some(id));
            modules.add(types.module, interface(types, &type_name(name), &resource.docs, methods));
        }
    }
}

/// Whether the embedder has to implement a trait for it.
pub fn is_served(scope: &Scope<'_>) -> bool {
    !scope.is_export && scope.functions_of(None).next().is_some()
}

fn interface<'a>(
    types: Types<'_>,
    name: &Ident,
    about: &Docs,
    functions: impl Iterator<Item = &'a Function>,
) -> TokenStream {
    let methods = functions.map(|function| {
        let is_method = matches!(function.kind, FunctionKind::Method(_));
        let parameters = function.params.iter().skip(is_method.into()).map(|parameter| {
            let (name, ty) = (value_name(&parameter.name), types.owned(&parameter.ty));
            quote!(#name: #ty)
        });
        let (name, success) = (types.layout.function_name(function), types.success(function));
        let about = docs(&function.docs);
        quote!(#about async fn #name(&self, #(#parameters),*) -> ::isolatch::Result<#success>;)
    });
    let (about, allowed) = (docs(about), allowed());
    quote!(#about #[::isolatch::interface] #allowed pub trait #name { #(#methods)* })
}
