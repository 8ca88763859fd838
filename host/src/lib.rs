//! Isolatch runs code that you don't trust, or can't afford to crash with, as ordinary async calls.
//!
//! A [`Host`] loads a WebAssembly component as a [`Guest`]. Each [`call`](Guest::call) runs in an
//! isolate from the host's [`Pool`], within the limits and grants of its [`Config`]. A [`Circuit`]
//! joins calls and other futures into a dataflow graph. A [`Worker`] is an isolate that stays
//! alive, and hands out [`Handle`]s to its objects.
//!
//! ```no_run
//! use isolatch::{Config, Host};
//!
//! # async fn run() -> isolatch::Result<()> {
//! let host = Host::new(Config::default())?;
//! let math = host.load("math.wasm").await?;
//! let sum: i64 = math.call("add", (1, 2)).await?;
//! # Ok(()) }
//! ```
//!
//! A component that was built without Isolatch's SDK is a guest too. It can be run as a [`command`],
//! have its [imports](Source::import) bound, and be given typed bindings by [`bindgen!`].
//!
//! So is a Python or JavaScript file, once its language has been [set up](Host::setup). An
//! [`Interpreter`] evaluates snippets of either.
//!
//! A [durable worker](Guest::durable) is found by its key, and its state outlasts the process. The
//! cargo feature `durable` lets a host keep those in a directory.
//!
//! The cargo feature `http` lets guests make and serve requests with `wasi:http`. With `preview1`,
//! modules for WASI preview 1 load as they are.

mod compile;
pub mod config;
mod durable;
pub mod gateway;
mod guest;
mod host;
mod instance;
mod limits;
pub mod node;
pub mod pool;
pub mod profile;
mod rewind;
mod script;
mod stats;
mod threads;
mod wasi;
mod wit;
mod workers;

isolatch_core::reexport_core!();

pub use compile::{Source, compile_in_child_processes};
pub use config::Config;
#[cfg(feature = "http")]
pub use guest::http;
pub use guest::{Eval, Evaluated, Guest, Interpreter, Session, Supervise, Supervisor, command};
pub use host::Host;
pub use instance::{Function, Import, Inspection};
#[doc(no_inline)]
pub use isolatch_core::unstable;
#[doc(inline)]
pub use isolatch_macros::{bindgen, circuit_in_host as circuit, interface_in_host as interface};
pub use pool::Pool;
pub use profile::Profiler;
pub use script::Language;
pub use stats::Summary;
pub use threads::blocking;

/// What the macros expand to.
#[doc(hidden)]
pub mod __private {
    pub use isolatch_core::__private::*;
    pub use serde;

    pub use crate::guest::bindings::{check_world, isolate, serialize_bytes};
}
