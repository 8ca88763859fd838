//! A guest as the embedder holds it: loading, calling and supervising. It may use `host` and the
//! folders before that.

pub mod bindings;
pub mod command;
mod eval;
#[cfg(feature = "http")]
pub mod http;
mod imports;
mod interpreter;
mod loaded;
mod map;
mod setup;
mod supervisor;

use std::fmt;
use std::sync::Arc;

pub use eval::{Eval, Evaluated};
pub use interpreter::{Interpreter, Session};
use isolatch_core::node::{DurableClass, GuestHandle, Spawn};
use isolatch_core::unstable::{Payload, RawHandle, call};
use isolatch_core::{Args, Call, Handle, Interface, Result};
use loaded::HostedGuest;
pub use loaded::LoadedGuest;
use serde::de::DeserializeOwned;
use serde::{Serialize, Serializer};
pub use supervisor::{Supervise, Supervisor};

use crate::compile::Source;
use crate::config::Limits;
use crate::durable::Naming;
use crate::host::Host;
use crate::instance::{Binding, Code, Function};
use crate::script::Language;

impl Host {
    /// Compiles a component, off the async threads, or finds it in the cache.
    ///
    /// A Python or JavaScript file, or a folder of them, needs no compiling once its language has been
    /// [set up](Self::setup). Its top level runs now, and each call starts from the state after that.
    ///
    /// Dropping the future stops the compiler only after
    /// [`compile_in_child_processes`](crate::compile_in_child_processes).
    ///
    /// # Errors
    ///
    /// [`Load`](crate::ErrorKind::Load), saying what was found and what to do.
    pub async fn load(&self, source: impl Into<Source>) -> Result<Guest> {
        self.load_for(source.into(), &[]).await
    }

    /// `importers` are the guests whose imports it is loaded to serve, outermost first.
    async fn load_for(&self, source: Source, importers: &[&str]) -> Result<Guest> {
        let naming = if source.has_own_name() { Naming::Embedder } else { Naming::Unnamed };
        self.load_named(source, importers, naming).await
    }

    /// The same, with the config's exceptions and bindings for its name, wherever that name is from.
    pub(crate) async fn load_named(
        &self,
        source: Source,
        importers: &[&str],
        naming: Naming,
    ) -> Result<Guest> {
        let bindings = self.bindings(&source, importers).await?;
        let code = self.compile(source.clone(), bindings, Some(source.name())).await?;
        Ok(Guest::new(self, LoadedGuest::new(self, code, naming).await?))
    }
}

/// A component whose functions can be called. Clones are cheap, and are the same guest.
///
/// As an argument it arrives as a [`GuestHandle`], with which another guest can call this one.
#[derive(Clone)]
pub struct Guest {
    inner: Arc<HostedGuest>,
    handle: GuestHandle,
}

impl Guest {
    pub(crate) fn new(host: &Host, loaded: Arc<LoadedGuest>) -> Self {
        let inner = Arc::new(HostedGuest { loaded, host: host.clone() });
        Self { handle: GuestHandle::from_object(inner.clone()), inner }
    }

    /// Calls a function in an isolate, with a tuple of arguments.
    ///
    /// A component that was built without the SDK is called by the name of its WIT export: `func`
    /// or `interface#func`.
    ///
    /// ```
    /// # tokio::runtime::Runtime::new().unwrap().block_on(async {
    /// # let math = isolatch::Host::new(Default::default())?.load(isolatch_guests::MATH).await?;
    /// let sum: i64 = math.call("add", (1, 2)).await?;
    /// assert_eq!(sum, 3);
    /// # isolatch::Result::<()>::Ok(()) }).unwrap();
    /// ```
    ///
    /// # Errors
    ///
    /// Whatever the guest does, the call ends with an [`Error`](crate::Error) whose kind says what.
    #[doc(alias = "iCall")]
    #[inline]
    pub fn call<R: DeserializeOwned>(&self, function: &str, args: impl Args) -> Call<R> {
        call(&self.handle, function.to_owned(), Payload::of_arguments(args), Payload::into_result)
    }

    /// Runs a function in a new isolate of its own, and gives the [`Worker`](crate::Worker) with the result.
    ///
    /// The worker lives while it has a background task, or an object that somebody can reach.
    ///
    /// ```
    /// # use isolatch::{Handle, Result, interface};
    /// #[interface]
    /// trait Counter {
    ///     async fn add(&self, n: u64) -> Result<u64>;
    /// }
    ///
    /// # tokio::runtime::Runtime::new().unwrap().block_on(async {
    /// # let guest = isolatch::Host::new(Default::default())?.load(isolatch_guests::ACTOR).await?;
    /// let (worker, counter) = guest.spawn::<Handle<dyn Counter>>("start_counter", ()).await?;
    /// assert_eq!(counter.add(5).await?, 5);
    /// assert_eq!(counter.add(2).await?, 7);
    /// worker.kill().await?;
    /// # Result::<()>::Ok(()) }).unwrap();
    /// ```
    pub fn spawn<R: DeserializeOwned>(&self, function: &str, args: impl Args) -> Spawn<R> {
        self.handle.spawn(function, args)
    }

