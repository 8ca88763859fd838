//! One guest that would take all of the process's mappings, address space or descriptors.

use isolatch::config::Dir;
use isolatch::{Config, ErrorKind, Guest, Handle, Result};
use isolatch_guests::{ACTOR, SUBJECT};
use wasm_encoder::{ComponentExportKind, ComponentInstanceSection, ComponentSection, RawSection};
use wasmparser::{Parser, Payload};

use super::copies;
use crate::support::{Log, component, fails, in_its_own_process, load, subject_with, until};

/// The guest `actor`, with 40 empty memories beside its own.
fn actor_with_many_memories() -> Vec<u8> {
    let mut wasm = std::fs::read(ACTOR).unwrap();
    let payloads = Parser::new(0).parse_all(&wasm).map(Result::unwrap);
    let nested = payloads.filter(|it| matches!(it, Payload::ComponentSection { .. })).count();
    let memories = component(&format!("(component {})", copies(&"(memory 0 0)".repeat(40), 1)));
    RawSection { id: 4, data: &memories }.append_to_component(&mut wasm);
    ComponentInstanceSection::new()
        .instantiate(nested as u32, [] as [(&str, ComponentExportKind, u32); 0])
        .append_to_component(&mut wasm);
    wasm
}

/// Tries to spawn so many workers, which last until what this gives is dropped.
async fn spawn(guest: &Guest, count: usize) -> Result<Vec<Handle>, (Vec<Handle>, isolatch::Error)> {
    let mut workers = Vec::new();
    while workers.len() < count {
        match guest.spawn("actor", ()).await {
            Ok((_, handle)) => workers.push(handle),
            Err(error) => return Err((workers, error)),
        }
    }
    Ok(workers)
}

#[tokio::test]
async fn workers_with_many_memories_leave_room_for_other_guests() {
    if !in_its_own_process("true") {
        return;
    }
    let (_, greedy) = load(actor_with_many_memories(), |_| {}).await;
    let (workers, refusal) = spawn(&greedy, 2_000).await.unwrap_err();
    assert!((10..100).contains(&workers.len()), "{}", workers.len());
    fails(Err::<(), _>(refusal), ErrorKind::Overloaded, &["`limits.share`"]);

    let (_, other) = load(ACTOR, |_| {}).await;
    let _others = spawn(&other, 1_000).await.unwrap();
    let (_, subject) = subject_with(|_| {}).await;
    assert_eq!(subject.call::<i64>("add", (1, 2)).await.unwrap(), 3);
}

#[tokio::test]
async fn a_setting_lifts_the_share() {
    if !in_its_own_process("true") {
        return;
    }
    let lift = |config: &mut Config| config.limits.share = Some(100);
    let (_, guest) = load(actor_with_many_memories(), lift).await;
    assert_eq!(spawn(&guest, 150).await.unwrap().len(), 150);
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
