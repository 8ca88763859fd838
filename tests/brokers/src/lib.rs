//! NATS servers, each a process of its own on loopback, and links to them that can be cut.

#![allow(missing_docs)]

pub mod link;
mod process;
mod server;

pub use process::Process;
pub use server::{Broker, Trio};
