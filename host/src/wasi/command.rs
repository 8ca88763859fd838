//! What one run of a command gets beyond its guest's grants: arguments, variables and streams.

use std::fs::File;
use std::path::{Component, Path};
use std::sync::Arc;

use isolatch_core::unstable::text::listing;
use isolatch_core::{Handle, Result, bail, err};
use rustix::fs::{Mode, OFlags, openat};
use serde::{Deserialize, Serialize};
use wasmtime_wasi::{FsPerms, OpenMode};

use super::directories::Preopen;
use super::stdio::{Connection, Stdio};
use super::{Wasi, granted};

/// The argument of the call that runs a command. It can go to another node, so its fields keep
/// their names.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Launch {
    /// The program's own name, if that is not its guest's.
    pub name: Option<String>,
    pub arguments: Vec<String>,
    pub env: Vec<(String, String)>,
    pub narrowings: Vec<Narrowing>,
    /// Of stdin, stdout and stderr.
    pub connections: [Connection; 3],
    /// The object at the other end of those that are connected.
    pub streams: Option<Handle>,
}

/// Gives a command less of a granted directory.
#[derive(Clone, Serialize, Deserialize)]
pub struct Narrowing {
    /// The path under which the guest sees it.
    pub granted: String,
    /// The directory inside it that the guest is to see there instead.
    pub inner: Option<String>,
    pub is_read_only: bool,
}

impl Wasi {
    /// Sets the instance up as a command, before any of its code has run.
    pub async fn launch(&mut self, launch: Launch) -> Result<Stdio> {
        let Launch { name, arguments, env, narrowings, connections, streams } = launch;
        let policy = &self.guest.policy;
        if !narrowings.is_empty() {
            let preopens = self.guest.directories.granted(&policy.grants.dirs);
            self.guest.io_threads.start().await?;
            let narrowed = tokio::task::spawn_blocking(move || narrow(preopens, &narrowings)).await;
            self.preopens = Some(narrowed.map_err(|_| err!(Cancelled, "the host has stopped"))??);
        }
        let mut wasi = granted(&policy.grants, &env);
        wasi.arg(name.as_deref().unwrap_or(&policy.guest)).args(&arguments);
        let stdio = Stdio::connect(&mut wasi, connections, streams, &self.output);
        self.context = Some(Box::new(wasi.build()));
        Ok(stdio)
    }
}

fn narrow(mut preopens: Vec<Preopen>, narrowings: &[Narrowing]) -> Result<Vec<Preopen>> {
    for Narrowing { granted, inner, is_read_only } in narrowings {
        let is_meant = |path: &String| Path::new(path) == Path::new(granted);
        if !preopens.iter().any(|(_, path)| is_meant(path)) {
            let known = listing(preopens.iter().map(|(_, path)| path));
            bail!(Denied, "`grants.dirs` has no directory `{granted}` to narrow, only {known}");
        }
        for (dir, _) in preopens.iter_mut().filter(|(_, path)| is_meant(path)) {
            if let Some(inner) = inner {
                dir.dir = open_inside(dir.dir.clone(), inner.as_ref()).map_err(|why| {
                    err!(Invalid, "cannot narrow `{granted}` to {inner:?}: {why}")
                })?;
            }
            if *is_read_only {
                (dir.perms, dir.open_mode) = (FsPerms::ReadOnly, OpenMode::READ);
            }
        }
    }
    Ok(preopens)
}

/// Follows no link, since an earlier run may have left one that leads to another run's directory.
fn open_inside(mut dir: Arc<File>, inner: &Path) -> Result<Arc<File>, String> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let mut parts = inner.components().filter(|part| *part != Component::CurDir).peekable();
    // A name that is missing must not leave the whole directory open.
    parts.peek().ok_or("the path names no directory inside it")?;
    for part in parts {
        let Component::Normal(name) = part else {
            return Err("the path must be relative, with no `..`".to_owned());
        };
        let opened = openat(&*dir, name, flags, Mode::empty());
        let opened =
            opened.map_err(|why| format!("{why}; it must be a directory, and not a link"))?;
        dir = Arc::new(opened.into());
    }
    Ok(dir)
}
