//! Handles: references to objects, which work the same wherever the object lives.
//!
//! A handle refers to an [`Object`], which takes a [`Payload`], which can hold handles.

pub(crate) mod attempts;
mod call;
mod context;
pub mod durable;
mod interface;
mod local;
mod map;
mod method;
mod object;
mod order;
pub(crate) mod payload;

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

pub use call::{Call, call, start_call};
pub use context::{Caller, Context, on_behalf_of};
pub use interface::{Interface, Serve, Untyped};
pub use map::{Backlog, Counted, IteratorOrStream, Map, MapInputs, map};
pub use method::{IDEMPOTENT, ISOLATE, METHODS, Method, SPAWN, Signature};
pub use object::{CallLimits, Object, RawHandle, Reply, Request};
use payload::transit;
pub use payload::{Args, Attachment, DynamicArgs, Payload, Reader};
use serde::de::{DeserializeOwned, Error as _};
use serde::ser::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Result;

/// A reference to an object in the host or in a worker, through which its methods are called.
///
/// `Handle<dyn Trait>` implements a trait that has [`#[interface]`](macro@crate::interface). Plain
/// `Handle` is untyped. Either can be an argument or a result, at any depth, and the object is
/// dropped once no handle to it is left anywhere.
///
/// ```
/// use isolatch_core::{Handle, Result, interface};
///
/// #[interface]
/// trait Greeter {
///     async fn greet(&self, name: String) -> Result<String>;
/// }
///
/// struct Polite;
///
/// impl Greeter for Polite {
///     async fn greet(&self, name: String) -> Result<String> {
///         Ok(format!("Good day, {name}"))
///     }
/// }
///
/// # use futures::FutureExt;
/// # async {
/// let greeter = Handle::<dyn Greeter>::new(Polite);
/// assert_eq!(greeter.greet("Ada".into()).await?, "Good day, Ada");
/// # Result::<()>::Ok(()) }.now_or_never().unwrap().unwrap();
/// ```
pub struct Handle<I: ?Sized = Untyped> {
    object: Arc<dyn Object>,
    interface: PhantomData<fn() -> Box<I>>,
}

// A public method with `self` here would hide any interface's method of that name.
impl<I: Interface + ?Sized> Handle<I> {
    /// Makes an object of any implementation of the interface.
    pub fn new<T>(object: T) -> Self
    where
        I: Serve<T>,
        T: crate::MaybeSend + crate::MaybeSync + 'static,
    {
        shared_object(Arc::new(object))
    }
}

impl Handle {
    /// Calls a method by its name.
    pub fn call<R: DeserializeOwned>(&self, method: &str, args: impl Args) -> Call<R> {
        call(self, method.to_owned(), args.into_payload(), Payload::into_result)
    }

    /// Gives the handle a type, once the object has been seen to have each of its methods.
    ///
    /// # Errors
    ///
    /// [`Mismatch`](crate::ErrorKind::Mismatch), showing both signatures, if it has not.
    pub async fn cast<I: Interface + ?Sized>(&self) -> Result<Handle<I>> {
        interface::check::<I>(&self.call::<Vec<Signature>>(METHODS, ()).await?)?;
        Ok(Handle::from_object(self.object.clone()))
    }
}

impl<I: ?Sized> RawHandle for Handle<I> {
    fn from_object(object: Arc<dyn Object>) -> Self {
        Self { object, interface: PhantomData }
    }

    fn object(&self) -> &Arc<dyn Object> {
        &self.object
    }
}

/// Like [`Handle::new`], for an object that serves several interfaces.
pub fn shared_object<I, T>(object: Arc<T>) -> Handle<I>
where
    I: Serve<T> + ?Sized,
    T: crate::MaybeSend + crate::MaybeSync + 'static,
{
    Handle::from_object(Arc::new(local::Local::<I, T>::new(object)))
}

/// Calls the method at `index` of the handle's interface.
#[inline]
pub fn call_method<I: Interface + ?Sized, R: DeserializeOwned>(
    handle: &Handle<I>,
    index: usize,
    args: impl Args,
) -> Call<R> {
    call(handle, &I::METHODS[index], args.into_payload(), Payload::into_result)
}

impl<I: Interface + ?Sized> From<Handle<I>> for Handle {
    fn from(typed: Handle<I>) -> Self {
        Self::from_object(typed.object)
    }
}

impl<I: ?Sized> Clone for Handle<I> {
    fn clone(&self) -> Self {
        Self::from_object(self.object.clone())
    }
}

impl<I: ?Sized> fmt::Debug for Handle<I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle").finish_non_exhaustive()
    }
}

/// Works only while Isolatch encodes a call's arguments or result.
impl<I: ?Sized> Serialize for Handle<I> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let reference = transit::attach(Handle::from_object(self.object.clone()));
        reference.map_err(S::Error::custom)?.serialize(serializer)
    }
}

/// The type is taken on trust here, and checked at each call.
impl<'de, I: ?Sized> Deserialize<'de> for Handle<I> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let reference = Deserialize::deserialize(deserializer)
            .map_err(|_| D::Error::custom("expected a handle"))?;
        transit::resolve(reference)
            .map(|handle| Self::from_object(handle.object))
            .map_err(D::Error::custom)
    }
}
