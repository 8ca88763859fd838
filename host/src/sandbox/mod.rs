//! Compiling guests, and running them within their limits and grants.
//!
//! Nothing in here knows about the pool or workers. An [`Isolate`] is driven by whoever polls it, and reaches
//! other isolates through [`Outside`].

mod budget;
mod code;
mod compile;
mod crash;
mod engine;
mod events;
mod foreign;
mod imports;
mod inspect;
mod instance;
mod isolate;
mod limiter;
mod link;
mod mailbox;
mod methods;
mod outbox;
mod output;
mod probe;
mod program;
mod replace;
mod shares;
mod state;
mod ticker;
mod transfer;
mod utf8;
mod waits;
mod wasi;
mod wire;

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

pub use budget::{Budget, Deadline, Nesting, Share, caller};
pub use code::{Code, Function, Request};
pub use compile::compile_in_child_processes;
use compile::{Compiler, Profile};
use engine::Engines;
use isolatch_core::{Error, ErrorKind, Result};
pub use isolate::{Isolate, Status, unanswered};
pub use link::{Birth, Blame, Link, Outside};
pub use mailbox::{Invocation, Message};
pub use methods::MethodQueue;
use parking_lot::Mutex;
pub use program::Stay;
use ticker::Ticker;
pub use waits::{HostWait, Wait};
use wasi::Directories;
pub use wire::{MAX_NAME, check, clip};

use crate::Config;
use crate::config::{Limits, Policy};

/// What all of a host's guests share.
pub struct Sandbox {
    engines: Mutex<HashMap<Profile, Arc<Engines>>>,
    ticker: Ticker,
    compiler: Compiler,
    directories: Arc<Directories>,
    instances: usize,
}

impl Sandbox {
    /// Makes room for `instances` at once, and compiles on `threads`.
    pub fn new(
        config: &Config,
        policies: &[Policy],
        threads: usize,
        instances: usize,
    ) -> Result<Self> {
        if !cfg!(feature = "http") && policies.iter().any(|it| !it.grants.http.is_empty()) {
            let message = "`grants.http` needs the cargo feature `http` of the `isolatch` crate";
            return Err(Error::new(ErrorKind::Config, message));
        }
        let dirs: Vec<_> = policies.iter().flat_map(|policy| &policy.grants.dirs).collect();
        let directories = Arc::new(Directories::open(&dirs)?);
        let ticker = Ticker::start().map_err(|why| {
            Error::new(ErrorKind::Config, format!("cannot start the timer thread: {why}"))
        })?;
        let compiler = Compiler::new(&config.cache, threads)?;
        let sandbox = Self { engines: Mutex::default(), ticker, compiler, directories, instances };
        sandbox.engines(&config.limits)?;
        Ok(sandbox)
    }

    fn engines(&self, limits: &Limits) -> Result<Arc<Engines>> {
        match self.engines.lock().entry(Profile::of(limits)) {
            Entry::Occupied(entry) => Ok(entry.get().clone()),
            Entry::Vacant(entry) => {
                let engines =
                    Engines::new(*entry.key(), self.instances, &self.ticker).map_err(|why| {
                        Error::new(ErrorKind::Config, format!("cannot start wasmtime: {why:#}"))
                    })?;
                Ok(entry.insert(Arc::new(engines)).clone())
            }
        }
    }
}
