//! The cause of a crash, in a component without the SDK.

use isolatch::ErrorKind;
use isolatch_guests::FOREIGN;

use crate::support::command::{feed, run};
use crate::support::{fails, load};

#[tokio::test]
async fn the_message_leads_with_the_panic() {
    let (_, guest) = load(FOREIGN, |_| {}).await;
    let error = fails(
        guest.call::<()>("misbehave", ("fall\nover",)).await,
        ErrorKind::Trap,
        &["unreachable"],
    );
    assert!(error.message().starts_with("asked to fall\nover ("), "{error}");
    assert!(error.location().unwrap().to_string().contains("lib.rs:"));
    assert!(error.output().contains("asked to fall"));
    assert_eq!(format!("{error:?}").matches("asked to").count(), 1, "{error:?}");
}

#[test]
fn the_command_shows_it_once() {
    let called = run(&["call", FOREIGN, "misbehave", "fall"]);
    called.fails(1, "error: trap: asked to fall");
    assert_eq!(called.stderr.matches("asked to fall").count(), 1, "{called:?}");
    assert!(called.stderr.starts_with("error: "), "{called:?}");
    let row = feed(&["map", FOREIGN, "misbehave"], "[\"fall\"]").rows().remove(0);
    assert_eq!(row["error"]["kind"], "trap");
    assert!(row["error"]["message"].as_str().unwrap().starts_with("asked to fall"), "{row}");
}
