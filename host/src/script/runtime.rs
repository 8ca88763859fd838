//! Where a language's runtime is kept, and putting it there.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::Language;
use super::build::{Build, PATIENCE};
use crate::config::RuntimesConfig;

/// The runtime's file, and what tells that from any other without the time that reading it takes.
/// An error says that there is none, and what to do.
pub fn find(language: Language, config: &RuntimesConfig) -> Result<(PathBuf, Bytes), String> {
    let path = path(language, config)?;
    if let Some(file) = path.metadata().ok().filter(fs::Metadata::is_file) {
        // Only what stays the same in a container's image.
        let identity =
            format!("{:?}", (&path, file.len(), file.mtime(), hash_of_sources(language)));
        return Ok((path, identity.into()));
    }
    let (shown, command) = (path.display(), format!("`isolatch setup {language}`"));
    Err(match (language.definition().configured_runtime)(config) {
        Some(_) => {
            format!("`runtimes.{language}` is {shown}, which is no file: {command} makes it")
        }
        None => format!("there is no {language} runtime at {shown}: run {command}"),
    })
}

/// Builds it, unless it is there. It blocks, for as long as `is_wanted` says so.
///
/// One build runs at a time, and its result appears whole or not at all.
pub fn install(
    language: Language,
    config: &RuntimesConfig,
    progress: &dyn Fn(&str),
    is_wanted: &dyn Fn() -> bool,
) -> Result<PathBuf, String> {
    let path = path(language, config)?;
    if path.is_file() {
        return Ok(path);
    }
    let home = path.parent().ok_or("its path names no file")?;
    let unwritable = |why: io::Error| format!("cannot write to {}: {why}", home.display());
    fs::DirBuilder::new().recursive(true).mode(0o700).create(home).map_err(unwritable)?;
    let _lock =
        lock(&home.join(format!(".{language}.lock")), progress, is_wanted).map_err(unwritable)?;
    if path.is_file() {
        return Ok(path);
    }
    let folder = new_build_folder(home, language).map_err(unwritable)?;
    let folder = scopeguard::guard(folder, |folder| drop(fs::remove_dir_all(folder)));
    let built = (language.definition().build)(&Build { folder: &folder, progress, is_wanted })?;
    File::open(&built).and_then(|file| file.sync_all()).map_err(unwritable)?;
    fs::rename(built, &path).map_err(unwritable)?;
    Ok(path)
}

/// Unless the config names a file, it is named by its sources, so that each release finds its own.
fn path(language: Language, config: &RuntimesConfig) -> Result<PathBuf, String> {
    let path = (language.definition().configured_runtime)(config).clone().or_else(|| {
        let directory = config.directory.clone().or_else(default_directory)?;
        Some(directory.join(format!("{language}-{:.16}.wasm", hash_of_sources(language).to_hex())))
    });
    let path = path.ok_or("the user has no home directory: set `runtimes.directory`")?;
    std::path::absolute(path).map_err(|why| why.to_string())
}

fn hash_of_sources(language: Language) -> blake3::Hash {
    let mut hash = blake3::Hasher::new();
    language.definition().sources.iter().for_each(|(_, text)| _ = hash.update(text.as_bytes()));
    hash.finalize()
}

fn default_directory() -> Option<PathBuf> {
    let stated = std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|it| it.is_absolute());
    let data = stated.or_else(|| Some(std::env::home_dir()?.join(".local/share")))?;
    Some(data.join("isolatch/runtimes"))
}

fn lock(path: &Path, progress: &dyn Fn(&str), is_wanted: &dyn Fn() -> bool) -> io::Result<File> {
    let file = File::create(path)?;
    for attempt in (0_u64..).take_while(|_| is_wanted()) {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(why)) => return Err(why),
            Err(TryLockError::WouldBlock) if attempt == 0 => progress("waiting for another setup"),
            Err(TryLockError::WouldBlock) => std::thread::sleep(PATIENCE),
        }
    }
    Err(io::ErrorKind::Interrupted.into())
}

/// Makes a folder with the runtime's sources, and removes those of builds that were interrupted.
fn new_build_folder(home: &Path, language: Language) -> io::Result<PathBuf> {
    let prefix = format!(".{language}-build-");
    for entry in fs::read_dir(home)?.flatten() {
        if entry.file_name().to_string_lossy().starts_with(&prefix) {
            let _ = fs::remove_dir_all(entry.path());
        }
    }
    // The programs of a setup that was killed may still be writing to its folder.
    let folder = home.join(format!("{prefix}{:x}", getrandom::u64().unwrap_or_default()));
    for (name, text) in language.definition().sources {
        let path = folder.join(name);
        fs::create_dir_all(path.parent().unwrap_or(&folder))?;
        fs::write(path, text)?;
    }
    Ok(folder)
}
