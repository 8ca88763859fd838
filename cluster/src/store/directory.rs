//! A store that is a directory, with a file for each value.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use cap_std::fs::Dir;
use cap_tempfile::TempFile;
use isolatch::node::{Contents, Store};
use isolatch::unstable::err;
use isolatch::{Bytes, Handle, Result};
use tokio::sync::Notify;

use super::{LARGEST_VALUE, check_value, contents, key, name};

/// No name gives this file's.
const FORMAT_FILE: &str = ".format";
const FORMAT: &str = "1\n";
/// How often a watch looks for changes that another process made.
const POLL: Duration = Duration::from_millis(250);

/// Opens the store in a directory, which is made, for its owner alone, if it is not there.
///
/// Each value is a file that is replaced in one step, and is on the disk when `put` returns.
///
/// # Errors
///
/// [`Config`](isolatch::ErrorKind::Config) if the directory cannot be used, or is of a later format.
pub fn open_directory(path: impl AsRef<Path>) -> Result<Handle<dyn Store>> {
    let path = path.as_ref();
    let open = || {
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let directory = Dir::open_ambient_dir(path, cap_std::ambient_authority())?;
        match read(&directory, FORMAT_FILE)? {
            None => write(&directory, FORMAT_FILE, FORMAT.as_bytes())?,
            Some(format) if format == FORMAT => {}
            Some(format) => {
                let format = format[..format.len().min(16)].trim_ascii().escape_ascii();
                return Err(io::Error::other(format!(
                    "it is of format {format}, and this release reads format 1"
                )));
            }
        }
        Ok(directory)
    };
    let directory =
        open().map_err(|why| err!(Config, "cannot use {} as a store: {why}", path.display()))?;
    Ok(Handle::new(Directory { directory: Arc::new(directory), changed: Notify::new() }))
}

struct Directory {
    directory: Arc<Dir>,
    changed: Notify,
}

impl Directory {
    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Dir) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let directory = self.directory.clone();
        Ok(tokio::task::spawn_blocking(move || work(&directory))
            .await
            .map_err(io::Error::other)??)
    }
}

fn read(directory: &Dir, file: &str) -> io::Result<Option<Bytes>> {
    let mut value = Vec::new();
    match directory
        .open(file)
        .and_then(|file| file.take(LARGEST_VALUE as u64 + 1).read_to_end(&mut value))
    {
        Ok(length) if length > LARGEST_VALUE => {
            Err(io::Error::other(format!("the file `{file}` is too large to be a value")))
        }
        Ok(_) => Ok(Some(value.into())),
        Err(why) if why.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(why) => Err(why),
    }
}

/// The value is written in a directory apart, where one that a crash left is not taken for a value.
fn write(directory: &Dir, file: &str, value: &[u8]) -> io::Result<()> {
    directory.create_dir_all(".new")?;
    let (staging, staged) = (
        directory.open_dir(".new")?,
        format!("{:x}", getrandom::u64().map_err(|why| io::Error::other(why.to_string()))?),
    );
    let mut new = TempFile::new(&staging)?;
    new.write_all(value)?;
    new.as_file().sync_all()?;
    new.replace(&staged)?;
    staging.rename(staged, directory, file)?;
    sync(directory)
}

fn sync(directory: &Dir) -> io::Result<()> {
    directory.open(".")?.sync_all()
}

impl Store for Directory {
    async fn put(&self, name: String, value: Bytes) -> Result<()> {
        let file = check_value(&value).and_then(|()| key(&name))?;
        self.with(move |directory| write(directory, &file, &value))
            .await
            .map(|()| self.changed.notify_waiters())
    }

    async fn get(&self, name: String) -> Result<Option<Bytes>> {
        let file = key(&name)?;
        self.with(move |directory| read(directory, &file)).await
    }

    async fn delete(&self, name: String) -> Result<()> {
        let file = key(&name)?;
        let remove = move |directory: &Dir| match directory.remove_file(file) {
            Err(why) if why.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.and_then(|()| sync(directory)),
        };
        self.with(remove).await.map(|()| self.changed.notify_waiters())
    }

    async fn list(&self, prefix: String) -> Result<Contents> {
        self.with(move |directory| {
            let mut entries = BTreeMap::new();
            for entry in directory.entries()? {
                let entry = entry?;
                let file = entry.file_name().to_string_lossy().into_owned();
                if let Some(name) = name(&file).filter(|name| name.starts_with(&prefix))
                    && entry.file_type()?.is_file()
                {
                    entries
                        .extend(read(directory, &file)?.map(|value| (name, blake3::hash(&value))));
                }
            }
            Ok(contents(&entries))
        })
        .await
    }

    async fn watch(&self, prefix: String, version: u64) -> Result<Contents> {
        loop {
            let changed = self.changed.notified();
            let contents = self.list(prefix.clone()).await?;
            if contents.version != version {
                return Ok(contents);
            }
            let _ = tokio::time::timeout(POLL, changed).await;
        }
    }
}
