//! One guest that would take all of the process's mappings, address space or descriptors.

use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use isolatch::config::Dir;
use isolatch::node::Spawn;
use isolatch::{Config, ErrorKind, Guest};
use isolatch_guests::{ACTOR, SUBJECT};

use crate::support::{Log, component, fails, in_its_own_process, load, subject_with, until};

/// Its `f` sleeps for good.
fn sleeper(memories: usize) -> Vec<u8> {
    component(&format!(
        r#"(component
          (import "wasi:io/poll@0.2.0" (instance $poll
            (export "pollable" (type $pollable (sub resource)))
            (export "[method]pollable.block" (func (param "self" (borrow $pollable))))))
          (alias export $poll "pollable" (type $pollable))
          (import "wasi:clocks/monotonic-clock@0.2.0" (instance $clock
            (export "pollable" (type $same (eq $pollable)))
            (export "subscribe-duration" (func (param "when" u64) (result (own $same))))))
          (core func $after (canon lower (func $clock "subscribe-duration")))
          (core func $block (canon lower (func $poll "[method]pollable.block")))
          (core module $main
            (import "" "after" (func $after (param i64) (result i32)))
            (import "" "block" (func $block (param i32)))
            {}
            (func (export "f") (call $block (call $after (i64.const 0xffffffffffff)))))
          (core instance $main (instantiate $main
            (with "" (instance (export "after" (func $after)) (export "block" (func $block))))))
          (func (export "f") (canon lift (core func $main "f"))))"#,
        "(memory 0 0)".repeat(memories)
    ))
}

/// Starts so many workers with 40 memories each, which last until what this gives is dropped.
async fn sleepers(count: usize, share: Option<usize>) -> FuturesUnordered<Spawn<()>> {
    let (_, guest) = load(sleeper(40), |config| {
        config.limits.share = share;
        config.limits.timeout = Duration::from_secs(3600);
    })
    .await;
    (0..count).map(|_| guest.spawn("f", ())).collect()
}

fn mappings() -> usize {
    std::fs::read_to_string("/proc/self/maps").unwrap().lines().count()
}

#[tokio::test]
async fn workers_with_many_memories_leave_room_for_other_guests() {
    if !in_its_own_process("true") {
        return;
    }
    let mut spawns = sleepers(2_000, None).await;
    for _ in 0..1_900 {
        fails(spawns.next().await.unwrap(), ErrorKind::Overloaded, &["`limits.share`"]);
    }
    let (_, other) = load(ACTOR, |_| {}).await;
    let mut workers = Vec::new();
    for _ in 0..1_000 {
        workers.push(other.spawn::<isolatch::Handle>("actor", ()).await.unwrap());
    }
    let (_, subject) = subject_with(|_| {}).await;
    assert_eq!(subject.call::<i64>("add", (1, 2)).await.unwrap(), 3);
}

#[tokio::test]
async fn a_setting_lifts_the_share() {
    if !in_its_own_process("true") {
        return;
    }
    let before = mappings();
    let mut spawns = sleepers(150, Some(100)).await;
    tokio::select! {
        outcome = spawns.next() => panic!("one was refused: {outcome:?}"),
        // The guards of neighbouring memories may be one mapping.
        () = until(|| mappings() > before + 150) => {}
    }
    assert!(futures::poll!(spawns.next()).is_pending());
}

/// Its instance, and what that holds, stays from call to call.
async fn hoarder(folder: &tempfile::TempDir, share: Option<usize>) -> Guest {
    std::fs::write(folder.path().join("note"), "text").unwrap();
    let change = |config: &mut Config| {
        (config.pool.size, config.pool.reuse) = (Some(1), 1_000);
        config.limits.share = share;
        config.grants.dirs = vec![Dir::read_only(folder.path(), "/ro")];
        config.grants.connect = vec!["127.0.0.1:9".parse().unwrap()];
    };
    load(SUBJECT, change).await.1
}

async fn file(guest: &Guest, operation: &str, path: &str, other: &str) -> String {
    guest.call("file", (operation, path, other)).await.unwrap()
}

#[tokio::test]
async fn a_guest_that_hoards_descriptors_leaves_some_for_others() {
    if !in_its_own_process("ulimit -n 400") {
        return;
    }
    let (folder, log) = (tempfile::tempdir().unwrap(), Log::capture());
    for kept in ["files", "streams", "sockets"] {
        let (hoarder, other) = (hoarder(&folder, None).await, hoarder(&folder, None).await);
        let count: usize = match kept {
            "sockets" => hoarder.call("hoard_sockets", (true,)).await.unwrap(),
            _ => file(&hoarder, "hoard", "note", kept).await.parse().unwrap(),
        };
        assert!((100..300).contains(&count), "{count} {kept}");
        assert_eq!(file(&other, "read", "/ro/note", "").await, "text");
        drop((hoarder, other));
        until(|| std::fs::read_dir("/proc/self/fd").unwrap().count() < 60).await;
    }
    log.wait_for("`limits.share`").await;
}

#[tokio::test]
async fn closed_sockets_count_no_more_and_a_setting_moves_the_share() {
    if !in_its_own_process("ulimit -n 400") {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let mut counts = Vec::new();
    for share in [Some(10), None, Some(90)] {
        let guest = hoarder(&folder, share).await;
        let count: usize = guest.call("hoard_sockets", (false,)).await.unwrap();
        assert!(guest.call::<usize>("hoard_sockets", (false,)).await.unwrap() >= count);
        counts.push(count);
    }
    assert!(counts.is_sorted_by(|less, more| less < more), "{counts:?}");
}
