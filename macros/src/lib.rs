//! The macros of Isolatch. Use them through `isolatch`, `isolatch-guest` or
//! `isolatch-core`.
//!
//! An expansion has to name a crate that the user depends on. So each of those crates re-exports
//! an entry point of its own, which knows that name.

#[cfg(feature = "bindgen")]
mod bindgen;
mod circuit;
mod function;
mod interface;
mod signature;

use proc_macro::TokenStream;
use quote::quote;

macro_rules! circuit_entry_points {
    ($($entry:ident => $facade:ident),*) => {$(
        /// Turns a function whose statements are gates into one that returns a `Circuit`.
        ///
        /// The function may start with ordinary statements, whose variables the gates share. Each
        /// statement after those is a gate, written as a closure whose parameters are latches:
        ///
        /// | Parameter | Meaning |
        /// | --- | --- |
        /// | `name: Type` | An input. One mention of each latch must give its type. |
        /// | `#[out] name` | An output, loaded with `name << value_or_future`. |
        /// | `#[out] result` | Completes the circuit. |
        /// | `#[out] next` | Starts a new round. |
        /// | `error` | Makes this the gate that runs with each `Error`. |
        /// | `complete` | Makes this the gate that runs once, with the `Completion`. |
        /// | `zombie` | Makes this the gate that runs with each `Zombie`. |
        ///
        /// A gate fails through `?` or by returning `Err`. `#[circuit(name = "..")]` names the
        /// circuit, and `#[gate(name = "..")]` before a gate names that. `Circuit` has an example.
        #[proc_macro_attribute]
        pub fn $entry(arguments: TokenStream, item: TokenStream) -> TokenStream {
            circuit::expand(&quote!(::$facade::__private), arguments.into(), item.into()).into()
        }
    )*};
}

circuit_entry_points!(
    circuit_in_core => isolatch_core,
    circuit_in_host => isolatch,
    circuit_in_guest => isolatch_guest
);

macro_rules! interface_entry_points {
    ($($entry:ident => $facade:ident),*) => {$(
        /// Lets a trait be called through a `Handle<dyn Trait>`, which then implements it.
        ///
        /// Each method is `async`, takes `&self` and serialisable arguments, and returns `Result<T>`.
        /// `Handle::new` makes a handle of any implementation. `Handle` has an example.
        #[proc_macro_attribute]
        pub fn $entry(arguments: TokenStream, item: TokenStream) -> TokenStream {
            interface::expand(&quote!(::$facade), arguments.into(), item.into()).into()
        }
    )*};
}

interface_entry_points!(
    interface_in_core => isolatch_core,
    interface_in_host => isolatch,
    interface_in_guest => isolatch_guest
);

/// Lets the host call a function, once `export!` lists it.
///
/// The function may be async. Its parameters are any owned types that implement `Deserialize`, or
/// `&str`, `&[T]` or `&T` of those. It returns any type that implements `Serialize`, or a `Result`
/// of one. An `Err` reaches the caller as an `app` error, with its value if that is serialisable.
/// Isolatch's own `Error` keeps its kind and its path.
#[proc_macro_attribute]
pub fn function(arguments: TokenStream, item: TokenStream) -> TokenStream {
    function::expand(arguments.into(), item.into()).into()
}

/// Generates typed bindings for a WIT world: its types, a client for its exports, and a trait for
/// each import.
///
/// ```text
/// isolatch::bindgen!({ path: "wit", world: "plugin" });
/// ```
///
/// `path` is a WIT file or a folder, relative to the crate, and is `"wit"` unless it is given.
/// `inline` gives the WIT as text instead. `world` is needed only if there are several.
///
/// | In the world `plugin` | In Rust |
/// | --- | --- |
/// | The world | `Plugin`, with `load`, `with_imports`, `bind` and `isolate` |
/// | `export render: func(..)` | `plugin.render(..)`, which gives a `Call` |
/// | `export acme:app/api` | `plugin.api()`, an `exports::acme::app::Api`, with its types in `exports::acme::app::api` |
/// | `import acme:app/settings` | The trait `acme::app::Settings`, with its types in `acme::app::settings` |
/// | `import log: func(..)` | A method of the trait `PluginImports` |
/// | An exported resource | A struct with its methods. `api.thing_new(..)` is its constructor. |
/// | An imported resource | A `Handle` of a trait with its methods |
/// | A function that gives `result<T, E>` | One that gives `T`, or an `app` error whose value is an `E` |
/// | `flags` | A `BTreeSet` of an enum |
#[cfg(feature = "bindgen")]
#[proc_macro]
pub fn bindgen(options: TokenStream) -> TokenStream {
    bindgen::expand(options.into()).unwrap_or_else(syn::Error::into_compile_error).into()
}
