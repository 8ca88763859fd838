//! Resources, which cross the wall as handles.
//!
//! One that a guest exports is an [`Object`] of its isolate. One that it imports is a handle that
//! the isolate holds.

use std::collections::BTreeMap;
use std::sync::Arc;

use isolatch_core::unstable::Attachment;
use isolatch_core::{Handle, Result};
use wasmtime::Func;
use wasmtime::component::__internal::InterfaceType;
use wasmtime::component::ResourceAny;

use super::pace::Stop;

/// A type of resource.
pub struct ResourceKind {
    /// Its place among those of its component.
    pub number: u32,
    pub name: Arc<str>,
    pub interface: Option<Arc<str>>,
    pub origin: Origin,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Exported,
    Imported,
    /// WASI's or the contract's, for which no handle can stand.
    Host,
}

/// A resource in a function's type.
pub struct ResourceUse {
    pub kind: Arc<ResourceKind>,
    /// `Own` or `Borrow`, with the guest's table that it is in.
    pub ty: InterfaceType,
}

impl ResourceUse {
    pub fn is_owned(&self) -> bool {
        matches!(self.ty, InterfaceType::Own(_))
    }
}

/// What a handle to one of an isolate's objects stands for.
#[derive(Clone)]
pub enum Object {
    Resource(ResourceAny, Arc<ResourceKind>),
    /// The isolate itself, whose methods are its guest's functions.
    Isolate,
}

/// What this folder keeps in a store.
#[derive(Default)]
pub struct StoreState {
    /// One that is offered and is not here has been given away.
    objects: BTreeMap<u64, Object>,
    made: u64,
    /// The handles that the guest holds for the current call alone.
    pub(super) lent: Vec<u32>,
    /// Each is made when it is first needed, and only once, since a store never frees one.
    pub(super) pause: Option<Func>,
    pub(super) check: Option<Func>,
}

impl StoreState {
    /// A new one for the same store.
    pub fn renewed(&self) -> Self {
        Self { pause: self.pause, check: self.check, ..Self::default() }
    }

    /// Gives the object's number.
    pub fn add(&mut self, object: Object) -> u64 {
        self.made += 1;
        self.objects.insert(self.made, object);
        self.made
    }

    pub fn get(&self, object: u64) -> Option<&Object> {
        self.objects.get(&object)
    }

    pub fn remove(&mut self, object: u64) -> Option<Object> {
        self.objects.remove(&object)
    }
}

/// The data of a store whose guest has resources. A key is that of a handle which the guest holds.
pub trait Handles: Send + 'static {
    fn state(&mut self) -> &mut StoreState;

    /// A handle to one of the isolate's objects. The outer error is a trap.
    fn offer(&self, object: u64) -> wasmtime::Result<Result<Handle>>;

    /// The object of this isolate's that a handle refers to, if it does.
    fn object_of(&self, handle: &Handle) -> Option<u64>;

    /// How many more handles the guest may hold.
    fn room(&self) -> usize;

    fn hold(&self, handle: &Handle) -> wasmtime::Result<u32>;

    fn held(&self, key: u32) -> wasmtime::Result<Handle>;

    fn take(&self, key: u32) -> wasmtime::Result<Handle>;
}

/// What one of the attachments that go into a guest is to that guest.
pub enum Passed {
    Bytes,
    /// A handle, with its number if it is to one of the isolate's own objects.
    Handle(Handle, Option<(u64, Option<Object>)>),
    /// The object whose method is called.
    Receiver(u64, Object),
}

/// What a guest is given for a resource.
pub enum Given<'a> {
    Own(u64, ResourceAny),
    Imported(&'a Handle),
}

impl Passed {
    #[inline]
    pub fn all(attachments: &[Attachment], handles: &mut impl Handles) -> Vec<Self> {
        if attachments.is_empty() {
            return Vec::new();
        }
        let passed = |attachment: &Attachment| match attachment {
            Attachment::Bytes(_) => Self::Bytes,
            Attachment::Handle(handle) => {
                let number = handles.object_of(handle);
                Self::Handle(
                    handle.clone(),
                    number.map(|it| (it, handles.state().get(it).cloned())),
                )
            }
        };
        attachments.iter().map(passed).collect()
    }

    /// Finds the attachment at `index`, and checks that it can stand for a resource of this kind.
    pub fn find<'a>(all: &'a [Self], index: usize, kind: &ResourceKind) -> Result<Given<'a>, Stop> {
        let refuse = |why: &str| Err(Stop::Mismatch(why.to_owned()));
        let (number, object) = match all.get(index) {
            None | Some(Self::Bytes) => return refuse("it refers to a handle that is not there"),
            Some(Self::Handle(handle, _)) if kind.origin == Origin::Imported => {
                return Ok(Given::Imported(handle));
            }
            Some(Self::Handle(_, None)) => {
                return refuse(
                    "the handle belongs elsewhere: it is not to a resource of the isolate that \
                     runs this call (`Guest::isolate` makes several in one)",
                );
            }
            Some(Self::Handle(_, Some((_, None)))) => return refuse(GIVEN_AWAY),
            Some(
                Self::Handle(_, Some((number, Some(object)))) | Self::Receiver(number, object),
            ) => (*number, object),
        };
        match object {
            Object::Resource(resource, found) if found.number == kind.number => {
                Ok(Given::Own(number, *resource))
            }
            Object::Resource(_, found) => {
                refuse(&format!("the handle is of another type, `{:.200}`", found.name))
            }
            Object::Isolate => refuse("the handle is to an isolate, and not to a resource"),
        }
    }
}

pub const GIVEN_AWAY: &str = "the handle's resource was given away, to a call that took it over";

/// A resource that has come out of a guest, and has yet to be made a handle.
pub enum Taken {
    Exported(ResourceAny, Arc<ResourceKind>),
    Imported { key: u32, is_owned: bool },
}
