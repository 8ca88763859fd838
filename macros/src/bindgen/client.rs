//! The clients of a world, of its exported interfaces and of their resources. Each wraps a handle.

use proc_macro2::{Ident, Span, TokenStream};
use quote::{format_ident, quote};
use wit_parser::{Function, FunctionKind, TypeDefKind};

use super::imports::is_served;
use super::layout::{Layout, Modules, Scope, allowed, docs, path, type_name, value_name};
use super::spelling;
use super::types::{Types, serde};

/// What a world's client has of its own. An export of the same name gets a `_` after it.
const OWN_FUNCTIONS: [&str; 4] = ["bind", "isolate", "load", "with_imports"];

pub fn of_interface(layout: &Layout<'_>, scope: &Scope<'_>, modules: &mut Modules) {
    if scope.is_wasi {
        return;
    }
    let (allowed, serde) = (allowed(), serde());
    let types = Types { layout, scope, module: scope.outer_module() };
    let functions = scope.functions_of(None).map(|function| {
        call(types, function, &layout.function_name(function), &scope.full_name(function))
    });
    let (name, about) = (&scope.item, docs(scope.docs));
    let client = quote! {
        #about #allowed #[derive(Clone, Debug)]
        pub struct #name(#[doc(hidden)] pub ::isolatch::Handle);

        #allowed impl #name { #(#functions)* }
    };
    modules.add(types.module, client);

    for &id in &scope.types {
        let (resource, types) =
            (&layout.resolve.types[id], Types { module: &scope.module, ..types });
        let (TypeDefKind::Resource, Some(name)) = (&resource.kind, &resource.name) else {
            continue;
        };
        let methods = scope.functions_of(Some(id));
        let methods = methods.map(|it| call(types, it, &layout.function_name(it), it.item_name()));
        let (name, about) = (type_name(name), docs(&resource.docs));
        let client = quote! {
            #about #allowed #[derive(Clone, Debug)] #serde #[serde(transparent)]
            pub struct #name(::isolatch::Handle);

            #allowed impl #name { #(#methods)* }

            impl ::core::convert::From<#name> for ::isolatch::Handle {
                fn from(resource: #name) -> Self {
                    resource.0
                }
            }
        };
        modules.add(types.module, client);
    }
}