    /// Keeps one isolate of a component without the SDK alive, as a worker. The handle's methods are
    /// the guest's functions, which then share that isolate's state and resources.
    ///
    /// ```
    /// # tokio::runtime::Runtime::new().unwrap().block_on(async {
    /// # let guest = isolatch::Host::new(Default::default())?.load(isolatch_guests::TALLIES).await?;
    /// use isolatch::Handle;
    ///
    /// let isolate = guest.isolate().await?;
    /// let a: Handle = isolate.call("api#tally.new", (1,)).await?;
    /// let b: Handle = isolate.call("api#tally.new", (2,)).await?;
    /// let both: Handle = guest.call("api#merge", (&a, &b)).await?;
    /// assert_eq!(both.call::<u32>("get", ()).await?, 3);
    /// # isolatch::Result::<()>::Ok(()) }).unwrap();
    /// ```
    pub fn isolate(&self) -> Call<Handle> {
        self.handle.isolate()
    }

    /// A handle to the guest's durable worker of this interface and key, which is up to 512 bytes.
    ///
    /// Its first call starts the worker, from its saved state or else new. Each call's changes are on
    /// stable storage before it ends. The handle keeps nothing awake, and stays good through sleep,
    /// crashes and upgrades.
    ///
    /// ```no_run
    /// # use isolatch::{Config, Host, Result, interface};
    /// #[interface]
    /// trait Cart {
    ///     async fn add(&self, item: String) -> Result<u32>;
    /// }
    ///
    /// # async fn run() -> Result<()> {
    /// let mut config = Config::default();
    /// config.durable.directory = Some("state".into());
    /// let shop = Host::new(config)?.load("shop.wasm").await?;
    /// let items = shop.durable::<dyn Cart>("user-42").add("tea".into()).await?;
    /// # Ok(()) }
    /// ```
    pub fn durable<I: Interface + ?Sized>(&self, key: &str) -> Handle<I> {
        self.handle.durable(key)
    }

    /// The guest's durable workers of the class of this name, to call without a type, list, read or delete.
    pub fn durable_class(&self, class: &str) -> DurableClass {
        self.handle.durable_class(class)
    }

    /// A typed client for the guest's functions.
    ///
    /// # Errors
    ///
    /// [`Mismatch`](crate::ErrorKind::Mismatch) if a function is missing or has another signature.
    pub async fn bind<I: Interface + ?Sized>(&self) -> Result<Handle<I>> {
        self.handle.bind().await
    }

    /// Swaps in new code under the same name. Calls that were already made finish on the old code.
    /// So do workers, unless a [`Supervisor`] rolls them. Its imports stay bound, unless `source` binds
    /// them anew. A durable worker's next call runs the new code, on any node of a cluster.
    ///
    /// # Errors
    ///
    /// As for [`Host::load`], or the error of the new code's init function. The old code stays.
    pub async fn replace(&self, source: impl Into<Source>) -> Result<()> {
        let (host, mut source) = (&self.inner.host, source.into().named(self.name()));
        for Binding { import, target, .. } in &self.code().bindings {
            if source.imports().iter().all(|(name, _)| name != import) {
                source = source.import(import, target.clone());
            }
        }
        let bindings = host.bindings(&source, &[]).await?;
        let code = host.compile(source, bindings, Some(self.name())).await?;
        self.loaded().replace(code).await
    }

    /// The name by which errors and the config know it.
    pub fn name(&self) -> &str {
        self.loaded().name()
    }

    /// Its language, if it is a script.
    pub fn language(&self) -> Option<Language> {
        self.code().script.as_ref().map(|script| script.language)
    }

    /// Its limits: the host's, with its own exceptions.
    pub fn limits(&self) -> Limits {
        self.code().policy.limits.clone()
    }

    /// The functions that can be called.
    pub fn functions(&self) -> Vec<Function> {
        self.code().functions.offered().cloned().collect()
    }

    /// The function that a call by this name would run, or a durable worker's method `CLASS.METHOD`.
    ///
    /// # Errors
    ///
    /// [`NotFound`](crate::ErrorKind::NotFound), listing the known ones.
    pub fn function(&self, name: &str) -> Result<Function> {
        let code = self.code();
        let found =
            code.functions.find(&name.to_owned().into()).map(|index| &code.functions[index]);
        found
            .or_else(|why| code.functions.durable_methods().find(|it| it.name() == name).ok_or(why))
            .cloned()
    }

    /// The WASI interfaces that it imports, such as `wasi:cli/stdout@0.2.6`.
    pub fn imports(&self) -> Vec<String> {
        self.code().imports.clone()
    }

    pub(crate) fn loaded(&self) -> &Arc<LoadedGuest> {
        &self.inner.loaded
    }

    fn code(&self) -> Arc<Code> {
        self.loaded().version().code.clone()
    }
}

impl From<Guest> for GuestHandle {
    fn from(guest: Guest) -> Self {
        guest.handle
    }
}

impl From<Guest> for Handle {
    fn from(guest: Guest) -> Self {
        guest.handle.into()
    }
}

impl Serialize for Guest {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.handle.serialize(serializer)
    }
}

impl fmt::Debug for Guest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Guest").field("name", &self.name()).finish_non_exhaustive()
    }
}
