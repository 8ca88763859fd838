//! What a host offers to its embedder and to its guests alike: workers, services and anchors.
//!
//! Each operation is a call on one object of the host's, which knows what its holder may do. So the
//! same code works natively and in a guest, and the WIT contract needs no function for each.

mod acid;
mod anchors;
pub(crate) mod channel;
pub(crate) mod current;
mod durable;
mod guest;
mod store;
mod worker;

use std::sync::Arc;

pub use acid::{Acid, Activity, Printed, Stack, WorkerStats};
pub use anchors::{Anchored, Change, Changes, Listing};
pub use channel::{Receiver, Sender};
pub use durable::DurableClass;
pub use guest::{GuestHandle, Spawn};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
pub use store::{Contents, Store};
pub use worker::{Exit, Remains, Status};

pub use crate::address::Worker;
pub use crate::handle::{IteratorOrStream, Map, MapInputs};
use crate::handle::{Object, Payload, RawHandle, Reader, call};
use crate::{Bytes, Call, Handle};

/// A host, as its embedder or one of its guests may use it.
///
/// The embedder's, from `Host::node`, may do anything. A guest's reaches what its grants allow, and
/// otherwise fails with [`Denied`](crate::ErrorKind::Denied). Passing one on passes that authority.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Node(Handle);

/// A value that [`Node::import`] brought back.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Imported<T> {
    /// The value.
    pub value: T,
    /// Where it was exported.
    pub origin: Origin,
}

/// Where a value was exported, as its bytes say.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Origin {
    /// The node's name.
    pub node: String,
    /// The worker that exported it, or else the address of the host.
    pub worker: Worker,
}

impl Node {
    /// The node that this guest runs on. Outside a guest, every call to it fails.
    pub fn current() -> Self {
        Self(current::node())
    }

    /// The caller's own address. In a plain call, asking makes the isolate a worker.
    pub fn address(&self) -> Call<Worker> {
        self.0.call("address", ())
    }

    /// The host's address, at which the embedder's services are dialled.
    pub fn host_address(&self) -> Call<Worker> {
        self.0.call("host_address", ())
    }

    /// The guest that was last loaded under this name. The handle does not keep it loaded.
    pub fn guest(&self, name: &str) -> Call<GuestHandle> {
        self.0.call("guest", (name,))
    }

    /// The durable workers of the guest of this name, which need not be loaded here.
    pub fn durable_class(&self, guest: &str, class: &str) -> Call<DurableClass> {
        self.0.call("durable_class", (guest, class))
    }

    /// Offers an object at the caller's address under `name`, for as long as the caller lives.
    ///
    /// # Errors
    ///
    /// [`Taken`](crate::ErrorKind::Taken) if the caller has a service of that name.
    pub fn listen<I: ?Sized>(&self, name: &str, object: Handle<I>) -> Call<()> {
        self.0.call("listen", (name, object))
    }

    /// A permanent handle to a service.
    ///
    /// # Errors
    ///
    /// [`NotFound`](crate::ErrorKind::NotFound) for an unknown name, and
    /// [`Unreachable`](crate::ErrorKind::Unreachable) for a dead worker.
    pub fn dial<I: ?Sized>(&self, address: Worker, name: &str) -> Call<Handle<I>> {
        self.0.call("dial", (address, name))
    }

    /// Pins an object for as long as its owner lives, and gives a handle that can be exported. A
    /// guest can pin only its own.
    pub fn permanent<I: ?Sized>(&self, handle: &Handle<I>) -> Call<Handle<I>> {
        self.0.call("permanent", (handle,))
    }

    /// Turns a value into bytes that can be saved. Whoever has them can use its handles.
    ///
    /// # Errors
    ///
    /// [`Mismatch`](crate::ErrorKind::Mismatch) if it holds a handle that is neither permanent nor
    /// a durable worker's.
    pub fn export(&self, value: impl Serialize) -> Call<Bytes> {
        self.0.call("export", (value,))
    }

    /// Gives back a value that was exported. Its handles are unreachable if their owners are gone.
    pub fn import<T: DeserializeOwned>(&self, bytes: &[u8]) -> Call<Imported<T>> {
        call(self, "import", Payload::of(bytes), |payload| {
            let mut reader = Reader::new(payload);
            Ok(Imported { origin: reader.result()?, value: reader.result()? })
        })
    }

    /// Registers the calling worker under an absolute path, until it ends.
    pub fn anchor(&self, path: &str) -> Call<()> {
        self.0.call("anchor", (path,))
    }

    /// The workers and directories directly under a path.
    pub fn list(&self, path: &str) -> Call<Listing> {
        self.0.call("list", (path, false))
    }

    /// The workers and directories at any depth under a path.
    pub fn list_tree(&self, path: &str) -> Call<Listing> {
        self.0.call("list", (path, true))
    }

    /// Waits for a change at any depth under a path, and gives all since the revision `since`.
    ///
    /// # Errors
    ///
    /// [`Limit`](crate::ErrorKind::Limit) if `since` is so old that changes would be missed.
    pub fn watch(&self, path: &str, since: u64) -> Call<Changes> {
        self.0.call("watch", (path, since))
    }

    /// A queue of up to `capacity` values, whose ends can be passed on like handles.
    pub fn channel<T>(&self, capacity: usize) -> Call<(Sender<T>, Receiver<T>)> {
        self.0.call("channel", (capacity,))
    }
}

impl RawHandle for Node {
    fn from_object(object: Arc<dyn Object>) -> Self {
        Self(Handle::from_object(object))
    }

    fn object(&self) -> &Arc<dyn Object> {
        self.0.object()
    }
}
