//! What `bindgen!` expands to calls: checks that a guest has the world that it was generated from.

use isolatch_core::unstable::text::listing;
use isolatch_core::unstable::{ISOLATE, METHODS, RawHandle, Signature};
use isolatch_core::{Call, Handle, Result, bail};
use serde::Serializer;

use super::loaded::HostedGuest;
use crate::limits;
use crate::wit::names::are_compatible_items;

/// A function of a world: its name, and its parameters and result as the host spells them.
pub type Expected = (&'static str, &'static str);

/// A guest may use fewer imports than the world has. Those of one on another node are not checked.
pub async fn check_world(guest: &Handle, exports: &[Expected], imports: &[Expected]) -> Result<()> {
    let offered: Vec<Signature> = guest.call(METHODS, ()).await?;
    for &(name, expected) in exports {
        let Some(found) = offered.iter().find(|it| are_compatible_items(&it.name, name)) else {
            let known = listing(offered.iter().map(|export| &export.name));
            bail!(Mismatch, "the world exports `{name}{expected}`, but the guest has only {known}");
        };
        compare("exports", (name, expected), &found.text)?;
    }
    let version = guest.downcast::<HostedGuest>().map(|guest| guest.loaded.version());
    for (name, found) in version.iter().flat_map(|version| version.code.bound_imports()) {
        if let Some(&expected) = imports.iter().find(|(it, _)| are_compatible_items(it, &name)) {
            compare("imports", expected, &found)?;
        }
    }
    Ok(())
}

fn compare(verb: &str, (name, expected): Expected, found: &str) -> Result<()> {
    // The text of a very large type is cut short.
    let start = |text: &str| text.as_bytes()[..text.len().min(limits::MAX_MESSAGE - 4)].to_owned();
    if start(expected) != start(found) {
        bail!(Mismatch, "the world {verb} `{name}{expected}`, but the guest's is `{name}{found}`");
    }
    Ok(())
}

/// As [`Guest::isolate`](super::Guest::isolate).
pub fn isolate(guest: &Handle) -> Call<Handle> {
    guest.call(ISOLATE, ())
}

/// Serde would write a `Vec<u8>` inside a value as a list of numbers.
pub fn serialize_bytes<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytes)
}
