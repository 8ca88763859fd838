//! The parts of a world, the module that each goes in, and what each is called in Rust.

use std::collections::BTreeMap;

use heck::{ToSnakeCase, ToUpperCamelCase};
use proc_macro2::{Ident, Span, TokenStream};
use quote::quote;
use wit_parser::{
    Docs, Function, FunctionKind, InterfaceId, LiveTypes, Resolve, Type, TypeDefKind, TypeId,
    TypeOwner, World, WorldId, WorldItem, WorldKey,
};

/// The host provides these at version 0.2, so they need no bindings.
const WASI_PACKAGES: [&str; 7] = ["cli", "clocks", "filesystem", "http", "io", "random", "sockets"];

pub struct Layout<'a> {
    pub resolve: &'a Resolve,
    pub world: &'a World,
    /// The first has the world's own types and imported functions.
    pub scopes: Vec<Scope<'a>>,
    /// The functions that the world exports outside any interface.
    pub exports: Vec<&'a Function>,
}

/// An interface as it is imported or exported. One that is both has two sets of types.
pub struct Scope<'a> {
    pub interface: Option<InterfaceId>,
    /// As a component names it, such as `acme:app/api@1.0.0`.
    pub name: Option<String>,
    pub is_export: bool,
    pub is_wasi: bool,
    /// The module of its types. Its trait or client is in the one around that.
    pub module: Vec<String>,
    pub item: Ident,
    pub docs: &'a Docs,
    pub types: Vec<TypeId>,
    pub functions: Vec<&'a Function>,
}

impl<'a> Layout<'a> {
    /// An error names what cannot be bound.
    pub fn new(resolve: &'a Resolve, world: WorldId) -> Result<Self, String> {
        let world = &resolve.worlds[world];
        let own = Scope {
            interface: None,
            name: None,
            is_export: false,
            is_wasi: false,
            module: Vec::new(),
            item: type_name(&format!("{}-imports", world.name)),
            docs: &world.docs,
            types: Vec::new(),
            functions: Vec::new(),
        };
        let mut this = Self { resolve, world, scopes: vec![own], exports: Vec::new() };
        for (is_export, items) in [(false, &world.imports), (true, &world.exports)] {
            for (key, item) in items {
                match item {
                    WorldItem::Interface { id, .. } => this.add_interface(key, *id, is_export),
                    WorldItem::Function(function) if is_export => this.exports.push(function),
                    WorldItem::Function(function) => this.scopes[0].functions.push(function),
                    WorldItem::Type { id, .. } => this.scopes[0].types.push(*id),
                }
            }
        }
        let used = this.used_types()?;
        this.scopes.iter_mut().for_each(|scope| scope.types.retain(|&ty| used.contains(ty)));
        Ok(this)
    }

    fn add_interface(&mut self, key: &WorldKey, id: InterfaceId, is_export: bool) {
        let (resolve, interface) = (self.resolve, &self.resolve.interfaces[id]);
        let (mut module, mut is_wasi) =
            (Vec::from_iter(is_export.then(|| "exports".to_owned())), false);
        if let (WorldKey::Interface(_), Some(package)) = (key, interface.package) {
            let package = &resolve.packages[package].name;
            let version = package.version.as_ref();
            is_wasi = package.namespace == "wasi"
                && WASI_PACKAGES.contains(&&*package.name)
                && version.is_some_and(|it| (it.major, it.minor) == (0, 2) && it.pre.is_empty());
            let mut others = resolve.package_names.keys().filter(|other| *other != package);
            let is_shared =
                others.any(|it| (&it.namespace, &it.name) == (&package.namespace, &package.name));
            let version =
                version.filter(|_| is_shared).map(|it| format!("-{it}")).unwrap_or_default();
            module.extend([package.namespace.clone(), format!("{}{version}", package.name)]);
        }
        let short = match key {
            WorldKey::Name(name) => name.clone(),
            WorldKey::Interface(_) => interface.name.clone().unwrap_or_default(),
        };
        self.scopes.push(Scope {
            interface: Some(id),
            name: Some(resolve.name_world_key(key)),
            is_export,
            is_wasi,
            item: type_name(&short),
            module: module.into_iter().chain([short]).collect(),
            docs: &interface.docs,
            types: interface.types.values().copied().collect(),
            functions: interface.functions.values().filter(|_| !is_wasi).collect(),
        });
    }

    /// Of WASI's, only those that the rest of the world uses.
    fn used_types(&self) -> Result<LiveTypes, String> {
        let (resolve, mut used) = (self.resolve, LiveTypes::default());
        let own = self.scopes.iter().filter(|scope| !scope.is_wasi);
        own.clone().flat_map(|scope| &scope.types).for_each(|&ty| used.add_type_id(resolve, ty));
        let refuse =
            |what: &str| Err(format!("{what} is not part of WASI 0.2, which Isolatch runs"));
        for function in own.flat_map(|scope| &scope.functions).chain(&self.exports) {
            if function.kind.is_async() {
                return refuse(&format!("the async function `{}`", function.name));
            }
            used.add_func(resolve, function);
        }
        for kind in used.iter().map(|ty| &resolve.types[ty].kind) {
            use TypeDefKind::{FixedLengthList, Future, Map, Stream};
            if matches!(kind, Future(_) | Stream(_) | Map(..) | FixedLengthList(..)) {
                return refuse(&format!("the type `{}`", kind.as_str()));
            }
        }
        Ok(used)
    }

