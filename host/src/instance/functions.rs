//! A guest's functions, and finding the one that a call means.

use std::collections::BTreeMap;
use std::ops::Index;
use std::sync::Arc;

use isolatch_core::unstable::contract::RESTORED;
use isolatch_core::unstable::durable::{ALARM, FUNCTION_PREFIX};
use isolatch_core::unstable::text::listing;
use isolatch_core::unstable::{IDEMPOTENT, ISOLATE, Method, Signature};
use isolatch_core::{Error, Result, err};
use serde::Deserialize;

use super::contract::{self, wit::Manifest};
use crate::limits::{self, MAX_FUNCTIONS};
use crate::wit::{self, Object, ResourceKind, names};

/// A runtime's first function runs the top level of the script that it is given.
pub const LOAD: usize = 0;
/// Its second runs a script as a program. A loaded script's own come after that.
pub const RUN_PROGRAM: usize = 1;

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
    pub(crate) role: Role,
}

/// How a function is called. Only the first kind is listed, and the last three are the host's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Function,
    /// A method of the guest's durable workers, which only their handles can call.
    Durable,
    /// Runs the guest as a command. It takes a `Launch`, and gives the exit status.
    Command,
    /// Has it handle an HTTP request.
    Http,
    /// Gives a handle to the isolate that it runs in.
    Isolate,
}

impl Role {
    const OWN: [Self; 3] = [Self::Command, Self::Http, Self::Isolate];

    /// The name that a call has to give. Errors and events show it without the `$`.
    pub const fn method(self) -> &'static str {
        match self {
            Self::Function | Self::Durable => "",
            Self::Command => "$run",
            Self::Http => "$handle",
            Self::Isolate => ISOLATE,
        }
    }

    pub fn of(method: &str) -> Self {
        Self::OWN.into_iter().find(|role| role.method() == method).unwrap_or(Self::Function)
    }

    /// What errors and events call a method.
    pub fn show(method: &str) -> &str {
        if Self::of(method) == Self::Function { method } else { &method[1..] }
    }
}

impl Function {
    fn new(signature: Signature, docs: String, waits: bool) -> Self {
        let signature = contract::signature(signature);
        Self { name: (*signature.name).into(), signature, docs, waits, role: Role::Function }
    }

    pub(super) fn of(function: &wit::Signature) -> Self {
        let (name, text) = (function.name().into(), function.text().into());
        Self::new(Signature { name, text, identity: None }, String::new(), false)
    }

    fn of_role(role: Role) -> Self {
        let signature =
            Signature { name: Role::show(role.method()).into(), text: "".into(), identity: None };
        Self { role, ..Self::new(signature, String::new(), false) }
    }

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

/// One of a script's, as its runtime lists it.
#[derive(Deserialize)]
pub struct ScriptFunction {
    name: String,
    signature: String,
    docs: String,
    waits: bool,
}

#[derive(Default)]
pub struct Functions {
    all: Vec<Function>,
    pub(super) init: Option<usize>,
    /// The one that runs in each instance that starts from a snapshot.
    pub(super) restored: Option<usize>,
    by_name: BTreeMap<Arc<str>, usize>,
    /// By the number of a resource and then the method's name, as Rust spells it.
    methods: BTreeMap<u32, BTreeMap<String, usize>>,
    /// The methods of its durable workers, by their class and then their name.
    classes: BTreeMap<String, BTreeMap<String, usize>>,
    /// Whether it may be a Rust guest that has left a function out of `export!`.
    may_use_sdk: bool,
}

impl Functions {
    /// Those of a guest that speaks the contract.
    pub(super) fn listed(Manifest { functions, init }: Manifest) -> Result<Self, String> {
        let all =
            functions.into_iter().map(|it| Function::new(it.signature.into(), it.docs, it.waits));
        Ok(Self { may_use_sdk: true, ..Self::new(all, init.map(|init| init as usize))? })
    }

    /// Those of a script, after its runtime's two: one that loads it, and one that runs it as a program.
    pub(super) fn of_script(own: Vec<ScriptFunction>) -> Result<Self, String> {
        let is_reserved = |name: &str| name.starts_with('$') && !name.starts_with(FUNCTION_PREFIX);
        if let Some(ScriptFunction { name, .. }) = own.iter().find(|it| is_reserved(&it.name)) {
            return Err(format!("a function's name cannot start with `$`: rename `{name:.200}`"));
        }
        let function = |name: String, text: String, docs, waits| {
            Function::new(
                Signature { name: name.into(), text: text.into(), identity: None },
                docs,
                waits,
            )
        };
        let load = function("$load".into(), String::new(), String::new(), false);
        let mut functions = Self::new([load].into_iter(), Some(LOAD))?;
        functions.add(Role::Command);
        let own = own.into_iter().map(|it| function(it.name, it.signature, it.docs, it.waits));
        functions.extend(own).map(|()| functions)
    }

