//! The granted directories, opened once for the life of a host.
//!
//! One may lie inside another that is writable, where a guest can put a link in its place. Opened
//! by its path for each instance, it would then lead anywhere.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};

use isolatch_core::{Result, err};
use wasmtime::StoreContextMut;
use wasmtime::component::{Linker, Resource};
use wasmtime_wasi::filesystem::{self, Descriptor};
use wasmtime_wasi::{FsPerms, OpenMode};

use super::replace::{replace, wasi};
use super::{HasWasi, Wasi};
use crate::config::Dir;

/// Each is read-only, until a copy is made for a grant.
pub struct Directories(HashMap<PathBuf, filesystem::Dir>);

/// A directory as a guest gets it, and the path under which it does.
pub type Preopen = (filesystem::Dir, String);

impl Directories {
    /// Takes those of every guest.
    pub fn open(dirs: &[&Dir]) -> Result<Self> {
        let writable = dirs.iter().filter(|dir| dir.writable);
        let writable: Vec<_> = writable.filter_map(|dir| dir.host.canonicalize().ok()).collect();
        let open = |path: &Path| {
            let opened = cap_std::fs::Dir::open_ambient_dir(path, cap_std::ambient_authority())?;
            refuse_planted_links(&std::path::absolute(path)?, &writable)?;
            io::Result::Ok(filesystem::Dir::new(
                opened.into_std_file(),
                FsPerms::ReadOnly,
                OpenMode::READ,
                false,
            ))
        };
        let opened = dirs.iter().map(|Dir { host, .. }| match open(host) {
            Ok(opened) => Ok((host.clone(), opened)),
            Err(why) => Err(err!(Config, "`grants.dirs`: cannot open {}: {why}", host.display())),
        });
        opened.collect::<Result<_>>().map(Self)
    }

    pub(super) fn granted(&self, grants: &[Dir]) -> Vec<Preopen> {
        let preopen = |dir: &Dir| {
            let mut opened = self.0[&dir.host].clone();
            if dir.writable {
                (opened.perms, opened.open_mode) = (FsPerms::ReadWrite, OpenMode::all());
            }
            (opened, dir.guest.clone())
        };
        grants.iter().map(preopen).collect()
    }
}

impl Wasi {
    pub(super) fn granted_directories(&self) -> Vec<Preopen> {
        let all = || self.guest.directories.granted(&self.guest.policy.grants.dirs);
        self.preopens.clone().unwrap_or_else(all)
    }
}

/// Gives guests their directories. All instances share the descriptors.
pub fn preopen<T: HasWasi>(linker: &mut Linker<T>) -> wasmtime::Result<()> {
    replace(linker, wasi!("filesystem/preopens"), "get-directories", |it, name| {
        it.func_wrap_async(name, |store, ()| Box::new(granted(store)))
    })
}

async fn granted(
    mut store: StoreContextMut<'_, impl HasWasi>,
) -> wasmtime::Result<(Vec<(Resource<Descriptor>, String)>,)> {
    let wasi = store.data_mut().wasi();
    // Every use of a file begins here.
    if !wasi.guest.policy.grants.dirs.is_empty() {
        wasi.guest.io_threads.start().await?;
    }
    let granted = wasi.granted_directories().into_iter();
    let granted = granted.map(|(dir, path)| Ok((wasi.table.push(Descriptor::Dir(dir))?, path)));
    Ok((granted.collect::<wasmtime::Result<_>>()?,))
}

/// A guest of an earlier host may have left a link. The path has been opened, so its links end.
fn refuse_planted_links(path: &Path, writable: &[PathBuf]) -> io::Result<()> {
    for link in path.components().collect::<PathBuf>().ancestors().filter(|it| it.is_symlink()) {
        let folder = link.parent().unwrap_or(link).canonicalize()?;
        if writable.iter().any(|granted| folder.starts_with(granted)) {
            return Err(io::Error::other(format!(
                "{} is a link inside a writable grant, so a guest may have made it: grant the \
                 directory that it leads to",
                link.display()
            )));
        }
        refuse_planted_links(&folder.join(link.read_link()?), writable)?;
    }
    Ok(())
}
