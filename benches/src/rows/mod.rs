//! What is compared with what. Ours is always the public API, with its limits and admission on.

mod calls;
mod circuits;
pub mod durable;
mod http;
mod latencies;
mod scripts;
mod throughput;
mod workers;

use futures::future::LocalBoxFuture;
use isolatch::{Config, Guest, Host, Source};
pub use latencies::report_latencies;
pub use scripts::{idle_sessions, report_scripts};
pub use workers::Adder;

use self::throughput::Calls;
use crate::Result;
use crate::measure::{Comparison, compare};
use crate::process::Helper;

pub struct Row {
    pub name: &'static str,
    /// The most that ours may cost, as a multiple of the base.
    pub target: f64,
    pub run: fn() -> LocalBoxFuture<'static, Result<Comparison>>,
}

macro_rules! rows {
    ($($name:literal, $target:literal: $comparison:expr;)*) => {
        pub const ALL: &[Row] = &[$(Row { name: $name, target: $target, run: || Box::pin(async { $comparison.await }) }),*];
    };
}

rows! {
    "warm-call", 1.8: calls::warm();
    "warm-call-extism", 0.25: calls::add(u64::MAX, Helper::rust_peer("extism-warm")?);
    "fresh-call", 0.6: calls::add(1, calls::bare_fresh()?);
    "fresh-call-extism", 0.03: calls::add(1, Helper::rust_peer("extism-fresh")?);
    "fresh-call-piscina", 0.2: calls::add(1, Helper::node_peer("piscina", &[])?);
    "fresh-call-growing", 0.85: calls::fresh_growing();
    "fresh-call-wit", 0.6: calls::fresh_wit();
    "snapshot-call", 0.7: calls::from_snapshot();
    "bytes-1mib", 1.5: calls::bytes();
    "bytes-1mib-extism", 0.1: calls::echo(Helper::rust_peer("extism-echo")?);
    "handle-call", 2.5: workers::handle_call();
    "import-call", 5.0: calls::imports();
    "http-request", 1.1: http::request();
    "circuit-add4", 0.4: circuits::native_add4();
    "circuit-graph", 0.7: compare(async || circuits::graph(1000).await, Helper::rust_peer("dagx")?);
    "circuit-growth", 1.3: circuits::growth();
    "two-cores", 0.56: throughput::two_cores();
    "two-cores-fresh", 0.6: throughput::two_cores_fresh();
    "two-cores-blocks", 0.85: throughput::against_a_loop(Calls::InBlocks);
    "two-cores-map", 0.85: throughput::against_a_loop(Calls::Mapped);
    "thumbnails", 1.7: throughput::thumbnails();
    "profiler", 0.2: circuits::profiler();
    "remote-call", 1.25: workers::remote_call();
    "idle-worker", 1.5: workers::idle();
    "durable-read", 3.0: durable::read();
    "durable-write", 2.0: durable::write();
    "durable-wake", 3.0: durable::wake();
    "durable-million", 1.2: durable::million();
    "durable-remote-write", 2.5: durable::remote_write();
    "python-fresh-eryx", 0.2: scripts::python_fresh("eryx");
    "python-fresh-monty", 2.0: scripts::python_fresh("monty");
    "python-session-eryx", 0.8: scripts::python_session();
    "javascript-fresh", 0.2: scripts::javascript_fresh();
}

async fn guest(change: impl FnOnce(&mut Config)) -> Result<Guest> {
    load(isolatch_guests::OURS, change).await
}

async fn load(source: impl Into<Source>, change: impl FnOnce(&mut Config)) -> Result<Guest> {
    let mut config = Config::default();
    change(&mut config);
    Ok(Host::new(config)?.load(source).await?)
}

pub fn expect<T: PartialEq>(found: T, wanted: T) -> Result<()> {
    if found == wanted { Ok(()) } else { Err("a result was wrong".into()) }
}
