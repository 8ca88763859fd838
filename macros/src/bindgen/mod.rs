//! `bindgen!`: typed bindings for a WIT world.
//!
//! They are thin. A [`client`] makes calls by name, an [import](imports) is an `#[interface]`, and
//! the [`types`] derive serde's traits. The [`layout`] says which module each goes in.

mod client;
mod imports;
mod layout;
mod options;
mod spelling;
mod types;

use layout::{Layout, Modules};
use options::Options;
use proc_macro2::TokenStream;
use quote::quote;
use syn::{Error, Result};

pub fn expand(options: TokenStream) -> Result<TokenStream> {
    let options: Options = syn::parse2(options)?;
    let (resolve, world, files) = options.read()?;
    let layout = Layout::new(&resolve, world).map_err(|why| Error::new(options.span, why))?;
    let mut modules = Modules::default();
    for scope in &layout.scopes {
        types::define(&layout, scope, &mut modules);
        if scope.is_export {
            client::of_interface(&layout, scope, &mut modules);
        } else {
            imports::define(&layout, scope, &mut modules);
        }
    }
    modules.add(&[], client::of_world(&layout));
    let items = modules.into_tokens();
    // So that cargo builds the crate again when one of them changes.
    Ok(quote!(#(const _: &[u8] = include_bytes!(#files);)* #items))
}
