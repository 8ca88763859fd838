//! What an API can lose with no change to a signature.

use std::fmt::Debug;
use std::process::Command;

use isolatch::node::{GuestHandle, Receiver, Sender, Store};
use isolatch::{
    Call, CancelHandle, Circuit, Config, Error, Guest, Handle, Host, Node, Pool, Profiler, Runner,
    Step, Supervisor, Worker,
};
use isolatch_cluster::{Alerts, Cluster, Nats};

const fn shared<T: Send + Sync + Unpin + Debug + 'static>() {}
const fn moves<T: Send + Unpin + Debug + 'static>() {}

const _: () = {
    shared::<(Host, Guest, Pool, Config, Error, Profiler, Supervisor)>();
    shared::<(Node, Worker, Handle, Handle<dyn Store>, GuestHandle)>();
    shared::<(Step<u8>, Runner, CancelHandle, Cluster, Alerts)>();
    moves::<(Call<u8>, Circuit<u8>, Sender<u8>, Receiver<u8>)>();
};

fn _joining_can_be_spawned(nats: Nats, host: &Host) -> impl Send {
    async move { Cluster::join(host, nats.connect().await?).await }
}

/// The crates that a package needs whose names hold an `unwanted` word.
fn pulled_in(package: &str, options: &[&str], unwanted: &[&str]) -> Vec<String> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["tree", "--locked", "--edges=normal", "--prefix=none", "--package", package]);
    let output = cargo.args(options).current_dir(env!("CARGO_MANIFEST_DIR")).output().unwrap();
    let tree = String::from_utf8_lossy(&output.stdout);
    assert!(tree.contains("\nserde v"), "{output:?}");
    let names = tree.lines().filter_map(|line| line.split(' ').next());
    names.filter(|name| unwanted.iter().any(|word| name.contains(word))).map(Into::into).collect()
}

#[test]
fn each_crate_pulls_in_only_what_its_features_ask_for() {
    const NONE: [&str; 0] = [];
    assert_eq!(pulled_in("isolatch", &[], &["nats", "http", "hyper", "rustls"]), NONE);
    assert_ne!(pulled_in("isolatch", &["--features=http"], &["hyper"]), NONE);
    assert_eq!(pulled_in("isolatch-core", &[], &["wasmtime"]), NONE);
    assert_eq!(pulled_in("isolatch-cluster", &["--no-default-features"], &["nats"]), NONE);
}