pub fn of_world(layout: &Layout<'_>) -> TokenStream {
    let root = &layout.scopes[0];
    let types = Types { layout, scope: root, module: &[] };
    let unclaimed = |name: Ident| match OWN_FUNCTIONS.iter().any(|own| name == own) {
        true => format_ident!("{name}_"),
        false => name,
    };
    let functions = layout.exports.iter();
    let functions =
        functions.map(|it| call(types, it, &unclaimed(layout.function_name(it)), &it.name));

    let exported = || layout.scopes.iter().filter(|scope| scope.is_export && !scope.is_wasi);
    let interfaces = exported().map(|scope| {
        let short = scope.module.last();
        let is_shared = exported().filter(|other| other.module.last() == short).count() > 1
            || layout.exports.iter().any(|function| Some(&function.name) == short);
        let name = scope.module[if is_shared { 1 } else { scope.module.len() - 1 }..].join("-");
        let (name, about) = (unclaimed(value_name(&name)), docs(scope.docs));
        let client = path(&[], scope.outer_module(), &scope.item);
        quote!(#about pub fn #name(&self) -> #client { #client(self.0.clone()) })
    });

    let (name, about, allowed) =
        (type_name(&layout.world.name), docs(&layout.world.docs), allowed());
    let (loading, binding) = (loading(layout), binding(layout));
    quote! {
        #about #allowed #[derive(Clone, Debug)]
        pub struct #name(::isolatch::Handle);

        #allowed impl #name { #loading #binding #(#functions)* #(#interfaces)* }
    }
}

/// `load`, and for a world with imports `with_imports`.
fn loading(layout: &Layout<'_>) -> TokenStream {
    let served: Vec<_> = layout.scopes.iter().filter(|scope| is_served(scope)).collect();
    let source = quote!(source: impl ::core::convert::Into<::isolatch::Source>);
    if served.is_empty() {
        return quote! {
            /// Loads a guest, and checks that it has this world.
            pub async fn load(host: &::isolatch::Host, #source) -> ::isolatch::Result<Self> {
                Self::bind(host.load(source).await?).await
            }
        };
    }
    let traits: Vec<_> = served.iter().map(|it| path(&[], it.outer_module(), &it.item)).collect();
    let bindings = served.iter().zip(&traits).map(|(scope, served)| {
        // Functions outside any interface are bound one by one.
        let names = scope
            .name
            .iter()
            .chain(scope.functions_of(None).map(|it| &it.name).filter(|_| scope.name.is_none()));
        quote! {
            let handle = ::isolatch::__private::shared_object::<dyn #served, _>(imports.clone());
            #(let source = source.import(#names, handle.clone());)*
        }
    });
    let imports =
        quote!(imports: impl #(#traits +)* ::core::marker::Send + ::core::marker::Sync + 'static);
    quote! {
        /// Loads a guest with its imports bound to `imports`, and checks that it has this world.
        pub async fn load(host: &::isolatch::Host, #source, #imports) -> ::isolatch::Result<Self> {
            Self::bind(host.load(Self::with_imports(source, imports)).await?).await
        }

        /// Binds each of this world's imports to `imports`.
        pub fn with_imports(#source, #imports) -> ::isolatch::Source {
            let (source, imports): (::isolatch::Source, _) = (source.into(), ::std::sync::Arc::new(imports));
            #(#bindings)*
            source
        }
    }
}

/// `bind` and `isolate`.
fn binding(layout: &Layout<'_>) -> TokenStream {
    let expected = |name: String, function: &Function| {
        let text = spelling::signature(layout.resolve, function);
        quote!((#name, #text))
    };
    let of_scopes = |is_export| {
        let scopes = layout.scopes.iter().filter(move |scope| scope.is_export == is_export);
        scopes.flat_map(move |scope| {
            scope.functions.iter().map(move |it| expected(scope.full_name(it), it))
        })
    };
    let exports =
        layout.exports.iter().map(|it| expected(it.name.clone(), it)).chain(of_scopes(true));
    let imports = of_scopes(false);
    quote! {
        /// A client for a guest that is loaded, here or on a node. It fails with a `mismatch` that
        /// names the difference, if the guest does not have this world.
        pub async fn bind(guest: impl ::core::convert::Into<::isolatch::Handle>) -> ::isolatch::Result<Self> {
            let guest: ::isolatch::Handle = guest.into();
            ::isolatch::__private::check_world(&guest, &[#(#exports),*], &[#(#imports),*]).await?;
            ::core::result::Result::Ok(Self(guest))
        }

        /// A client whose calls all run in one isolate, and so share its state and its resources.
        pub async fn isolate(&self) -> ::isolatch::Result<Self> {
            ::isolatch::__private::isolate(&self.0).await.map(Self)
        }
    }
}

/// A function that calls `target` through the client's handle.
fn call(types: Types<'_>, function: &Function, name: &Ident, target: &str) -> TokenStream {
    let is_method = matches!(function.kind, FunctionKind::Method(_));
    let parameters = function.params.iter().skip(is_method.into());
    let (names, parameters): (Vec<_>, Vec<_>) =
        parameters.map(|it| (value_name(&it.name), types.borrowed(&it.ty))).unzip();
    let (about, success) = (docs(&function.docs), types.success(function));
    let arguments = Ident::new("arguments", Span::mixed_site());
    quote! {
        #about
        pub fn #name(&self, #(#names: #parameters),*) -> ::isolatch::Call<#success> {
            let #arguments = ::isolatch::DynamicArgs::new() #(.with(#names))*;
            self.0.call(#target, #arguments)
        }
    }
}
