//! What earlier releases made, and what programs written against them rely on.
//!
//! A fixture is never changed. A release with a new format adds a folder of its own.

mod api;
mod calls;
mod cluster;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use isolatch::node::Store;
use isolatch::{Bytes, Config, ErrorKind, Handle, Host};
use isolatch_cluster::{Alerts, open_directory};
use tempfile::TempDir;

use crate::support::{config, fails, load};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/0.1").join(name)
}

/// Each file of a store's folder, with its name.
fn files(store: &str) -> impl Iterator<Item = (String, Vec<u8>)> {
    fs::read_dir(fixture("store").join(store)).unwrap().map(|entry| {
        let entry = entry.unwrap();
        (entry.file_name().into_string().unwrap(), fs::read(entry.path()).unwrap())
    })
}

/// A copy of what `isolatch serve --store` kept.
fn stores() -> TempDir {
    let copy = TempDir::new().unwrap();
    for store in ["store", "alerts"] {
        let folder = copy.path().join(store);
        fs::create_dir(&folder).unwrap();
        files(store).for_each(|(name, bytes)| fs::write(folder.join(name), bytes).unwrap());
    }
    copy
}

async fn are_whole(store: Handle<dyn Store>, alerts: Alerts) {
    let exported = fs::read(fixture("exported.bin")).unwrap();
    let values = [("empty", &b""[..]), ("greeting", b"hello"), ("saved/counter.v1", &exported)];
    assert_eq!(store.list(String::new()).await.unwrap().names, values.map(|(name, _)| name));
    for (name, value) in values {
        assert_eq!(store.get(name.to_owned()).await.unwrap().unwrap(), value);
    }
    // A repeat must find the alert that is there.
    alerts.report("the disk", "it is full").await.unwrap();
    let [alert] = &alerts.list().await.unwrap()[..] else { panic!("it was not one alert") };
    assert_eq!((&*alert.source, &*alert.cause, alert.count), ("the disk", "it is full", 3));
    assert_eq!(alert.first.duration_since(UNIX_EPOCH).unwrap().as_secs(), 1_797_877_122);
}

#[tokio::test]
async fn a_store_directory_opens_whole() {
    let copy = stores();
    let open = |store| open_directory(copy.path().join(store)).unwrap();
    are_whole(open("store"), Alerts::new(open("alerts"))).await;
}

#[tokio::test]
async fn exported_bytes_import() {
    let (host, bytes) = (Host::new(config()).unwrap(), fs::read(fixture("exported.bin")).unwrap());
    let imported = host.node().import::<(String, Bytes, Handle)>(&bytes).await.unwrap();
    let (label, data, counter) = &imported.value;
    assert_eq!(
        (&*imported.origin.node, &**label, &data[..]),
        ("east", "counter", &[0, 1, 255][..])
    );
    fails(counter.call::<u64>("add", (1,)).await, ErrorKind::Unreachable, &[]);
}

#[test]
fn every_config_key_keeps_its_value() {
    let config = Config::from_file(fixture("config.toml")).unwrap();
    let (text, printed) = (fs::read_to_string(fixture("config.toml")).unwrap(), config.to_string());
    let mut section = "";
    for line in text.lines().filter(|line| !line.is_empty()) {
        if line.starts_with('[') {
            section = printed.split_once(line).unwrap().1.split("\n[").next().unwrap();
        } else {
            assert!(section.lines().any(|found| found == line), "no `{line}` in {section}");
        }
    }
    assert_eq!(
        (config.limits.timeout, config.limits.stack),
        (Duration::from_millis(250), 512 << 10)
    );
}

/// The tests of hostile guests use the rest of the contract through this guest.
#[tokio::test]
async fn a_guest_of_the_first_contract_runs() {
    let (_, guest) = load(isolatch_guests::RAW, |_| {}).await;
    assert!(guest.call::<bool>("honest", ()).await.unwrap());
}

#[test]
fn the_contract_has_all_that_each_earlier_version_had() {
    let code = |path: PathBuf| {
        let text = fs::read_to_string(path).unwrap();
        let lines = text
            .lines()
            .map(str::trim)
            .filter(|it| !it.starts_with("//") && !it.starts_with("package "));
        Vec::from_iter(lines.map(str::to_owned))
    };
    let present = code(fixture("../../../wit/guest.wit"));
    for earlier in ["wit/guest.wit", "../0.2/wit/guest.wit"] {
        let mut rest = present.iter();
        assert_eq!(code(fixture(earlier)).iter().find(|&line| !rest.any(|it| it == line)), None);
    }
}