    /// The scope that defines a named type, for code in `user`. An export prefers an export.
    pub fn owner(&self, ty: TypeId, user: &Scope<'_>) -> &Scope<'a> {
        let TypeOwner::Interface(interface) = self.resolve.types[ty].owner else {
            return &self.scopes[0];
        };
        let mut owners = self.scopes.iter().filter(|scope| scope.interface == Some(interface));
        let same = owners.clone().find(|scope| scope.is_export == user.is_export);
        same.or_else(|| owners.next()).expect("a world has each interface whose types it uses")
    }

    /// Follows aliases to the type that they name, and gives it with its scope if it has a name.
    pub fn original<'s>(
        &'s self,
        mut ty: TypeId,
        mut scope: &'s Scope<'a>,
    ) -> (TypeId, &'s Scope<'a>) {
        loop {
            let definition = &self.resolve.types[ty];
            scope = if definition.name.is_some() { self.owner(ty, scope) } else { scope };
            let TypeDefKind::Type(Type::Id(next)) = definition.kind else { return (ty, scope) };
            ty = next;
        }
    }

    /// What a type is, behind its aliases. `None` for a number or a string.
    pub fn kind(&self, ty: &Type) -> Option<&'a TypeDefKind> {
        let &Type::Id(id) = ty else { return None };
        match &self.resolve.types[id].kind {
            TypeDefKind::Type(inner) => self.kind(inner),
            kind => Some(kind),
        }
    }

    /// The name of the Rust function. That of a resource's constructor or static function starts
    /// with the resource's.
    pub fn function_name(&self, function: &Function) -> Ident {
        let of = |id: TypeId| self.resolve.types[id].name.as_deref().unwrap_or_default();
        value_name(&match function.kind {
            FunctionKind::Constructor(resource) => format!("{}-new", of(resource)),
            FunctionKind::Static(resource) => format!("{}-{}", of(resource), function.item_name()),
            _ => function.item_name().to_owned(),
        })
    }
}

impl<'a> Scope<'a> {
    /// The module of its trait or its client.
    pub fn outer_module(&self) -> &[String] {
        self.module.split_last().map_or(&[], |(_, outer)| outer)
    }

    /// The name by which the host knows one of its functions.
    pub fn full_name(&self, function: &Function) -> String {
        self.name.iter().chain([&function.name]).cloned().collect::<Vec<_>>().join("#")
    }

    /// The methods of a resource, or with `None` all the functions that are no method.
    pub fn functions_of(&self, resource: Option<TypeId>) -> impl Iterator<Item = &'a Function> {
        self.functions.iter().copied().filter(move |function| match function.kind {
            FunctionKind::Method(owner) => resource == Some(owner),
            _ => resource.is_none(),
        })
    }
}

/// The path of an item, as code in the module `from` writes it.
pub fn path(from: &[String], module: &[String], item: &Ident) -> TokenStream {
    let up = from.iter().map(|_| quote!(super));
    let down = module.iter().map(|name| value_name(name));
    quote!(self #(::#up)* #(::#down)* ::#item)
}

pub fn type_name(name: &str) -> Ident {
    let name = name.to_upper_camel_case();
    Ident::new(if name == "Self" { "Self_" } else { &name }, Span::call_site())
}

pub fn value_name(name: &str) -> Ident {
    let name = name.to_snake_case();
    match &*name {
        "self" | "super" | "crate" => Ident::new(&format!("{name}_"), Span::call_site()),
        _ if name == "gen" || syn::parse_str::<Ident>(&name).is_err() => {
            Ident::new_raw(&name, Span::call_site())
        }
        _ => Ident::new(&name, Span::call_site()),
    }
}

/// A block of code in them is not Rust, and must not become a test of the user's crate.
pub fn docs(docs: &Docs) -> TokenStream {
    let text = docs.contents.iter();
    quote!(#(#[cfg_attr(not(doctest), doc = #text)])*)
}

/// The lints that generated items are spared, since their user cannot change them.
pub fn allowed() -> TokenStream {
    quote!(#[allow(dead_code, missing_docs, unused_imports, unused_qualifications, clippy::all)])
}

/// A module's items, and the modules inside it.
#[derive(Default)]
pub struct Modules {
    items: TokenStream,
    inner: BTreeMap<String, Modules>,
}

impl Modules {
    pub fn add(&mut self, module: &[String], items: TokenStream) {
        let module =
            module.iter().fold(self, |outer, name| outer.inner.entry(name.clone()).or_default());
        module.items.extend(items);
    }

    pub fn into_tokens(self) -> TokenStream {
        let (items, allowed) = (self.items, allowed());
        let inner = self.inner.into_iter().map(|(name, module)| {
            let (name, items) = (value_name(&name), module.into_tokens());
            quote!(#allowed pub mod #name { #items })
        });
        quote!(#items #(#inner)*)
    }
}
