//! Compiled code on disk.
//!
//! An entry is native code, so it is trusted only where nobody else can write. Its name covers the
//! component and everything about the compiler, so a stale entry is never found. It starts with a
//! hash of that name and its contents, so a damaged one is never used.

use std::hash::{Hash, Hasher};
use std::io::{self, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use cap_std::fs::{Dir, Metadata, MetadataExt, Permissions, PermissionsExt};
use cap_tempfile::TempFile;
use isolatch_core::{Error, ErrorKind, Result};
use rustix::mm::{self, Advice};
use wasmtime::Engine;

use crate::config::{CacheConfig, show_size};

const EXTENSION: &str = ".compiled";
const HUGE_PAGE: usize = 2 << 20;

pub struct Cache {
    directory: Dir,
    size: u64,
}

/// The name of an entry.
pub struct Key(String);

impl Key {
    pub fn new(engine: &Engine, component: &[u8]) -> Self {
        let mut hasher = Digest(blake3::Hasher::new());
        engine.precompile_compatibility_hash().hash(&mut hasher);
        super::VERSION.hash(&mut hasher);
        hasher.write(component);
        Self(format!("{}{EXTENSION}", hasher.0.finalize()))
    }

    fn checksum(&self, code: &[u8]) -> blake3::Hash {
        blake3::Hasher::new().update(self.0.as_bytes()).update(code).finalize()
    }
}

/// With code as large as CPython's, reading into small pages would go mostly on faults.
#[expect(unsafe_code, reason = "Rust's allocator takes no advice")]
fn buffer(capacity: usize) -> Option<Vec<u8>> {
    let mut buffer = Vec::new();
    buffer.try_reserve_exact(capacity).ok()?;
    let room = buffer.spare_capacity_mut();
    let start = room.as_ptr().align_offset(HUGE_PAGE);
    if let Some(aligned) = room.get_mut(start..) {
        let length = aligned.len() - aligned.len() % HUGE_PAGE;
        // SAFETY: the range is within the buffer, and keeps its contents.
        let _ = unsafe { mm::madvise(aligned.as_mut_ptr().cast(), length, Advice::LinuxHugepage) };
    }
    Some(buffer)
}

struct Digest(blake3::Hasher);

impl Hasher for Digest {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    fn finish(&self) -> u64 {
        unreachable!("the whole digest is used")
    }
}

impl Cache {
    /// A directory that was asked for must be usable. The default one may be done without.
    pub fn open(config: &CacheConfig) -> Result<Option<Self>> {
        let Some(path) = config.directory.clone().or_else(default_directory) else {
            return Ok(None);
        };
        if !config.enabled {
            return Ok(None);
        }
        match open_private(&path) {
            Ok(directory) => Ok(Some(Self { directory, size: config.size })),
            Err(why) => {
                let message = format!("`cache.directory`: cannot use {}: {why}", path.display());
                if config.directory.is_some() {
                    return Err(Error::new(ErrorKind::Config, message));
                }
                tracing::warn!("{message}; guests are compiled at each start");
                Ok(None)
            }
        }
    }

    pub fn get(&self, key: &Key) -> Option<Vec<u8>> {
        let mut file = self.directory.open(&key.0).ok()?;
        let metadata = file.metadata().ok()?;
        check_private(&metadata).ok().filter(|()| metadata.len() <= self.size)?;
        let (mut checksum, mut code) = ([0; blake3::OUT_LEN], buffer(metadata.len() as usize)?);
        file.read_exact(&mut checksum).and_then(|()| file.read_to_end(&mut code)).ok()?;
        // The time only orders eviction.
        let _ = file.into_std().set_modified(SystemTime::now());
        (key.checksum(&code) == checksum).then_some(code)
    }

    pub fn put(&self, key: &Key, code: &[u8]) {
        let size = (blake3::OUT_LEN + code.len()) as u64;
        if size > self.size {
            return tracing::warn!(
                "{size} bytes of compiled code do not fit `cache.size` of {}, so that guest is \
                 compiled at each start",
                show_size(self.size)
            );
        }
        if let Err(why) = self.write(key, code).and_then(|()| self.evict()) {
            tracing::warn!("cannot keep compiled code in `cache.directory`: {why}");
        }
    }

    /// Other processes see the whole entry or none of it.
    fn write(&self, key: &Key, code: &[u8]) -> io::Result<()> {
        let mut file = TempFile::new(&self.directory)?;
        file.as_file().set_permissions(Permissions::from_mode(0o600))?;
        file.write_all(key.checksum(code).as_bytes())?;
        file.write_all(code)?;
        file.replace(&key.0)
    }

    fn evict(&self) -> io::Result<()> {
        let entries = self.directory.entries()?.filter_map(|entry| {
            let entry = entry.ok()?;
            let name = entry.file_name().into_string().ok()?;
            blake3::Hash::from_hex(name.strip_suffix(EXTENSION)?).ok()?;
            let metadata = entry.metadata().ok()?;
            Some((metadata.modified().ok()?, metadata.len(), name))
        });
        let mut entries: Vec<_> = entries.collect();
        entries.sort();
        let mut kept = 0;
        for (_, size, name) in entries.into_iter().rev() {
            if kept + size <= self.size {
                kept += size;
            } else {
                // Another process may have got there first.
                let _ = self.directory.remove_file(name);
            }
        }
        Ok(())
    }
}

fn default_directory() -> Option<PathBuf> {
    let stated =
        std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    Some(stated.or_else(|| Some(std::env::home_dir()?.join(".cache")))?.join("isolatch"))
}

fn open_private(path: &Path) -> io::Result<Dir> {
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    let directory = Dir::open_ambient_dir(path, cap_std::ambient_authority())?;
    check_private(&directory.dir_metadata()?)?;
    Ok(directory)
}

fn check_private(metadata: &Metadata) -> io::Result<()> {
    if metadata.uid() != rustix::process::geteuid().as_raw() || metadata.mode() & 0o022 != 0 {
        return Err(io::Error::other(
            "it must be your own, and others must not be able to write to it",
        ));
    }
    Ok(())
}
