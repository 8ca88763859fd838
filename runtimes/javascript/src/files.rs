//! The files that the guest is granted, and its stdin, for `node:fs`.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::time::UNIX_EPOCH;

use rquickjs::convert::List;
use rquickjs::function::Func;
use rquickjs::{Exception, Object, Result, TypedArray};

use crate::encode::bytes;
use crate::engine::ctx;

const STDIN_CHUNK: usize = 64 << 10;

type Bytes = TypedArray<'static, u8>;

pub fn add_to(native: &Object<'static>) -> Result<()> {
    native.set("readStdin", Func::from(read_stdin))?;
    native.set(
        "readFile",
        Func::from(|path: String| Bytes::new(ctx(), at(&path, fs::read(&path))?)),
    )?;
    native.set("writeFile", Func::from(write))?;
    native.set("listFolder", Func::from(list))?;
    native.set("makeFolder", Func::from(make_folder))?;
    native.set("remove", Func::from(remove))?;
    native
        .set("rename", Func::from(|from: String, to: String| at(&from, fs::rename(&from, to))))?;
    native.set("stat", Func::from(stat))
}

/// Throws a failure as Node would, with a `code`.
fn at<T>(path: &str, outcome: io::Result<T>) -> Result<T> {
    outcome.or_else(|why| {
        let code = match why.kind() {
            ErrorKind::NotFound => "ENOENT",
            ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => "EACCES",
            ErrorKind::AlreadyExists => "EEXIST",
            ErrorKind::IsADirectory => "EISDIR",
            ErrorKind::NotADirectory => "ENOTDIR",
            ErrorKind::DirectoryNotEmpty => "ENOTEMPTY",
            _ => "EIO",
        };
        let exception = Exception::from_message(ctx(), &format!("{code}: {why}, '{path}'"))?;
        exception.set("code", code)?;
        Err(exception.throw())
    })
}

/// Gives no bytes at its end.
fn read_stdin() -> Result<Bytes> {
    let mut chunk = vec![0; STDIN_CHUNK];
    let length = at("stdin", io::stdin().read(&mut chunk))?;
    Bytes::new_copy(ctx(), &chunk[..length])
}

fn write(path: String, data: Bytes, appends: bool, is_new: bool) -> Result<()> {
    let mut options = File::options();
    options.create(true).create_new(is_new).write(true).append(appends).truncate(!appends);
    at(&path, options.open(&path).and_then(|mut file| file.write_all(&bytes(&data))))
}

/// Each entry's name, and whether it is a folder.
fn list(path: String) -> Result<Vec<List<(String, bool)>>> {
    let describe = |entry: fs::DirEntry| {
        Ok(List((entry.file_name().to_string_lossy().into_owned(), entry.file_type()?.is_dir())))
    };
    at(&path, fs::read_dir(&path).and_then(|all| all.map(|entry| describe(entry?)).collect()))
}

fn make_folder(path: String, with_parents: bool) -> Result<()> {
    at(&path, fs::DirBuilder::new().recursive(with_parents).create(&path))
}

fn remove(path: String, with_contents: bool) -> Result<()> {
    let removed = fs::symlink_metadata(&path).and_then(|metadata| match metadata.is_dir() {
        true if with_contents => fs::remove_dir_all(&path),
        true => fs::remove_dir(&path),
        false => fs::remove_file(&path),
    });
    at(&path, removed)
}

/// Whether it is a folder, its size, and when it was changed in milliseconds.
fn stat(path: String) -> Result<List<(bool, f64, f64)>> {
    let metadata = at(&path, fs::metadata(&path))?;
    let changed = metadata.modified().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    Ok(List((
        metadata.is_dir(),
        metadata.len() as f64,
        changed.unwrap_or_default().as_secs_f64() * 1e3,
    )))
}
