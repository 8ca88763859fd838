//! Granted directories.

use std::path::{Path, PathBuf};

/// A directory of the host's that a guest can see. No path or link leads out of it.
///
/// A host opens it when it starts, and keeps to that directory whatever becomes of its path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dir {
    pub(crate) host: PathBuf,
    pub(crate) guest: String,
    pub(crate) writable: bool,
}

impl Dir {
    /// Lets a guest read `host` under the path `guest`.
    pub fn read_only(host: impl Into<PathBuf>, guest: impl Into<String>) -> Self {
        Self { host: host.into(), guest: guest.into(), writable: false }
    }

    /// Lets a guest read and change `host` under the path `guest`.
    pub fn writable(host: impl Into<PathBuf>, guest: impl Into<String>) -> Self {
        Self { writable: true, ..Self::read_only(host, guest) }
    }

    /// Its path on the host.
    pub fn host(&self) -> &Path {
        &self.host
    }

    /// The path under which a guest sees it.
    pub fn guest(&self) -> &str {
        &self.guest
    }

    /// Whether a guest can change it.
    pub fn is_writable(&self) -> bool {
        self.writable
    }
}
