//! The part of Isolatch that is the same natively and in a guest: circuits, steps, handles, events and
//! errors.
//!
//! Hosts depend on `isolatch` and guests on `isolatch-guest`, which both re-export this crate.
//! Depend on it directly only in a crate that both sides share.

#![cfg_attr(target_family = "wasm", allow(clippy::arc_with_non_send_sync))]

// Lets the macros, which name this crate, be used inside it.
extern crate self as isolatch_core;

mod address;
mod cbor;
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
pub mod unstable;

pub use address::Worker;
pub use bytes::Bytes;
pub use circuit::{CancelHandle, Circuit, Completion, Zombie};
pub use error::{BoxError, Error, ErrorKind, Frame, Location, Result};
pub use handle::{Args, Call, DynamicArgs, Handle, Interface, Serve, Untyped};
#[doc(inline)]
pub use isolatch_macros::{circuit_in_core as circuit, interface_in_core as interface};
pub use node::Node;
pub use observe::Observe;
pub use runtime::{Sleep, sleep};
pub use send::{MaybeSend, MaybeSync};
pub use step::{Runner, Step};

/// Re-exports, in a crate that builds on this one, all that is the same there.
#[doc(hidden)]
#[macro_export]
macro_rules! reexport_core {
    () => {
        pub use isolatch_core::{
            Args, BoxError, Bytes, Call, CancelHandle, Circuit, Completion, DynamicArgs, Error,
            ErrorKind, Frame, Handle, Interface, Location, MaybeSend, MaybeSync, Node, Observe,
            Result, Runner, Serve, Sleep, Step, Untyped, Worker, Zombie, observe, sleep, step,
        };

        /// The builder for circuits whose shape is decided at run time.
        pub mod circuit {
            pub use isolatch_core::circuit::{
                Builder, Gate, Inputs, Latch, Latches, Load, MAX_DEPTH, MAX_ZOMBIES,
            };
        }
    };
}

/// What the macros expand to.
#[doc(hidden)]
pub mod __private {
    pub use crate::circuit::{GateOutput, Graph, Latch, Role, assemble};
    pub use crate::handle::{Payload, Reader, Signature, call_method, shared_object};
    pub use crate::observe::describe::{DebugValue, NamedValue, Shown};
    pub use crate::send::BoxFuture;
}
