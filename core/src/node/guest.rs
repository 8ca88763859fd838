//! A guest's top-level functions, as one object.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{DurableClass, IteratorOrStream, Map, MapInputs, current};
use crate::handle::attempts::{with_deadline, with_retries};
use crate::handle::{
    ISOLATE, Interface, Object, Payload, RawHandle, Reader, SPAWN, call, durable, map,
};
use crate::{Args, Call, Handle, Result, Worker};

/// How many calls a [`Map`] makes at once, where the size of the pool is not known.
const CONCURRENCY: usize = 16;

/// The right to call and spawn a guest's functions. It can be passed on like any handle.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct GuestHandle(Handle);

impl GuestHandle {
    /// The guest that this code is part of. Outside a guest, every call to it fails.
    pub fn current() -> Self {
        Self(current::own_guest())
    }

    /// Calls a function in an isolate, with a tuple of arguments. From a guest, the call gets no
    /// more time than its caller has left.
    #[doc(alias = "iCall")]
    pub fn call<R: DeserializeOwned>(&self, function: &str, args: impl Args) -> Call<R> {
        self.0.call(function, args)
    }

    /// Calls a function once for each input, 16 at a time unless [`Map::concurrency`] says otherwise.
    /// The inputs are an iterator or a stream of tuples.
    pub fn map<'a, R: DeserializeOwned>(
        &self,
        function: &str,
        inputs: impl MapInputs<Itself: IteratorOrStream<'a, impl Sized>>,
    ) -> Map<'a, R> {
        map(self, function, inputs, CONCURRENCY, Arc::default()).concurrency(CONCURRENCY)
    }

    /// Runs a function in a new isolate of its own, and gives the worker with the result.
    pub fn spawn<R: DeserializeOwned>(&self, function: &str, args: impl Args) -> Spawn<R> {
        Spawn {
            guest: self.0.clone(),
            function: function.to_owned(),
            arguments: args.into_payload(),
            anchors: Vec::new(),
            timeout: Duration::MAX,
            memory: u64::MAX,
            result: PhantomData,
        }
    }

    /// Keeps one isolate of a component without the SDK alive, as a worker. The handle's methods are
    /// the guest's functions, which then share that isolate's state and resources.
    pub fn isolate(&self) -> Call<Handle> {
        self.call(ISOLATE, ())
    }

    /// A handle to the guest's durable worker of this interface and key.
    ///
    /// Its first call starts the worker, from its saved state or else new. The handle keeps nothing
    /// awake, and stays good for as long as the state is kept.
    pub fn durable<I: Interface + ?Sized>(&self, key: &str) -> Handle<I> {
        Handle::from_object(durable::handle(self, I::NAME, key).object().clone())
    }

    /// The guest's durable workers of the class of this name.
    pub fn durable_class(&self, class: &str) -> DurableClass {
        DurableClass { guest: self.0.clone(), class: class.to_owned() }
    }

    /// A typed client for the guest's functions.
    ///
    /// # Errors
    ///
    /// [`Mismatch`](crate::ErrorKind::Mismatch) if a function is missing or has another signature.
    pub async fn bind<I: Interface + ?Sized>(&self) -> Result<Handle<I>> {
        self.0.cast().await
    }
}

impl From<GuestHandle> for Handle {
    fn from(guest: GuestHandle) -> Self {
        guest.0
    }
}

impl RawHandle for GuestHandle {
    fn from_object(object: Arc<dyn Object>) -> Self {
        Self(Handle::from_object(object))
    }

    fn object(&self) -> &Arc<dyn Object> {
        self.0.object()
    }
}

/// A worker that is about to be spawned. Await it for the worker and its function's result.
///
/// If the function fails or the future is dropped, the worker ends.
#[must_use = "nothing is spawned unless this is awaited"]
pub struct Spawn<R> {
    guest: Handle,
    function: String,
    arguments: Result<Payload>,
    anchors: Vec<String>,
    timeout: Duration,
    memory: u64,
    result: PhantomData<fn() -> R>,
}

impl<R> Spawn<R> {
    /// Registers the worker under an absolute path, once its function has returned.
    pub fn anchor(mut self, path: impl Into<String>) -> Self {
        self.anchors.push(path.into());
        self
    }

    /// Tightens `limits.timeout` for the function.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: self.timeout.min(timeout), ..self }
    }

    /// Tightens `limits.memory` for the worker's whole life, in bytes.
    pub fn memory(self, bytes: u64) -> Self {
        Self { memory: self.memory.min(bytes), ..self }
    }

    /// Bounds the whole wait for the worker and the result, as [`Call::deadline`] does.
    pub fn deadline(self, within: Duration) -> Self {
        Self { guest: Handle::from_object(with_deadline(self.guest.object(), within)), ..self }
    }

    /// Marks the function as idempotent, to be [run again](Call::retry) up to this many times.
    pub fn retry(self, times: u32) -> Self {
        Self { guest: Handle::from_object(with_retries(self.guest.object(), times)), ..self }
    }
}

impl<R: DeserializeOwned> IntoFuture for Spawn<R> {
    type Output = Result<(Worker, R)>;
    type IntoFuture = Call<(Worker, R)>;

    fn into_future(self) -> Call<(Worker, R)> {
        let arguments =
            self.arguments.and_then(|own| own.after(self.anchors)?.after(self.function));
        let call = call(&self.guest, SPAWN, arguments, |payload| {
            let mut reader = Reader::new(payload);
            Ok((reader.result()?, reader.result()?))
        });
        call.timeout(self.timeout).memory(self.memory)
    }
}

impl<R> fmt::Debug for Spawn<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Spawn").field("function", &self.function).finish_non_exhaustive()
    }
}
