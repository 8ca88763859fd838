//! A guest's functions, and finding the one that a call means.

use std::collections::BTreeMap;
use std::ops::Index;
use std::sync::Arc;

use isolatch_core::unstable::text::listing;
use isolatch_core::unstable::{Method, Signature};
use isolatch_core::{Error, Result, err};

use super::contract::{self, wit::Manifest};
use crate::limits::{self, MAX_FUNCTIONS};
use crate::wit;

/// How much of two names is compared, to find the one that was meant.
const COMPARED: usize = 48;

/// A function that a guest offers. The guest wrote its text, so escape that before printing it.
#[derive(Clone, Debug)]
pub struct Function {
    pub(crate) name: Arc<str>,
    signature: Signature,
    docs: String,
    /// Whether it can notice that it was cancelled.
    pub(crate) waits: bool,
}

impl Function {
    /// The name to call it by.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its parameters and result for people to read, such as `(a: i64, b: i64) -> i64`.
    pub fn signature(&self) -> &str {
        &self.signature.text
    }

    /// Its doc comment, which may be empty.
    pub fn docs(&self) -> &str {
        &self.docs
    }
}

#[derive(Default)]
pub struct Functions {
    all: Vec<Function>,
    pub(super) init: Option<usize>,
    by_name: BTreeMap<Arc<str>, usize>,
    is_foreign: bool,
}

impl Functions {
    /// Those of a guest that speaks the contract.
    pub(super) fn listed(Manifest { functions, init }: Manifest) -> Result<Self, String> {
        let all = functions.into_iter().map(|it| (it.signature.into(), it.docs, it.waits));
        Self::new(all, init.map(|init| init as usize))
    }

    /// The exports of any other. `pkg:name/api@1.0.0#f` can also be called as `pkg:name/api#f` or
    /// `api#f`, if only it could be meant.
    pub(super) fn exported(exports: &[Arc<wit::Signature>]) -> Result<Self, String> {
        let all = exports.iter().map(|export| {
            let (name, text) = export.describe();
            (
                Signature { name: name.into(), text: text.into(), identity: None },
                String::new(),
                false,
            )
        });
        let mut functions = Self { is_foreign: true, ..Self::new(all, None)? };
        let mut short = BTreeMap::<Arc<str>, Option<usize>>::new();
        for (index, export) in exports.iter().enumerate() {
            for name in export.short_names() {
                let meant = short.entry(name.into()).or_insert(Some(index));
                *meant = meant.filter(|&other| other == index);
            }
        }
        for (name, index) in short.into_iter().filter_map(|(name, index)| Some((name, index?))) {
            functions.by_name.entry(name).or_insert(index);
        }
        Ok(functions)
    }

    fn new(
        all: impl ExactSizeIterator<Item = (Signature, String, bool)>,
        init: Option<usize>,
    ) -> Result<Self, String> {
        if all.len() > MAX_FUNCTIONS {
            return Err(format!("it has more than {MAX_FUNCTIONS} functions: split it"));
        }
        if init.is_some_and(|init| init >= all.len()) {
            return Err("its init function is not among its functions".to_owned());
        }
        let mut functions = Self { init, ..Self::default() };
        for (index, (signature, docs, waits)) in all.enumerate() {
            let signature = contract::signature(signature);
            let name: Arc<str> = (*signature.name).into();
            if Some(index) != init && functions.by_name.insert(name.clone(), index).is_some() {
                return Err(format!("it has two functions named `{name}`: rename one"));
            }
            functions.all.push(Function { name, signature, docs, waits });
        }
        Ok(functions)
    }

    /// How many there are, with the init function.
    pub fn count(&self) -> usize {
        self.all.len()
    }

    /// Those that callers are offered.
    pub fn offered(&self) -> impl Iterator<Item = &Function> {
        let all = self.all.iter().enumerate();
        all.filter(|&(index, _)| Some(index) != self.init).map(|(_, function)| function)
    }

    pub fn signatures(&self) -> Vec<&Signature> {
        self.offered().map(|function| &function.signature).collect()
    }

    pub fn find(&self, Method { name, expected }: &Method) -> Result<usize> {
        let index = self.by_name.get(&**name).copied().ok_or_else(|| self.not_found(name))?;
        self.all[index].signature.admits(expected.as_ref()).map(|()| index)
    }

    fn not_found(&self, name: &str) -> Error {
        fn end(name: &str) -> &str {
            &name[name.floor_char_boundary(name.len().saturating_sub(COMPARED))..]
        }

        let mut known: Vec<_> = self.offered().map(Function::name).collect();
        // In a list that is too long to show whole, the likely ones must be seen.
        known.sort_by_cached_key(|known| strsim::levenshtein(end(known), end(name)));
        let name = limits::clip(name.to_owned(), limits::MAX_NAME);
        // A guest that has no `export!` does not speak the contract.
        let may_be_rust = !self.is_foreign || known.is_empty();
        let hint = if may_be_rust { " (`export!` lists them)" } else { "" };
        err!(NotFound, "there is no function `{name}`; the guest has {}{hint}", listing(known))
    }
}

impl Index<usize> for Functions {
    type Output = Function;

    fn index(&self, index: usize) -> &Function {
        &self.all[index]
    }
}
