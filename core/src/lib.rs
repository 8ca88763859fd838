//! The part of Isolatch that is the same natively and in a guest: circuits, steps, handles, events and
//! errors.
//!
//! Hosts depend on `isolatch` and guests on `isolatch-guest`, which both re-export this crate.
//! Depend on it directly only in a crate that both sides share.

#![cfg_attr(target_family = "wasm", allow(clippy::arc_with_non_send_sync))]

// Lets the macros, which name this crate, be used inside it.
extern crate self as isolatch_core;

pub mod circuit;
mod error;
mod handle;
pub mod node;
pub mod observe;
mod runtime;
mod scope;
mod send;
pub mod step;
mod text;
mod value;
mod wire;

pub use bytes::Bytes;
pub use circuit::{CancelHandle, Circuit, Completion, Zombie};
pub use error::{BoxError, Error, ErrorKind, Frame, Location, Result};
pub use handle::{Call, Handle, Interface, Serve, Untyped};
#[doc(inline)]
pub use isolatch_macros::{circuit_in_core as circuit, interface_in_core as interface};
pub use node::{Node, Worker};
pub use observe::Observe;
pub use runtime::{Sleep, sleep};
pub use send::{MaybeSend, MaybeSync};
pub use step::{Runner, Step};
pub use value::{Args, DynamicArgs};

/// Re-exports, in a crate that builds on this one, all that is the same there.
#[doc(hidden)]
#[macro_export]
macro_rules! __reexport {
    () => {
        pub use isolatch_core::{
            Args, BoxError, Bytes, Call, CancelHandle, Circuit, Completion, DynamicArgs, Error,
            ErrorKind, Frame, Handle, Interface, Location, MaybeSend, MaybeSync, Node, Observe,
            Result, Runner, Serve, Sleep, Step, Untyped, Worker, Zombie, node, observe, sleep,
            step,
        };

        /// The builder for circuits whose shape is decided at run time.
        pub mod circuit {
            pub use isolatch_core::circuit::{
                Builder, Gate, Inputs, Latch, Latches, Load, MAX_DEPTH, MAX_ZOMBIES,
            };
        }
    };
}

/// What the macros, the host and the guest SDK share. Not part of the stable API.
#[doc(hidden)]
pub mod __private {
    pub use ciborium_ll::Header;

    pub use crate::circuit::{GateOutput, Graph, Latch, Role, Turn, assemble};
    pub use crate::error::{Details, log_unreceived};
    pub use crate::handle::{
        Executor, METHODS, Method, Object, Reply, Request, SPAWN, Signature, Tighter,
    };
    pub use crate::node::channel::CONFIRM;
    #[cfg(not(target_family = "wasm"))]
    pub use crate::node::world::register;
    pub use crate::observe::private::*;
    #[cfg(target_family = "wasm")]
    pub use crate::runtime::{Runtime, install};
    pub use crate::scope::{Parent, cancelling};
    pub use crate::send::BoxFuture;
    pub use crate::text::{Escaped, listing, needs_escape};
    pub use crate::value::{
        Attachment, Cursor, DecodeError, MAX_NESTING, Payload, Reader, Walk, decode_reference,
        narrow, too_many_arguments, wrong_argument,
    };
    pub use crate::wire::{REST_BEGINS, REST_ENDS};
}
