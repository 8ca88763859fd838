//! Functions that call a host object, by one route or another.

use std::time::Duration;

use futures::FutureExt;
use futures::future::try_join_all;
use isolatch_guest::{Guest, Handle, Result, function};
use isolatch_scenarios::actors::{Actor, Counter};

#[function]
pub async fn add(counter: Handle<dyn Counter>, n: u64) -> Result<u64> {
    counter.add(n).await
}

#[function]
pub async fn add_nested(counter: Handle<dyn Counter>, n: u64) -> Result<u64> {
    Guest::current().call("add", (counter, n)).await
}

#[function]
pub async fn add_through(
    actor: Handle<dyn Actor>,
    counter: Handle<dyn Counter>,
    n: u64,
) -> Result<u64> {
    actor.add_to(counter, n).await
}

/// Adds 0, 1, 2 and so on up to `end`, all at once, to the counters in turn.
#[function]
pub async fn add_all(counters: Vec<Handle<dyn Counter>>, end: u64) -> Result<Vec<u64>> {
    try_join_all((0..end).zip(counters.iter().cycle()).map(|(n, counter)| counter.add(n))).await
}

/// Gives the kind of error that adding `n` within `timeout` has, and then adds 0.
#[function]
pub async fn add_impatiently(
    counter: Handle<dyn Counter>,
    n: u64,
    timeout: Duration,
) -> Result<Option<String>> {
    let error = counter.add(n).timeout(timeout).await.err();
    counter.add(0).await.map(|_| error.map(|error| error.kind().to_string()))
}

#[function]
pub async fn add_and_spin(counter: Handle<dyn Counter>, n: u64) {
    let mut call = counter.add(n);
    let _ = (&mut call).now_or_never();
    loop {
        std::hint::spin_loop();
    }
}

#[function]
pub async fn double_within(timeout: Duration) -> Result<u64> {
    Guest::current().call("double", (1,)).timeout(timeout).await
}
