//! Which modules of a crate import which, with re-exports followed to where an item is defined.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use syn::visit::{self, Visit};
use syn::{Attribute, ItemFn, ItemMod, ItemUse, UseTree};

/// A module's path from its crate's root.
pub type Name = Vec<String>;

#[derive(Default)]
struct Module {
    /// What each name that it imports stands for.
    uses: BTreeMap<String, Name>,
    paths: Vec<Name>,
}

#[derive(Default)]
pub struct Crate {
    modules: BTreeMap<Name, Module>,
    folder: PathBuf,
    current: Name,
}

impl Crate {
    /// Leaves out its tests.
    pub fn read(root: &Path) -> Self {
        let mut this = Self { folder: root.parent().unwrap().into(), ..Self::default() };
        this.read_file(root);
        this
    }

    /// Pairs of modules with one parent, of which the first, or one inside it, imports from the second.
    pub fn imports_between_siblings(&self) -> BTreeSet<(Name, Name)> {
        let mut imports = BTreeSet::new();
        for (from, module) in &self.modules {
            for to in module.paths.iter().filter_map(|path| self.home(from, path)) {
                let shared = from.iter().zip(&to).take_while(|(a, b)| a == b).count();
                if shared < from.len().min(to.len()) {
                    imports.insert((from[..=shared].to_vec(), to[..=shared].to_vec()));
                }
            }
        }
        imports
    }

    /// Those of them that lie on a circle.
    pub fn circular_imports(&self) -> Vec<String> {
        let mut imports = self.imports_between_siblings();
        loop {
            let (sources, targets): (BTreeSet<_>, BTreeSet<_>) = imports.iter().cloned().unzip();
            let before = imports.len();
            imports.retain(|(from, to)| targets.contains(from) && sources.contains(to));
            if imports.len() == before {
                let show = |(from, to): &(Name, Name)| [from.join("::"), to.join("::")].join(" > ");
                return imports.iter().map(show).collect();
            }
        }
    }

    /// The module that defines what `path` means in `module`, if that is in this crate.
    fn home(&self, module: &Name, path: &[String]) -> Option<Name> {
        let mut at = module.clone();
        for (position, segment) in path.iter().enumerate() {
            let child = [&at[..], std::slice::from_ref(segment)].concat();
            match segment.as_str() {
                "crate" => at.clear(),
                "super" => _ = at.pop(),
                "self" => {}
                _ if self.modules.contains_key(&child) => at = child,
                _ if position == 0 => return None,
                _ => match self.modules[&at].uses.get(segment) {
                    Some(target) => return self.home(&at, target),
                    None => break,
                },
            }
        }
        Some(at)
    }

    fn read_file(&mut self, path: &Path) {
        self.module();
        self.visit_file(&syn::parse_file(&std::fs::read_to_string(path).unwrap()).unwrap());
    }

    fn module(&mut self) -> &mut Module {
        self.modules.entry(self.current.clone()).or_default()
    }

    fn add_use(&mut self, mut path: Name, tree: &UseTree) {
        let (item, name) = match tree {
            UseTree::Path(inner) => {
                path.push(inner.ident.to_string());
                return self.add_use(path, &inner.tree);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.add_use(path.clone(), tree));
            }
            UseTree::Glob(_) => return self.module().paths.push(path),
            UseTree::Name(it) => (&it.ident, &it.ident),
            UseTree::Rename(it) => (&it.ident, &it.rename),
        };
        path.push(item.to_string());
        self.module().uses.insert(name.to_string(), path.clone());
        self.module().paths.push(path);
    }
}

fn is_test(attributes: &[Attribute]) -> bool {
    let mut lists = attributes.iter().filter_map(|it| it.meta.require_list().ok());
    lists.any(|list| list.path.is_ident("cfg") && list.tokens.to_string() == "test")
}

impl Visit<'_> for Crate {
    fn visit_item_mod(&mut self, item: &ItemMod) {
        if is_test(&item.attrs) {
            return;
        }
        self.current.push(item.ident.to_string());
        self.module();
        if item.content.is_some() {
            visit::visit_item_mod(self, item);
        } else {
            let stem = self.folder.join(self.current.join("/"));
            let file = stem.with_extension("rs");
            self.read_file(&if file.exists() { file } else { stem.join("mod.rs") });
        }
        self.current.pop();
    }

    fn visit_item_fn(&mut self, item: &ItemFn) {
        if !is_test(&item.attrs) {
            visit::visit_item_fn(self, item);
        }
    }

    fn visit_item_use(&mut self, item: &ItemUse) {
        self.add_use(Name::new(), &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.module().paths.push(path.segments.iter().map(|it| it.ident.to_string()).collect());
        visit::visit_path(self, path);
    }
}
