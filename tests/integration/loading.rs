//! Loading what cannot be loaded, and replacing code in service.

use std::sync::atomic::{AtomicBool, Ordering};

use futures::future::join_all;
use isolatch::{ErrorKind, Host, Source};
use isolatch_guests::{INITIALISED, MATH, SUBJECT};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;

use crate::support::{component, config, fails, load, started, subject, subject_with};

async fn refused(source: impl Into<Source>, words: &[&str]) {
    fails(Host::new(config()).unwrap().load(source).await, ErrorKind::Load, words);
}

#[tokio::test]
async fn what_is_not_a_component_says_what_it_is() {
    let whole = std::fs::read(MATH).unwrap();
    refused(b"", &["it is empty", "wasm32-wasip2"]).await;
    for length in [3, 7, whole.len() / 2, whole.len() - 1] {
        refused(&whole[..length], &[&format!("truncated at {length} bytes"), "again"]).await;
    }
    refused(component("(module)"), &["core module", "wasm32-wasip2"]).await;
    refused(b"\x7fELF\x02\x01", &[r"\x7fELF", "not WebAssembly"]).await;
    refused("no/such.wasm", &["no/such.wasm", "No such file"]).await;
    refused(env!("CARGO_MANIFEST_DIR"), &["not a regular file"]).await;
}

#[tokio::test]
async fn a_missing_import_is_named() {
    let wasm =
        component(r#"(component (import "acme:db/query" (instance (export "run" (func)))))"#);
    refused(wasm, &["acme:db/query", "remove the import"]).await;
}

#[tokio::test]
async fn a_guest_for_another_version_of_the_contract_is_refused() {
    for version in ["0.9.0", "1.1.0", "2.0.0"] {
        let export = format!(r#"(export "isolatch:guest/isolate@{version}" (instance $i))"#);
        let wasm = component(&format!("(component (instance $i) {export})"));
        refused(wasm, &[&format!("version {version}"), "speaks 1.0.1", "`isolatch-guest`"]).await;
    }
    let hollow =
        r#"(component (instance $i) (export "isolatch:guest/isolate@1.0.0" (instance $i)))"#;
    refused(component(hollow), &["lacks `run`"]).await;
}

#[tokio::test]
async fn a_guest_lists_its_functions_and_imports() {
    let guest = subject().await;
    let add = guest.functions().into_iter().find(|function| function.name() == "add").unwrap();
    assert_eq!(add.signature(), "(a: i64, b: i64) -> i64");
    assert_eq!(add.docs(), "Adds two numbers.\n\nIt wraps on overflow.");
    assert!(guest.imports().iter().any(|name| name.starts_with("wasi:sockets/tcp@")));
}

#[tokio::test]
async fn code_is_replaced_under_load_with_no_failed_call() {
    let (_, guest) = load(MATH, |config| config.pool.reuse = 5).await;
    let done = AtomicBool::new(false);
    let callers = join_all((0..8).map(|_| async {
        while !done.load(Ordering::Relaxed) {
            assert!([3, 1003].contains(&guest.call::<i64>("add", (1, 2)).await.unwrap()));
        }
    }));
    let replace = async {
        for (code, sum) in [(INITIALISED, 1003), (MATH, 3)].repeat(3) {
            guest.replace(code).await.unwrap();
            assert_eq!(guest.call::<i64>("add", (1, 2)).await.unwrap(), sum);
        }
        done.store(true, Ordering::Relaxed);
    };
    tokio::join!(callers, replace);
    assert_eq!(guest.name(), "math");
}

#[tokio::test]
async fn a_running_call_finishes_on_the_old_code() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let (_, guest) = subject_with(|config| config.grants.connect = vec![address.into()]).await;
    let call = started(guest.call::<String>("relay", ("connect", [address.to_string()])));
    let (mut socket, _) = listener.accept().await.unwrap();
    guest.replace(MATH).await.unwrap();
    socket.write_all(b"still here").await.unwrap();
    drop(socket);
    assert_eq!(call.await.unwrap(), "still here");
}

#[tokio::test]
async fn bad_new_code_leaves_the_old_in_place() {
    let (_, guest) =
        subject_with(|config| drop(config.grants.env.insert("INIT".into(), "fail".into()))).await;
    let traps_as_it_starts = "(component (core module $m (func $f unreachable) (start $f)) (core instance (instantiate $m)))";
    fails(guest.replace(&std::fs::read(SUBJECT).unwrap()[..1000]).await, ErrorKind::Load, &[]);
    fails(guest.replace(INITIALISED).await, ErrorKind::App, &["cannot set up"]);
    fails(guest.replace(component(traps_as_it_starts)).await, ErrorKind::Trap, &[]);
    assert_eq!(guest.call::<i64>("add", (1, 2)).await.unwrap(), 3);
}
