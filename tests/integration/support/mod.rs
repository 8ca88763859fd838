//! What the tests share.

pub mod cluster;
pub mod command;
mod log;
mod programs;
pub mod servant;
mod stage;

use std::fmt::Debug;
use std::path::Path;
use std::time::Duration;

use futures::FutureExt;
use isolatch::pool::Stats;
use isolatch::{Call, Config, Error, ErrorKind, Guest, Host, Result, Source};
pub use isolatch_fuzz::heap;
pub use log::Log;
pub use programs::{
    example, in_its_own_process, isolatch, on_a_terminal, preview1_program, program, stderr_alone,
};
use serde::de::DeserializeOwned;
pub(crate) use stage::in_both_modes;
pub use stage::{Mode, Venue};

/// For work that must be cut short. A test that waited for it would not end.
pub const FOREVER: u64 = 100_000_000;
pub const SOON: Duration = Duration::from_millis(100);

/// The defaults, with a cache and runtimes that the tests share.
pub fn config() -> Config {
    let mut config = Config::default();
    config.cache.directory = Some(Path::new(env!("CARGO_TARGET_TMPDIR")).join("isolatch"));
    config.runtimes.directory = config.cache.directory.as_ref().map(|it| it.join("runtimes"));
    config
}

pub async fn load(source: impl Into<Source>, change: impl FnOnce(&mut Config)) -> (Host, Guest) {
    let mut config = config();
    change(&mut config);
    let host = Host::new(config).unwrap();
    // Otherwise the first tests would all compile a guest at once, and not find it in the cache.
    static LOADING: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
    let _turn = LOADING.lock().await;
    let guest = host.load(source).await.unwrap();
    (host, guest)
}

pub async fn subject() -> Guest {
    subject_with(|_| {}).await.1
}

pub async fn subject_with(change: impl FnOnce(&mut Config)) -> (Host, Guest) {
    load(isolatch_guests::SUBJECT, change).await
}

/// Gives a call its first poll, which puts it in the queue.
pub fn started<R: DeserializeOwned>(mut call: Call<R>) -> Call<R> {
    let first = tokio::task::unconstrained(&mut call).now_or_never();
    assert!(first.is_none(), "it ended at once");
    call
}

/// Holds a slot until it is dropped.
pub fn blocker(guest: &Guest) -> Call<String> {
    started(guest.call("nap", ("blocker", FOREVER)))
}

/// Checks an error's kind, and that its text has each of `words`.
#[track_caller]
pub fn fails<T: Debug>(outcome: Result<T>, kind: ErrorKind, words: &[&str]) -> Error {
    let error = outcome.unwrap_err();
    assert_eq!(error.kind(), kind, "{error:?}");
    for word in words {
        assert!(error.to_string().contains(word), "no {word:?} in {error:?}");
    }
    error
}

/// Waits for something that announces itself in no other way.
pub async fn until(mut condition: impl FnMut() -> bool) {
    let wait = async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait).await.expect("it never came true");
}

/// The pool's figures, once nothing runs.
pub async fn at_rest(host: &Host) -> Stats {
    let busy = |stats: Stats| stats.running + stats.nested + stats.queued;
    until(|| busy(host.pool().stats()) == 0).await;
    host.pool().stats()
}

pub fn component(text: &str) -> Vec<u8> {
    wat::parse_str(text).unwrap()
}
