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

mod compile;
pub mod config;
pub mod gateway;
mod guest;
mod host;
mod instance;
mod limits;
pub mod node;
pub mod pool;
pub mod profile;
mod stats;
mod threads;
mod wasi;
mod wit;
mod workers;

isolatch_core::reexport_core!();

pub use compile::{Source, compile_in_child_processes};
pub use config::Config;
pub use guest::{Guest, Supervise, Supervisor};
pub use host::Host;
pub use instance::Function;
#[doc(hidden)]
pub use isolatch_core::__private;
#[doc(no_inline)]
pub use isolatch_core::unstable;
#[doc(inline)]
pub use isolatch_macros::{circuit_in_host as circuit, interface_in_host as interface};
pub use pool::Pool;
pub use profile::Profiler;
pub use stats::Summary;
pub use threads::blocking;
