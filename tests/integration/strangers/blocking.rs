//! One guest whose I/O is stuck for good.

use std::fs;
use std::time::Duration;

use futures::future::join_all;
use isolatch::config::Dir;
use isolatch::{Call, Config, ErrorKind, Guest, Host, Source};
use isolatch_guests::SUBJECT;
use rustix::fs::{CWD, Mode, mkfifoat};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::identity;
use crate::support::{SOON, fails, in_its_own_process, started, subject_with};

/// A host with a guest that is granted a file, and a FIFO that nobody writes to.
async fn with_a_fifo(change: impl FnOnce(&mut Config)) -> (TempDir, Host, Guest) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("note"), "text").unwrap();
    mkfifoat(CWD, folder.path().join("fifo"), Mode::RWXU).unwrap();
    let (host, guest) = subject_with(|config| {
        config.grants.dirs = vec![Dir::read_only(folder.path(), "/ro")];
        change(config);
    })
    .await;
    (folder, host, guest)
}

fn read(guest: &Guest, name: &str) -> Call<String> {
    guest.call("file", ("read", format!("/ro/{name}"), ""))
}

async fn another(host: &Host) -> Guest {
    host.load(Source::from(SUBJECT).named("another")).await.unwrap()
}

fn io_threads() -> usize {
    let threads = fs::read_dir("/proc/self/task").unwrap().flatten();
    let names = threads.flat_map(|thread| fs::read_to_string(thread.path().join("comm")));
    names.filter(|name| name.trim() == "isolatch-io").count()
}

#[tokio::test]
async fn reads_of_a_fifo_hold_up_no_other_guest_and_no_load() {
    if !in_its_own_process("true") {
        return;
    }
    let (_folder, host, stuck) = with_a_fifo(|config| config.pool.size = Some(600)).await;
    let reads = (0..600).map(|_| read(&stuck, "fifo").timeout(Duration::from_secs(1)));
    for outcome in join_all(reads).await {
        fails(outcome, ErrorKind::Timeout, &[]);
    }
    assert!(io_threads() <= 1 + Config::default().limits.io_threads);
    assert_eq!(stuck.call::<i64>("add", (1, 2)).await.unwrap(), 3);
    assert_eq!(read(&another(&host).await, "note").await.unwrap(), "text");
    let loaded = host.load(identity("", "")).await.unwrap();
    assert_eq!(loaded.call::<u32>("f", (5,)).await.unwrap(), 5);
}

#[tokio::test]
async fn a_name_is_looked_up_on_the_guests_own_threads() {
    if !in_its_own_process("true") {
        return;
    }
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let name = format!("localhost:{}", listener.local_addr().unwrap().port());
    let (_folder, host, stuck) = with_a_fifo(|config| {
        config.limits.io_threads = 1;
        config.grants.http = vec![name.parse().unwrap()];
    })
    .await;
    let _reading = started(read(&stuck, "fifo"));
    // The one thread is taken once a plain file cannot be read.
    while read(&stuck, "note").timeout(Duration::from_secs(1)).await.is_ok() {}
    fails(stuck.call::<u16>("http_status", (&name,)).timeout(SOON).await, ErrorKind::Timeout, &[]);

    let status = started(another(&host).await.call::<u16>("http_status", (&name,)));
    let (mut client, _) = listener.accept().await.unwrap();
    let mut request = Vec::new();
    while !request.ends_with(b"\r\n\r\n") {
        request.push(client.read_u8().await.unwrap());
    }
    client.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await.unwrap();
    assert_eq!(status.await.unwrap(), 204);
}
