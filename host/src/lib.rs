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
//! The cargo feature `http` lets guests use `wasi:http`.

pub mod config;
mod durations;
#[doc(hidden)]
pub mod gateway;
mod grants;
mod guest;
mod host;
mod loaded;
mod meters;
mod method_threads;
pub mod pool;
pub mod profile;
mod quickness;
mod receipt;
mod sandbox;
mod source;
mod supervisor;
mod threads;
mod workers;

isolatch_core::__reexport!();

pub use config::Config;
pub use durations::Summary;
pub use guest::Guest;
pub use host::Host;
#[doc(inline)]
pub use isolatch_macros::{circuit_in_host as circuit, interface_in_host as interface};
pub use method_threads::blocking;
pub use pool::Pool;
pub use profile::Profiler;
pub use sandbox::{Function, compile_in_child_processes};
pub use source::Source;
pub use supervisor::{Supervise, Supervisor};

#[doc(hidden)]
pub use isolatch_core::__private;
