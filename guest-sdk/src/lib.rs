//! Write Isolatch guests in Rust.
//!
//! A guest is a `cdylib` built with `--target wasm32-wasip2`. Mark its functions with
//! [`#[function]`](macro@function) and list them once in [`export!`].
//!
//! ```
//! use isolatch_guest::{export, function};
//!
//! /// Adds two numbers.
//! #[function]
//! fn add(a: i64, b: i64) -> i64 {
//!     a + b
//! }
//!
//! export!(add);
//! # fn main() {}
//! ```

#![allow(clippy::result_large_err, reason = "the WIT contract decides its size")]
// Natively this crate is only checked and documented: nothing calls into it.
#![cfg_attr(not(target_family = "wasm"), allow(dead_code))]

mod current;
pub mod durable;
mod events;
mod executor;
mod exports;
mod function;
mod log;
mod offered;
mod outcome;
mod output;
mod reactor;
mod remote;
mod rest;
mod timers;
mod wire;

isolatch_core::reexport_core!();

#[doc(inline)]
pub use isolatch_core::node;
#[doc(inline)]
pub use isolatch_core::node::GuestHandle as Guest;
#[doc(inline)]
pub use isolatch_macros::{circuit_in_guest as circuit, function, interface_in_guest as interface};
/// The version whose reactor runs this guest. Another's sockets would not work.
pub use wstd;

/// Runs a task beside the guest's calls. A worker lives until its tasks are done.
///
/// A plain call's isolate, which has not become a worker, is destroyed with its tasks when it answers.
pub fn run_in_background(task: impl Future<Output = ()> + MaybeSend + 'static) {
    executor::spawn(Box::pin(task));
}

/// Ends this worker at once, without running destructors. Calls that it has not answered fail.
pub fn exit() -> ! {
    std::process::exit(0)
}

/// What the macros expand to.
#[doc(hidden)]
pub mod __private {
    pub use isolatch_core::__private::*;

    pub use crate::durable::class::{Class, call as call_durable};
    pub use crate::durable::hooks::*;
    pub use crate::durable_hooks;
    pub use crate::exports::Table;
    pub use crate::function::{Body, Exported, Function};
    pub use crate::function_outcome as outcome;
    pub use crate::outcome::*;
    pub use crate::wire::bindings;
}
