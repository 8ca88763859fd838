//! The rules for names of nodes, guests and services, and for anchors' paths.

use isolatch_core::unstable::text::needs_escape;

use super::rule::{Fault, Input, Rule, quoted};

const MAX_PATH: usize = 512;

/// Checks an anchor's path, and gives it without a slash at its end. So the root is empty.
pub(crate) fn anchor_path(path: &str) -> Result<&str, String> {
    let trimmed = path.strip_suffix('/').unwrap_or(path);
    let why = if !path.starts_with('/') {
        "does not start with `/`"
    } else if path.len() > MAX_PATH {
        "is longer than 512 bytes"
    } else if trimmed.split('/').skip(1).any(|part| matches!(part, "" | "." | ".." | "...")) {
        "has a part that is empty or only dots"
    } else if path.contains(needs_escape) {
        "has a control character"
    } else {
        return Ok(trimmed);
    };
    Err(format!("\"{path:.80}\" is no anchor: it {why}"))
}

macro_rules! text_rule {
    ($(#[$meta:meta])* $name:ident, $check:expr) => {
        $(#[$meta])*
        pub struct $name;

        impl Rule<String> for $name {
            fn parse(&self, input: Input<'_>) -> Result<String, Fault> {
                input.text("a string").map(str::to_owned)
            }

            fn show(&self, text: &String) -> String {
                quoted(text)
            }

            fn check(&self, text: &String) -> Result<(), String> {
                $check(text)
            }
        }
    };
}

text_rule!(
    /// The name of a guest, a service or a function.
    Name,
    |name: &str| if name.is_empty() { Err("has an empty name".to_owned()) } else { Ok(()) }
);

text_rule!(AnchorPath, |path| anchor_path(path).map(drop));

text_rule!(NodeName, |name: &str| {
    let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    let valid = plain && (1..=64).contains(&name.len());
    valid
        .then_some(())
        .ok_or_else(|| format!("should be 1 to 64 letters, digits, `-` or `_`, not {name:?}"))
});
