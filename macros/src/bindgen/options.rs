//! What `bindgen!` is given, and reading the WIT that it names.

use std::path::PathBuf;

use proc_macro2::Span;
use syn::parse::{Parse, ParseStream};
use syn::{Error, Ident, LitStr, Result, Token, braced};
use wit_parser::{Resolve, WorldId};

pub struct Options {
    path: Option<LitStr>,
    inline: Option<LitStr>,
    world: Option<LitStr>,
    /// Where a fault in the WIT is shown.
    pub span: Span,
}

impl Parse for Options {
    fn parse(outer: ParseStream<'_>) -> Result<Self> {
        let mut options = Self { path: None, inline: None, world: None, span: Span::call_site() };
        if outer.is_empty() {
            return Ok(options);
        }
        let input;
        braced!(input in outer);
        while !input.is_empty() {
            let (key, _): (Ident, Token![:]) = (input.parse()?, input.parse()?);
            let slot = match &*key.to_string() {
                "path" => &mut options.path,
                "inline" => &mut options.inline,
                "world" => &mut options.world,
                _ => return Err(Error::new(key.span(), "expected `path`, `inline` or `world`")),
            };
            if slot.replace(input.parse()?).is_some() {
                return Err(Error::new(key.span(), format!("`{key}` is given twice")));
            }
            if !input.is_empty() {
                input.parse::<Token![,]>()?;
            }
        }
        options.span =
            options.inline.as_ref().or(options.path.as_ref()).map_or(options.span, LitStr::span);
        Ok(options)
    }
}

impl Options {
    /// Also gives the files that were read. With `inline`, a `path` has the packages that it uses.
    pub fn read(&self) -> Result<(Resolve, WorldId, Vec<String>)> {
        let (mut resolve, mut files, mut packages) = (Resolve::default(), Vec::new(), Vec::new());
        if self.path.is_some() || self.inline.is_none() {
            let root = PathBuf::from(std::env::var_os("CARGO_MANIFEST_DIR").unwrap_or_default());
            let path = root.join(self.path.as_ref().map_or("wit".to_owned(), LitStr::value));
            let read = resolve.push_path(path);
            let (package, read) =
                read.map_err(|why| Error::new(self.span, resolve.render_error(&why)))?;
            (packages, files) =
                (vec![package], read.paths().map(|it| it.display().to_string()).collect());
        }
        if let Some(text) = &self.inline {
            let read = resolve.push_source("inline", &text.value());
            packages = vec![read.map_err(|why| Error::new(self.span, resolve.render_error(&why)))?];
        }
        let span = self.world.as_ref().map_or(self.span, LitStr::span);
        let world =
            resolve.select_world(&packages, self.world.as_ref().map(LitStr::value).as_deref());
        Ok((resolve, world.map_err(|why| Error::new(span, format!("{why:#}")))?, files))
    }
}
