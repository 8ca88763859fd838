//! WASI as a guest gets it: with its grants, and with the bounds that wasmtime's lacks.

pub mod descriptors;
mod directories;
#[cfg(feature = "http")]
mod gatekeeper;
#[cfg(feature = "http")]
pub mod http;
mod io_threads;
mod streams;

use std::sync::Arc;

pub use descriptors::Descriptors;
pub use directories::Directories;
#[cfg(feature = "http")]
pub use gatekeeper::Gatekeeper;
pub use io_threads::IoThreads;
use wasmtime::component::Linker;
use wasmtime_wasi::WasiCtxBuilder;

use super::state::State;
use crate::config::Grants;
use crate::grants::net;

pub fn add_to(linker: &mut Linker<State>) -> wasmtime::Result<()> {
    wasmtime_wasi::p2::add_to_linker_async(linker)?;
    #[cfg(feature = "http")]
    http::add_to_linker(linker)?;
    directories::preopen(linker)?;
    descriptors::count(linker)?;
    streams::bound(linker)
}

pub fn grant(grants: &Grants, wasi: &mut WasiCtxBuilder) {
    for (name, value) in &grants.env {
        wasi.env(name, value);
    }
    for name in grants.inherit_env.iter().filter(|name| !grants.env.contains_key(*name)) {
        if let Some(value) = std::env::var_os(name) {
            wasi.env(name, value.to_string_lossy());
        }
    }
    let any_tcp = !grants.listen.is_empty() || !grants.connect.is_empty();
    wasi.allow_tcp(any_tcp).allow_udp(false).allow_ip_name_lookup(false);
    if any_tcp {
        let rules =
            Arc::new(net::Rules { listen: grants.listen.clone(), connect: grants.connect.clone() });
        wasi.socket_addr_check(move |address, purpose| {
            Box::pin(std::future::ready(rules.allow(address, purpose)))
        });
    }
}
