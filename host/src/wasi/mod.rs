//! WASI as a guest gets it: with its grants, and with the bounds that wasmtime's lacks. It may use
//! `config`, `stats`, `limits` and `threads`.

mod cause;
mod command;
pub mod descriptors;
mod directories;
#[cfg(feature = "http")]
mod exchange;
#[cfg(feature = "http")]
mod fetch;
#[cfg(feature = "http")]
pub mod http;
#[cfg(feature = "http")]
mod http_client;
mod io_threads;
mod output;
mod paths;
pub mod replace;
mod resources;
mod seed;
mod stdio;
mod streams;
pub mod utf8;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

pub use cause::Cause;
pub use command::{Launch, Narrowing};
use descriptors::Descriptors;
pub use directories::Directories;
use directories::Preopen;
#[cfg(feature = "http")]
pub use exchange::Exchange;
#[cfg(feature = "http")]
pub use fetch::fetch;
use io_threads::IoThreads;
pub use output::{Output, Stream, TAIL};
use resources::Kept;
pub use resources::KeptResources;
pub use stdio::{CHUNK, Connection, FLUSH, READ, WRITE};
use wasmtime::component::{Linker, ResourceTable};
use wasmtime_wasi::clocks::MonotonicClock;
use wasmtime_wasi::{HostMonotonicClock, WasiCtx, WasiCtxBuilder, WasiCtxView, WasiView};

use crate::config::grants::net;
use crate::config::{Grants, Policy};
use crate::limits::shares::Shares;
use crate::stats::nanoseconds;

/// Making random bytes cannot be interrupted, so a guest gets only so many at a time.
const MAX_RANDOM_BYTES: u64 = 4 << 20;

/// What all instances of one guest share.
pub struct GuestWasi {
    policy: Arc<Policy>,
    directories: Arc<Directories>,
    pub shares: Arc<Shares>,
    pub io_threads: IoThreads,
    loaded: Instant,
}

impl GuestWasi {
    pub fn new(policy: Arc<Policy>, directories: Arc<Directories>) -> Arc<Self> {
        let (shares, io_threads) = (Shares::new(&policy.limits), IoThreads::new(&policy));
        Arc::new(Self { policy, directories, shares, io_threads, loaded: Instant::now() })
    }
}

/// One instance's WASI.
pub struct Wasi {
    /// Dropped before the table, which has the body of the response that this is for.
    #[cfg(feature = "http")]
    responding: Option<Arc<()>>,
    pub table: ResourceTable,
    output: Output,
    descriptors: Descriptors,
    /// By their places in the table.
    standard_streams: BTreeMap<u32, Kept>,
    /// A command's directories, which may be narrower than its guest's.
    preopens: Option<Vec<Preopen>>,
    seed: Option<(u64, u64)>,
    /// Made on first use: many calls never touch WASI, and this costs as much as they do.
    context: Option<Box<WasiCtx>>,
    #[cfg(feature = "http")]
    http: Option<Box<(wasmtime_wasi_http::WasiHttpCtx, http_client::HttpClient)>>,
    guest: Arc<GuestWasi>,
}

impl Wasi {
    pub fn new(guest: Arc<GuestWasi>, output: Output) -> Self {
        let mut table = ResourceTable::new();
        table.set_max_capacity(guest.policy.limits.handles);
        Self {
            #[cfg(feature = "http")]
            responding: None,
            table,
            preopens: None,
            output,
            descriptors: Descriptors::default(),
            standard_streams: BTreeMap::new(),
            seed: None,
            context: None,
            #[cfg(feature = "http")]
            http: None,
            guest,
        }
    }

    /// Drops all that it has, and starts again with a snapshot's resources.
    pub fn renew(&mut self, resources: &KeptResources) -> wasmtime::Result<()> {
        *self = Self::new(self.guest.clone(), self.output.clone());
        self.restore(resources)
    }

    pub fn shares(&self) -> &Arc<Shares> {
        &self.guest.shares
    }
}

impl WasiView for Wasi {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        let ctx = self.context.get_or_insert_with(|| {
            let mut wasi = granted(&self.guest.policy.grants, &[]);
            wasi.stdout(self.output.pipe(Stream::Stdout)).stderr(self.output.pipe(Stream::Stderr));
            if self.guest.policy.pool.snapshot {
                wasi.monotonic_clock(ClockSince(self.guest.loaded));
            }
            Box::new(wasi.build())
        });
        WasiCtxView { ctx, table: &mut self.table }
    }
}

/// Wasmtime's clock starts with each instance, and so would be behind the times in a snapshot.
struct ClockSince(Instant);

impl HostMonotonicClock for ClockSince {
    fn resolution(&self) -> u64 {
        MonotonicClock::new().resolution()
    }

    fn now(&self) -> u64 {
        nanoseconds(self.0.elapsed())
    }
}

/// The data of a store that has WASI.
pub trait HasWasi: WasiView + 'static {
    fn wasi(&mut self) -> &mut Wasi;
}

pub fn add_to(linker: &mut Linker<impl HasWasi>) -> wasmtime::Result<()> {
    wasmtime_wasi::p2::add_to_linker_async(linker)?;
    directories::preopen(linker)?;
    descriptors::count(linker)?;
    paths::allow_trailing_slash(linker)?;
    resources::note_standard_streams(linker)?;
    seed::serve(linker)?;
    streams::bound(linker)
}

/// The variables in `env` take the place of granted ones.
fn granted(grants: &Grants, env: &[(String, String)]) -> WasiCtxBuilder {
    let mut wasi = WasiCtx::builder();
    wasi.max_random_size(MAX_RANDOM_BYTES);
    let is_kept = |name: &String| env.iter().all(|(given, _)| given != name);
    for (name, value) in grants.env.iter().filter(|(name, _)| is_kept(name)) {
        wasi.env(name, value);
    }
    for name in grants.inherit_env.iter().filter(|it| is_kept(it) && !grants.env.contains_key(*it))
    {
        if let Some(value) = std::env::var_os(name) {
            wasi.env(name, value.to_string_lossy());
        }
    }
    wasi.envs(env);
    let any_tcp = !grants.listen.is_empty() || !grants.connect.is_empty();
    wasi.allow_tcp(any_tcp).allow_udp(false).allow_ip_name_lookup(false);
    if any_tcp {
        let rules =
            Arc::new(net::Rules { listen: grants.listen.clone(), connect: grants.connect.clone() });
        wasi.socket_addr_check(move |address, purpose| {
            Box::pin(std::future::ready(rules.allow(address, purpose)))
        });
    }
    wasi
}
