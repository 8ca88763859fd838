//! A loaded guest's functions, and the checks on a call to one.

use std::collections::BTreeMap;
use std::sync::Arc;

use isolatch_core::__private::{Method, Payload, Signature, listing};
use isolatch_core::{Error, ErrorKind, Frame, Result};

use super::foreign::Arguments;
use super::instance::Instance;
use super::program::Program;
use super::wire::{self, wit};
use super::{Budget, Sandbox};
use crate::Source;
use crate::config::Policy;
use crate::meters::Meters;
use crate::source::Wasm;

pub(super) const MAX_FUNCTIONS: usize = 4096;
/// How much of two names is compared, to find the one that was meant.
const COMPARED: usize = 48;

/// A function that a guest offers. The guest wrote its text, so escape that before printing it.
#[derive(Clone, Debug)]
pub struct Function {
    pub(crate) name: Arc<str>,
    signature: Signature,
    docs: String,
    waits: bool,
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

    /// Whether it can notice that it was cancelled.
    pub(crate) fn waits(&self) -> bool {
        self.waits
    }
}

/// A call that has passed the checks that are made before it has an instance.
pub enum Request {
    Contract { function: usize, arguments: Payload },
    Foreign { function: usize, arguments: Box<Arguments> },
}

impl Request {
    pub fn function(&self) -> usize {
        let (Self::Contract { function, .. } | Self::Foreign { function, .. }) = self;
        *function
    }

    pub fn size(&self) -> usize {
        match self {
            Self::Contract { arguments, .. } => arguments.size(),
            Self::Foreign { arguments, .. } => arguments.size(),
        }
    }
}

pub struct Code {
    pub(super) program: Arc<Program>,
    pub(super) init: Option<usize>,
    functions: Vec<Function>,
    by_name: BTreeMap<Arc<str>, usize>,
}

impl Code {
    pub async fn load(
        sandbox: Arc<Sandbox>,
        source: Source,
        policy: Policy,
        meters: Arc<Meters>,
    ) -> Result<Self> {
        let read = {
            let source = source.clone();
            move || Ok(source.read().map(Wasm::new))
        };
        let wasm = sandbox.compiler.run(read).await.map_err(|why| source.refuse(&why))??;
        let program = Program::load(&sandbox, source.name(), policy, meters, wasm).await;
        let program = Arc::new(program.map_err(|why| source.refuse(&why))?);
        let manifest = match &program.foreign {
            Some(signatures) => {
                let functions = signatures.iter().map(|signature| signature.describe()).collect();
                wit::Manifest { functions, init: None }
            }
            None => Instance::describe(&program).await.map_err(|why| {
                source.refuse(&format!("it failed when asked for its functions: {why}"))
            })?,
        };
        Self::new(program, manifest).map_err(|why| source.refuse(&why))
    }

    fn new(program: Arc<Program>, manifest: wit::Manifest) -> Result<Self, String> {
        if manifest.functions.len() > MAX_FUNCTIONS {
            return Err(format!("it has more than {MAX_FUNCTIONS} functions: split it"));
        }
        let functions =
            manifest.functions.into_iter().map(|wit::Function { signature, docs, waits }| {
                let signature = wire::signature(signature.into());
                Function { name: (*signature.name).into(), signature, docs, waits }
            });
        let functions: Vec<_> = functions.collect();
        let init = manifest.init.map(|init| init as usize);
        if init.is_some_and(|init| init >= functions.len()) {
            return Err("its init function is not among its functions".to_owned());
        }
        let mut by_name = BTreeMap::new();
        for (index, Function { name, .. }) in functions.iter().enumerate() {
            if Some(index) != init && by_name.insert(name.clone(), index).is_some() {
                return Err(format!("it has two functions named `{name}`: rename one"));
            }
        }
        let code = Self { program, init, functions, by_name };
        Ok(code.with_short_names())
    }

    /// Lets `pkg:name/api@1.0.0#f` be called as `pkg:name/api#f` or `api#f`, if only it could be meant.
    fn with_short_names(mut self) -> Self {
        let mut short = BTreeMap::<Arc<str>, Option<usize>>::new();
        for (index, signature) in self.program.foreign.iter().flatten().enumerate() {
            for name in signature.short_names() {
                let meant = short.entry(name.into()).or_insert(Some(index));
                *meant = meant.filter(|&other| other == index);
            }
        }
        for (name, index) in short.into_iter().filter_map(|(name, index)| Some((name, index?))) {
            self.by_name.entry(name).or_insert(index);
        }
        self
    }

    pub fn name(&self) -> &str {
        &self.program.name
    }

    pub fn policy(&self) -> &Policy {
        &self.program.policy
    }

    pub fn wasm(&self) -> &Arc<Wasm> {
        &self.program.wasm
    }

    pub fn meters(&self) -> &Arc<Meters> {
        &self.program.meters
    }

    pub fn imports(&self) -> &[String] {
        &self.program.imports
    }

    /// Those that callers are offered.
    pub fn functions(&self) -> impl Iterator<Item = &Function> {
        let all = self.functions.iter().enumerate();
        all.filter(|&(index, _)| Some(index) != self.init).map(|(_, function)| function)
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    pub fn function(&self, index: usize) -> &Function {
        &self.functions[index]
    }

    pub fn signatures(&self) -> Vec<&Signature> {
        self.functions().map(|function| &function.signature).collect()
    }

    pub fn find(&self, Method { name, expected }: &Method) -> Result<usize> {
        let index = self.by_name.get(&**name).copied().ok_or_else(|| self.not_found(name))?;
        self.functions[index].signature.admits(expected.as_ref()).map(|()| index)
    }

    fn not_found(&self, name: &str) -> Error {
        fn end(name: &str) -> &str {
            &name[name.floor_char_boundary(name.len().saturating_sub(COMPARED))..]
        }

        let mut known: Vec<_> = self.functions().map(Function::name).collect();
        // In a list that is too long to show whole, the likely ones must be seen.
        known.sort_by_cached_key(|known| strsim::levenshtein(end(known), end(name)));
        let name = wire::clip(name.to_owned(), wire::MAX_NAME);
        // A guest that has no `export!` does not speak the contract.
        let may_be_rust = self.program.foreign.is_none() || known.is_empty();
        let hint = if may_be_rust { " (`export!` lists them)" } else { "" };
        let message =
            format!("there is no function `{name}`; the guest has {}{hint}", listing(known));
        Error::new(ErrorKind::NotFound, message)
    }

    pub fn request(&self, function: usize, arguments: Payload) -> Result<Request> {
        let limits = &self.policy().limits;
        let Some(signatures) = &self.program.foreign else {
            wire::check(&arguments, "the arguments", limits)?;
            return Ok(Request::Contract { function, arguments });
        };
        let arguments = Box::new(Arguments::new(&signatures[function], arguments, limits)?);
        Ok(Request::Foreign { function, arguments })
    }

    /// What a call gets unless its caller tightens it.
    pub fn budget(&self) -> Budget {
        Budget::new(&self.policy().limits)
    }

    /// Whether a call with this budget can share instances with others.
    pub fn is_standard(&self, budget: &Budget) -> bool {
        budget.memory == self.policy().limits.memory
    }

    /// Puts a call to this guest on the error's path.
    pub fn locate(&self, error: Error, function: &str) -> Error {
        let function = wire::clip(function.to_owned(), wire::MAX_NAME);
        error.__within(Frame::__call(self.name().to_owned(), function))
    }
}
