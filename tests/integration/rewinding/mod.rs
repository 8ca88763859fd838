//! Instances that are put back as they were after each call, and snapshots.

mod difference;
mod discards;
mod ordinary;
mod snapshots;
mod system;

use isolatch::config::{Dir, Endpoint};
use isolatch::pool::Discard;
use isolatch::{Bytes, Config, Guest, Host, Result};
use isolatch_guests::STATEFUL;
use tempfile::TempDir;

use crate::support::{at_rest, component, load};

/// The bits of `hostile.wat`'s `run` whose changes can be undone.
const UNDONE: u32 = 0x7f;

async fn hostile(change: impl FnOnce(&mut Config)) -> (Host, Guest) {
    load(component(include_str!("hostile.wat")), change).await
}

/// Gives what the hostile guest saw, before it made the changes in `bits`.
async fn run(guest: &Guest, bits: u32, argument: &[u8]) -> Result<u64> {
    guest.call("run", (bits, Bytes::copy_from_slice(argument))).await
}

/// Grants a directory that has the file `secret`, and a port.
fn grant(config: &mut Config) -> TempDir {
    let data = TempDir::new().unwrap();
    std::fs::write(data.path().join("secret"), "hush ".repeat(20_000)).unwrap();
    config.grants.dirs = vec![Dir::writable(data.path(), "/data")];
    config.grants.listen = vec!["127.0.0.1:*".parse::<Endpoint>().unwrap()];
    data
}

async fn stateful(change: impl FnOnce(&mut Config)) -> (Host, Guest, TempDir) {
    let mut data = None;
    let (host, guest) = load(STATEFUL, |config| {
        data = Some(grant(config));
        change(config);
    })
    .await;
    (host, guest, data.unwrap())
}

/// The rewinds so far, and the discards.
async fn counts(host: &Host) -> (u64, Vec<(Discard, u64)>) {
    let stats = at_rest(host).await;
    (stats.rewinds, stats.discards.into_iter().collect())
}
