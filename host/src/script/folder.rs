//! Reads the files of a script that is a folder. No link leads out of it.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::Path;

use bytes::Bytes;
use cap_std::fs::Dir;
use isolatch_core::unstable::text::listing;

use super::Language;
use super::definition::Definition;

const MAX_BYTES: u64 = 1 << 30;
const MAX_ENTRIES: usize = 200_000;
/// Only a link to a folder above it leads deeper.
const MAX_DEPTH: usize = 32;

type Files = BTreeMap<String, Bytes>;

/// Gives its language, its main file, and all of its files.
pub fn read(path: &Path) -> Result<(Language, String, Files), String> {
    let root = Dir::open_ambient_dir(path, cap_std::ambient_authority());
    let root = root.map_err(|why| why.to_string())?;
    let (language, main) = main_file(&root)?;
    let definition = language.definition();
    let mut walk = Walk { root, definition, files: Files::new(), bytes: 0, entries: 0 };
    walk.folder("", false)?;
    if !walk.files.contains_key(&main) {
        walk.file(main.clone())?;
    }
    Ok((language, main, walk.files))
}

fn main_file(root: &Dir) -> Result<(Language, String), String> {
    let usual = Language::ALL.into_iter().flat_map(|language| {
        language.definition().main_files.iter().map(move |name| (language, (*name).to_owned()))
    });
    let mut found = usual.clone().chain(named_by_package(root));
    found.find(|(_, name)| root.is_file(name)).ok_or_else(|| {
        let names = listing(usual.map(|(_, name)| name));
        format!("it is not a regular file, and as a folder of source it needs one of {names}")
    })
}

/// The `main` of a `package.json`.
fn named_by_package(root: &Dir) -> Option<(Language, String)> {
    let file = root.is_file("package.json").then(|| root.open("package.json").ok())??;
    let package: serde_json::Value =
        serde_json::from_reader(io::BufReader::new(file.take(1 << 20))).ok()?;
    Some((Language::JavaScript, package["main"].as_str()?.trim_start_matches("./").to_owned()))
}

struct Walk {
    root: Dir,
    definition: &'static Definition,
    files: Files,
    bytes: u64,
    entries: usize,
}

impl Walk {
    /// `prefix` is empty, or ends with `/`.
    fn folder(&mut self, prefix: &str, in_package: bool) -> Result<(), String> {
        if prefix.matches('/').count() > MAX_DEPTH {
            return Err(format!("its folders nest more than {MAX_DEPTH} deep, at {prefix:?}"));
        }
        let has = |file| self.root.is_file(format!("{prefix}{file}"));
        if has("pyvenv.cfg") {
            return Ok(());
        }
        let in_package = in_package || has(self.definition.package_file);
        let unreadable = |why: io::Error| format!("cannot read {prefix:?} in it: {why}");
        for entry in self.root.read_dir(format!("./{prefix}")).map_err(unreadable)? {
            self.entries += 1;
            if self.entries > MAX_ENTRIES {
                return Err(format!("it has more than {MAX_ENTRIES} files and folders"));
            }
            // No module can have a name that is not text.
            let Ok(name) = entry.map_err(unreadable)?.file_name().into_string() else { continue };
            let path = format!("{prefix}{name}");
            if name.starts_with('.') || name == "__pycache__" {
                continue;
            } else if self.root.is_dir(&path) {
                self.folder(&format!("{path}/"), in_package)?;
            } else if (self.definition.belongs)(&path, in_package) {
                self.file(path)?;
            }
        }
        Ok(())
    }

    fn file(&mut self, path: String) -> Result<(), String> {
        let mut content = Vec::new();
        let mut read = || {
            // Opening a pipe would wait for its writer.
            if !self.root.metadata(&path)?.is_file() {
                return Err(io::Error::other("it is not a regular file"));
            }
            self.root.open(&path)?.take(MAX_BYTES - self.bytes + 1).read_to_end(&mut content)
        };
        self.bytes += read().map_err(|why| format!("cannot read {path:?} in it: {why}"))? as u64;
        if self.bytes > MAX_BYTES {
            return Err("a guest is at most 1GiB".to_owned());
        }
        self.files.insert(path, content.into());
        Ok(())
    }
}
