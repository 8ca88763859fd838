//! The paths that workers are anchored under.

use isolatch_core::{Error, ErrorKind, Result};

use crate::config::anchor_path;

/// Checks a path, and gives it without a slash at its end.
pub fn parse(path: &str) -> Result<&str> {
    anchor_path(path).map_err(|why| Error::new(ErrorKind::Invalid, why))
}

pub fn is_within(path: &str, root: &str) -> bool {
    path.strip_prefix(root).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}
