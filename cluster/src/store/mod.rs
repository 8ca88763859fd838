//! The rules that every durable store keeps, and the one in a directory.

mod directory;

use std::collections::BTreeMap;

pub use directory::open_directory;
use isolatch::Result;
use isolatch::node::Contents;
use isolatch::unstable::bail;

const LONGEST_NAME: usize = 200;
const LARGEST_VALUE: usize = 256 << 10;

/// A name as a file's or a key's. Neither is safe with dots and slashes in every place.
pub fn key(name: &str) -> Result<String> {
    let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_./".contains(c));
    let key = name.replace('.', "=d").replace('/', "=s");
    if !plain || !(1..=LONGEST_NAME).contains(&name.len()) || key.len() > 255 {
        bail!(
            Invalid,
            "\"{name:.80}\" cannot name a value: use up to {LONGEST_NAME} letters, digits and `-_./`"
        );
    }
    Ok(key)
}

/// `None` for a key that no name gives.
pub fn name(stored: &str) -> Option<String> {
    Some(stored.replace("=s", "/").replace("=d", "."))
        .filter(|name| key(name).is_ok_and(|key| key == stored))
}

pub fn check_value(value: &[u8]) -> Result<()> {
    if value.len() > LARGEST_VALUE {
        bail!(Limit, "a value in a store is at most 256KiB");
    }
    Ok(())
}

/// Takes each name with the hash of its value.
pub fn contents(entries: &BTreeMap<String, blake3::Hash>) -> Contents {
    let (mut digest, mut contents, mut version) =
        (blake3::Hasher::new(), Contents::default(), [0; 8]);
    for (name, value) in entries {
        digest.update(name.as_bytes()).update(b" ").update(value.as_bytes());
    }
    digest.finalize_xof().fill(&mut version);
    (contents.names, contents.version) =
        (entries.keys().cloned().collect(), u64::from_le_bytes(version));
    contents
}
