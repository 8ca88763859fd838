//! **Unstable.** The call mechanism that the host, the guest SDK and the cluster are built on. Any
//! release may change it, so other programs should not use it.
//!
//! Every call is [`Object::start`]. It takes a [`Method`] and a [`Request`], which holds the arguments
//! as a [`Payload`] and the caller as a [`Context`], and gives a [`Reply`]. A guest, a worker's
//! object, a node and an object on another machine differ only in how they implement that.

pub mod contract;
pub mod new;

pub use crate::error::{Details, MAX_NAME, RawError, log_unreceived};
pub use crate::handle::durable;
pub use crate::handle::payload::with_value;
pub use crate::handle::{
    Attachment, Backlog, CallLimits, Caller, Context, Counted, IDEMPOTENT, ISOLATE, METHODS,
    Method, Object, Payload, RawHandle, Reader, Reply, Request, SPAWN, Signature, call, map,
    on_behalf_of, start_call,
};
#[cfg(not(target_family = "wasm"))]
pub use crate::node::current::register;
pub use crate::runtime::time_limit;
pub use crate::send::BoxFuture;
#[doc(inline)]
pub use crate::{bail, err};

/// Reads a payload's CBOR without serde.
pub mod cbor {
    pub use ciborium_ll::{Header, simple, tag};

    pub use crate::cbor::{
        Cursor, DecodeError, MAX_NESTING, NAMED_ARGUMENTS, REFERENCE_TAG, Walk, decode_reference,
        encode_header, narrow, nests_deeper_than, readings,
    };
    pub use crate::handle::payload::integer::{read as read_integer, write as write_integer};
    pub use crate::handle::payload::{too_many_arguments, wrong_argument};
}

/// Listens to events, and carries them out of a guest or another node.
pub mod events {
    pub use crate::observe::observer::{Audience, Interest, Listener, now};
    pub use crate::observe::relay::{Forwarder, Relay};
    pub use crate::observe::wrap::listened;
}

/// Puts other people's text into messages.
pub mod text {
    pub use crate::text::{Escaped, cut, listing, needs_escape};
}