    /// The exports of any other. `pkg:name/api@1.0.0#f` can also be called as `pkg:name/api#f` or
    /// `api#f`, if only it could be meant, and `[constructor]thing` as `thing.new`.
    pub(super) fn exported(exports: &[Arc<wit::Signature>]) -> Result<Self, String> {
        let all = exports.iter().map(|export| Function::of(export));
        // A guest that has no `export!` does not speak the contract.
        let mut functions = Self { may_use_sdk: exports.is_empty(), ..Self::new(all, None)? };
        let mut short = BTreeMap::<Arc<str>, Option<usize>>::new();
        for (index, export) in exports.iter().enumerate() {
            if let Some((resource, name)) = export.as_method() {
                let name = names::in_rust(&limits::clip(name.to_owned(), limits::MAX_NAME));
                functions.methods.entry(resource.number).or_default().insert(name, index);
            }
            for name in export.names() {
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
        all: impl ExactSizeIterator<Item = Function>,
        init: Option<usize>,
    ) -> Result<Self, String> {
        if init.is_some_and(|init| init >= all.len()) {
            return Err("its init function is not among its functions".to_owned());
        }
        let mut functions = Self { init, ..Self::default() };
        functions.extend(all).map(|()| functions)
    }

    fn extend(&mut self, more: impl ExactSizeIterator<Item = Function>) -> Result<(), String> {
        if more.len() > MAX_FUNCTIONS {
            return Err(format!("it has more than {MAX_FUNCTIONS} functions: split it"));
        }
        for function in more {
            let (name, index) = (&function.name, self.all.len());
            if let Some(name) = name.strip_prefix(FUNCTION_PREFIX).map(Arc::from) {
                self.add_durable(Function { name, role: Role::Durable, ..function })?;
                continue;
            }
            if &**name == RESTORED {
                self.restored = Some(index);
            } else if Some(index) != self.init && self.by_name.insert(name.clone(), index).is_some()
            {
                return Err(format!("it has two functions named `{name}`: rename one"));
            }
            self.all.push(function);
        }
        Ok(())
    }

    fn add_durable(&mut self, mut function: Function) -> Result<(), String> {
        let (class, method) = function.name.split_once('.').unwrap_or((&function.name, ""));
        let methods = self.classes.entry(class.to_owned()).or_default();
        if methods.insert(method.to_owned(), self.all.len()).is_some() {
            return Err(format!("it has two durable classes named `{class}`: rename one"));
        }
        function.signature.name = method.to_owned().into();
        self.all.push(function);
        Ok(())
    }

    /// Makes one of them the init function, which callers are not offered.
    pub(super) fn set_init(&mut self, name: &str) -> Result<(), String> {
        match self.init.map(|init| self.all[init].name()) {
            Some(own) if own == name => return Ok(()),
            Some(own) => return Err(format!("it has an init function of its own, `{own}`")),
            None => {}
        }
        let init = self.position(name).ok_or_else(|| self.not_found(name).message().to_owned())?;
        self.by_name.retain(|_, &mut index| index != init);
        self.init = Some(init);
        Ok(())
    }

    /// Adds one of the host's own.
    pub(super) fn add(&mut self, role: Role) {
        self.by_name.insert(role.method().into(), self.all.len());
        self.all.push(Function::of_role(role));
    }

    /// How many there are, with the init function.
    pub fn count(&self) -> usize {
        self.all.len()
    }

    /// Those that callers are offered.
    pub fn offered(&self) -> impl Iterator<Item = &Function> {
        let all = self.all.iter().enumerate();
        let is_hidden = |index| [self.init, self.restored].contains(&Some(index));
        all.filter(move |&(index, it)| !is_hidden(index) && it.role == Role::Function)
            .map(|(_, function)| function)
    }

    /// The methods that handles to its durable workers offer.
    pub fn durable_methods(&self) -> impl Iterator<Item = &Function> {
        self.all.iter().filter(|it| it.role == Role::Durable && it.signature.name != ALARM)
    }

    /// Those of one class.
    pub fn durable_signatures(&self, class: &str) -> Result<Vec<&Signature>> {
        let methods = self.class(class)?.iter().filter(|(name, _)| *name != ALARM);
        Ok(methods.map(|(_, &index)| &self.all[index].signature).collect())
    }

    pub fn find_durable(&self, class: &str, Method { name, expected }: &Method) -> Result<usize> {
        let methods = self.class(class)?;
        let &index = methods.get(&**name).ok_or_else(|| {
            let known = listing(methods.keys().filter(|name| *name != ALARM));
            err!(NotFound, "there is no method `{name:.200}`; a `{class}` has {known}")
        })?;
        self.all[index].signature.admits(expected.as_ref()).map(|()| index)
    }

    fn class(&self, class: &str) -> Result<&BTreeMap<String, usize>> {
        self.classes.get(class).ok_or_else(|| {
            let hint = if self.may_use_sdk { " (`export!` lists them)" } else { "" };
            let known = listing(self.classes.keys());
            err!(NotFound, "there is no durable class `{class}`; the guest has {known}{hint}")
        })
    }

    pub fn signatures(&self) -> Vec<&Signature> {
        self.offered().map(|function| &function.signature).collect()
    }

    pub fn find(&self, Method { name, expected }: &Method) -> Result<usize> {
        let index = self.position(name).ok_or_else(|| self.not_found(name))?;
        self.all[index].signature.admits(expected.as_ref()).map(|()| index)
    }

    /// A name with a version also finds the function of a compatible version.
    pub fn position(&self, name: &str) -> Option<usize> {
        self.by_name.get(name).copied().or_else(|| {
            let (interface, function) = name.split_once('#')?;
            let unversioned = format!("{}#{function}", names::unversioned(interface));
            let index = *self.by_name.get(&*unversioned)?;
            let (found, _) = self.all[index].name.split_once('#')?;
            names::are_compatible(interface, found).then_some(index)
        })
    }

    /// Finds a method of a resource, whose name may be spelt as in WIT or as in Rust.
    pub(super) fn find_method(&self, kind: &ResourceKind, name: &str) -> Result<usize> {
        let methods = self.methods.get(&kind.number);
        let name = limits::clip(name.to_owned(), limits::MAX_NAME);
        methods.and_then(|methods| methods.get(&names::in_rust(&name)).copied()).ok_or_else(|| {
            let known = listing(methods.into_iter().flat_map(BTreeMap::keys));
            err!(NotFound, "there is no method `{name}`; a `{:.200}` has {known}", kind.name)
        })
    }

    /// The methods of one of an isolate's objects.
    pub(super) fn signatures_of(&self, object: &Object) -> Vec<Signature> {
        let Object::Resource(_, kind) = object else {
            return self.signatures().into_iter().cloned().collect();
        };
        let methods = self.methods.get(&kind.number).into_iter().flatten();
        let signature = |(name, &index): (&String, &usize)| Signature {
            name: name.clone().into(),
            ..self.all[index].signature.clone()
        };
        methods.map(signature).collect()
    }

    fn not_found(&self, name: &str) -> Error {
        fn end(name: &str) -> &str {
            &name[name.floor_char_boundary(name.len().saturating_sub(COMPARED))..]
        }

        let lacking = match Role::of(name) {
            _ if name == IDEMPOTENT => {
                Some("takes an idempotency key only in a call to a durable worker")
            }
            _ if self.durable_methods().any(|method| method.name() == name) => {
                return err!(
                    NotFound,
                    "`{name}` is a method of a durable worker, and so needs a key"
                );
            }
            Role::Function | Role::Durable => None,
            Role::Command => Some("is not a command: it does not export `wasi:cli/run`"),
            Role::Http => Some("serves no HTTP: it does not export `wasi:http/incoming-handler`"),
            Role::Isolate => Some("uses the SDK, so `spawn` is what keeps an isolate of it"),
        };
        if let Some(lacking) = lacking {
            return err!(NotFound, "the guest {lacking}");
        }
        let mut known: Vec<_> = self.offered().map(Function::name).collect();
        // In a list that is too long to show whole, the likely ones must be seen.
        known.sort_by_cached_key(|known| strsim::levenshtein(end(known), end(name)));
        let name = limits::clip(name.to_owned(), limits::MAX_NAME);
        let hint = if self.may_use_sdk { " (`export!` lists them)" } else { "" };
        err!(NotFound, "there is no function `{name}`; the guest has {}{hint}", listing(known))
    }
}

impl Index<usize> for Functions {
    type Output = Function;

    fn index(&self, index: usize) -> &Function {
        &self.all[index]
    }
}
