//! `#[interface]`: makes a trait callable through a handle, and its implementations servable.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{
    Error, FnArg, Ident, ItemTrait, Result, ReturnType, TraitItem, TraitItemFn, Type, parse_quote,
};

use crate::signature::{Signature, canonical, error_type, success_type};

const MAX_PARAMETERS: usize = 12;

pub fn expand(facade: &TokenStream, arguments: TokenStream, item: TokenStream) -> TokenStream {
    let expanded = syn::parse2(item.clone()).and_then(|definition| {
        if !arguments.is_empty() {
            return Err(Error::new_spanned(arguments, "`#[interface]` takes no arguments"));
        }
        generate(facade, definition)
    });
    expanded.unwrap_or_else(|error| {
        let error = error.into_compile_error();
        quote!(#error #[allow(async_fn_in_trait)] #item)
    })
}

fn generate(facade: &TokenStream, mut definition: ItemTrait) -> Result<TokenStream> {
    if !definition.generics.params.is_empty() || !definition.supertraits.is_empty() {
        return Err(Error::new(
            definition.ident.span(),
            "an interface has no generics and no supertraits",
        ));
    }
    let (name, private) = (definition.ident.clone(), quote!(#facade::__private));
    let [object, reader] = ["object", "reader"].map(|name| Ident::new(name, Span::mixed_site()));
    let (mut signatures, mut clients, mut arms) = (Vec::new(), Vec::new(), Vec::new());

    for (index, item) in definition.items.iter_mut().enumerate() {
        let TraitItem::Fn(method) = item else {
            return Err(Error::new_spanned(item, "an interface has only methods"));
        };
        let (success, signature, ident) =
            (check(method)?, Signature(&method.sig), &method.sig.ident);
        signatures.push(signature.describe(&private));

        let types: Vec<_> = signature.parameters().map(|input| &input.ty).collect();
        let names: Vec<_> =
            (0..types.len()).map(|position| format_ident!("argument{position}")).collect();
        clients.push(quote! {
            fn #ident(&self, #(#names: #types),*) -> #facade::Call<#success> {
                #private::call_method(self, #index, (#(#names,)*))
            }
        });

        let (reads, passed) = signature.read_arguments(&reader);
        let encode = quote_spanned!(success.span()=> #private::Payload::of::<#success>);
        arms.push(quote! {
            #index => ::std::boxed::Box::pin(async move {
                #reads
                #encode(<T as #name>::#ident(&#object, #(#passed),*).await?)
            })
        });

        // Implementations may still be written as `async fn`, and `dyn Trait` is now a type.
        let ReturnType::Type(_, result) = &method.sig.output else {
            unreachable!("it was checked")
        };
        method.sig.output =
            parse_quote!(-> impl ::core::future::Future<Output = #result> + #facade::MaybeSend);
        method.sig.asyncness = None;
        method.sig.generics.where_clause = Some(parse_quote!(where Self: Sized));
    }

    let text = name.unraw().to_string();
    Ok(quote! {
        #definition

        impl #facade::Interface for dyn #name {
            const METHODS: &'static [#private::Signature] = &[#(#signatures),*];
            const NAME: &'static str = #text;
        }

        // A `Call` borrows nothing, so a gate can load it.
        #[allow(refining_impl_trait)]
        impl #name for #facade::Handle<dyn #name> {
            #(#clients)*
        }

        impl<T: #name + #facade::MaybeSend + #facade::MaybeSync + 'static> #facade::Serve<T> for dyn #name {
            #[allow(unused_mut, unused_variables)]
            fn dispatch(
                #object: ::std::sync::Arc<T>,
                index: usize,
                mut #reader: #private::Reader,
            ) -> #private::BoxFuture<#facade::Result<#private::Payload>> {
                match index {
                    #(#arms,)*
                    _ => ::core::unreachable!(),
                }
            }
        }
    })
}

/// Gives the type of the method's value.
fn check(method: &TraitItemFn) -> Result<Type> {
    let signature = &method.sig;
    let refuse = |span, message| Err(Error::new(span, message));
    let by_reference = |input: &FnArg| matches!(input, FnArg::Receiver(it) if it.reference.is_some() && it.mutability.is_none());
    if signature.asyncness.is_none() {
        return refuse(signature.fn_token.span, "a method of an interface is `async`");
    }
    if !signature.inputs.first().is_some_and(by_reference) {
        let span = signature.inputs.first().map_or(signature.ident.span(), Spanned::span);
        return refuse(
            span,
            "calls interleave, so a method takes `&self`: keep its state in a `Cell` or a lock",
        );
    }
    if let Some(parameter) = signature.generics.params.first() {
        return refuse(parameter.span(), "a method of an interface has no generics");
    }
    if let Some(extra) = Signature(signature).parameters().nth(MAX_PARAMETERS) {
        return refuse(
            extra.span(),
            "a method has at most twelve parameters: gather some into a struct",
        );
    }
    if let Some(body) = &method.default {
        return refuse(body.span(), "a method of an interface has no default body");
    }
    if let ReturnType::Type(_, ty) = &signature.output
        && let Some(own) = error_type(ty).filter(|error| canonical(error) != "Error")
    {
        return refuse(
            own.span(),
            "a method returns Isolatch's `Result<T>`: give your own error as `Error::app(error)`, \
             which the caller's `error.value()` recovers",
        );
    }
    let (span, success) = match &signature.output {
        ReturnType::Type(_, ty) => (ty.span(), success_type(ty)),
        ReturnType::Default => (signature.ident.span(), None),
    };
    success.ok_or_else(|| {
        Error::new(span, "any call can fail, so a method returns Isolatch's `Result<T>`")
    })
}
