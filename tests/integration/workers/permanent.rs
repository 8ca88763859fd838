//! Permanent handles, and the bytes that they are exported as.

use isolatch::{ErrorKind, Handle};
use isolatch_scenarios::actors::{Actor, Counter};

use super::MODE;
use crate::workers::Stage;
use crate::workers::witness::witness;
use crate::support::fails;

#[tokio::test]
async fn a_permanent_handle_pins_its_object_for_the_workers_life() {
    let stage = Stage::new(MODE).await;
    let [(worker, owner), (_, other)] = [stage.actor().await, stage.actor().await];
    let (node, (witness, heard)) = (stage.host.node(), witness());
    let permanent = node.permanent(&owner.counter(Some(witness)).await.unwrap()).await.unwrap();
    assert_eq!(other.add_to(permanent.clone(), 3).await.unwrap(), 3);
    let saved = node.export(("label", [permanent])).await.unwrap();
    assert_eq!(owner.drops().await.unwrap(), 0);

    let imported = node.import::<(String, [Handle<dyn Counter>; 1])>(&saved).await.unwrap();
    assert_eq!(
        (imported.origin.worker, &*imported.value.0),
        (node.host_address().await.unwrap(), "label")
    );
    assert_eq!(imported.value.1[0].add(1).await.unwrap(), 4);
    worker.kill().await.unwrap();
    heard.dropped().await;
    fails(imported.value.1[0].add(1).await, ErrorKind::Unreachable, &["killed"]);
}

#[tokio::test]
async fn a_guest_exports_and_another_imports() {
    let stage = Stage::with(MODE, |config| config.node.name = "east".to_owned()).await;
    let [(worker, owner), (_, other)] = [stage.actor().await, stage.actor().await];
    let saved = owner.save().await.unwrap();
    drop(owner);
    assert_eq!(other.add_to_saved(saved.clone(), 5).await.unwrap(), 5);
    let origin = stage.host.node().import::<Handle>(&saved).await.unwrap().origin;
    assert_eq!((&*origin.node, origin.worker), ("east", worker));

    let later = Stage::new(MODE).await;
    let (_, stranger) = later.actor().await;
    fails(stranger.add_to_saved(saved, 1).await, ErrorKind::Unreachable, &[]);
}

#[tokio::test]
async fn an_ordinary_handle_is_not_exported() {
    let stage = Stage::new(MODE).await;
    let (_, actor) = stage.actor().await;
    fails(stage.host.node().export([Some(actor)]).await, ErrorKind::Mismatch, &["permanent"]);
}

#[tokio::test]
async fn altered_bytes_reach_no_object() {
    let stage = Stage::new(MODE).await;
    let (node, (_, actor)) = (stage.host.node(), stage.actor().await);
    let (saved, _sibling) = (actor.save().await.unwrap(), actor.save().await.unwrap());
    let body = saved.len() - 16;
    let mut reached = Vec::new();
    for position in 0..saved.len() {
        let mut altered = saved.to_vec();
        altered[position] ^= 1;
        fails(node.import::<Handle>(&altered).await, ErrorKind::Invalid, &["cannot import"]);
        fails(
            node.import::<Handle>(&saved[..position]).await,
            ErrorKind::Invalid,
            &["cannot import"],
        );
        // The checksum is no secret, so a forger would put it right.
        let checksum = blake3::hash(&altered[..body]);
        altered[body..].copy_from_slice(&checksum.as_bytes()[..16]);
        if let Ok(imported) = node.import::<Handle<dyn Counter>>(&altered).await {
            reached.extend(imported.value.add(1).await.ok());
        }
    }
    // What still works has only a false origin, and counts on the one object.
    assert!(reached.iter().copied().eq(1..=reached.len() as u64), "{reached:?}");
    let newer = [b"ISLX\x03", &saved[5..]].concat();
    fails(node.import::<Handle>(&newer).await, ErrorKind::Invalid, &["format 3", "format 2"]);
}

#[tokio::test]
async fn a_guest_learns_nothing_of_an_owner_from_a_permanent_handle() {
    let stage = Stage::new(MODE).await;
    let [(_, owner), (_, other)] = [stage.actor().await, stage.actor().await];
    let saved = owner.save().await.unwrap();
    fails(owner.crash(None).await, ErrorKind::Panic, &["on purpose"]);
    let error = fails(other.add_to_saved(saved, 1).await, ErrorKind::Unreachable, &[]);
    assert!(!error.to_string().contains("on purpose"), "{error}");
}
