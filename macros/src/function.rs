//! `#[function]`: adds a description of the function, with code that decodes its arguments and
//! encodes its result.

use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Error, Expr, Ident, ItemFn, Lit, Meta, Result, ReturnType};

use crate::signature::Signature;

pub fn expand(arguments: TokenStream, item: TokenStream) -> TokenStream {
    let description = syn::parse2(item.clone()).and_then(|function| {
        if !arguments.is_empty() {
            return Err(Error::new_spanned(arguments, "`#[function]` takes no arguments"));
        }
        describe(&function)
    });
    let description = description.unwrap_or_else(Error::into_compile_error);
    quote!(#item #description)
}

fn describe(function: &ItemFn) -> Result<TokenStream> {
    let ItemFn { vis, sig, .. } = function;
    if let Some(parameter) = sig.generics.type_params().next() {
        return Err(Error::new_spanned(parameter, "the host cannot call a generic function"));
    }
    let private = quote!(::isolatch_guest::__private);
    let reader = Ident::new("reader", Span::mixed_site());

    if let Some(receiver) = sig.receiver() {
        return Err(Error::new_spanned(receiver, "a `#[function]` cannot take `self`"));
    }
    let ident = &sig.ident;
    let signature = Signature(sig).describe(&private);
    let (reads, passed) = Signature(sig).read_arguments(&reader);
    let span = match &sig.output {
        ReturnType::Default => ident.span(),
        ReturnType::Type(_, ty) => ty.span(),
    };
    let docs = docs(function);

    let wait = sig.asyncness.map(|_| quote!(.await));
    let encode = quote_spanned!(span=> #private::outcome!(#ident(#(#passed),*) #wait));
    let run = quote!(#reads #encode);
    let body = match sig.asyncness {
        None => quote!(#private::Body::Sync(|mut #reader| { #run })),
        Some(_) => quote! {
            #private::Body::Async(|mut #reader| ::std::boxed::Box::pin(async move { #run }))
        },
    };

    // A type may share a function's name, and `use` brings in both: so `export!` takes any path.
    Ok(quote! {
        #[doc(hidden)]
        #[allow(non_camel_case_types, dead_code)]
        #vis enum #ident {}

        impl #private::Exported for #ident {
            #[allow(unused_mut, unreachable_code)]
            const FUNCTION: #private::Function =
                #private::Function { signature: #signature, docs: #docs, body: #body };
        }
    })
}

fn docs(function: &ItemFn) -> String {
    let lines = function.attrs.iter().filter_map(|attribute| match &attribute.meta {
        Meta::NameValue(pair) if pair.path.is_ident("doc") => match &pair.value {
            Expr::Lit(syn::ExprLit { lit: Lit::Str(line), .. }) => Some(line.value()),
            _ => None,
        },
        _ => None,
    });
    let lines: Vec<_> =
        lines.map(|line| line.strip_prefix(' ').unwrap_or(&line).to_owned()).collect();
    lines.join("\n")
}
