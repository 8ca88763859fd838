//! Where a guest's code comes from.

use std::io::{self, Read};
use std::panic::AssertUnwindSafe;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use isolatch_core::{Error, Handle, Result, err};

use super::{CompileLimits, preview1, scan};
use crate::config::Limits;

const MAX_SIZE: u64 = 1 << 30;

/// A component to load: a path, or its bytes. [`Host::load`](crate::Host::load) converts either.
#[derive(Clone, Debug)]
pub struct Source {
    name: String,
    origin: Origin,
    imports: Imports,
}

/// A source calls none of these handles, so it is as safe to unwind through as one without any.
#[derive(Debug, Default)]
struct Imports(AssertUnwindSafe<Vec<(String, Handle)>>);

impl Clone for Imports {
    fn clone(&self) -> Self {
        Self(AssertUnwindSafe(self.0.clone()))
    }
}

#[derive(Clone, Debug)]
enum Origin {
    File(PathBuf),
    Memory(Bytes),
}

impl Source {
    /// Sets the guest's name, by which errors and [`Config::guests`](crate::Config::guests) know it.
    /// Otherwise that is the file's name without its extension, or `guest` for bytes.
    #[must_use]
    pub fn named(self, name: impl Into<String>) -> Self {
        Self { name: name.into(), ..self }
    }

    /// Binds one of the component's imports to a handle, whose methods then serve it.
    ///
    /// `name` is an interface such as `acme:app/settings`, or one function such as
    /// `acme:app/settings#get`. The handle is to a host object, a worker's object or a
    /// [`Guest`](crate::Guest). The guest's call blocks, and holds no thread while it does.
    ///
    /// ```
    /// use isolatch::{Handle, Result, Source, interface};
    ///
    /// #[interface]
    /// trait Settings {
    ///     async fn get(&self, key: String) -> Result<Option<String>>;
    /// }
    ///
    /// struct Site;
    ///
    /// impl Settings for Site {
    ///     async fn get(&self, key: String) -> Result<Option<String>> {
    ///         Ok((key == "title").then(|| "Notes".to_owned()))
    ///     }
    /// }
    ///
    /// let settings = Handle::<dyn Settings>::new(Site);
    /// let plugin = Source::from("plugin.wasm").import("acme:app/settings", settings);
    /// ```
    ///
    /// A name that the component does not import is ignored.
    #[must_use]
    pub fn import(mut self, name: impl Into<String>, handle: impl Into<Handle>) -> Self {
        let name = name.into();
        self.imports.0.retain(|(earlier, _)| *earlier != name);
        self.imports.0.push((name, handle.into()));
        self
    }

    /// For the command: the bytes of a component that has passed the checks before compiling.
    #[doc(hidden)]
    pub fn checked_component(&self, limits: &Limits) -> Result<Vec<u8>> {
        let wasm = self.read()?;
        let component = preview1::into_component(&wasm.bytes).map_err(|why| self.refuse(&why))?;
        scan::check_types(&component, CompileLimits::of(limits))
            .map_err(|why| self.refuse(&why))?;
        Ok(component.into_owned())
    }

    pub(crate) fn imports(&self) -> &[(String, Handle)] {
        &self.imports.0
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    /// Says that this source cannot be loaded, and why.
    pub(crate) fn refuse(&self, why: &str) -> Error {
        let what = match &self.origin {
            Origin::File(path) => path.display().to_string(),
            Origin::Memory(_) => format!("guest `{}`", self.name),
        };
        err!(Load, "cannot load {what}: {why}")
    }

    /// Blocks while it reads.
    pub(crate) fn read(&self) -> Result<Arc<Wasm>> {
        let bytes = match &self.origin {
            Origin::File(path) => read(path).map_err(|why| self.refuse(&why.to_string()))?,
            Origin::Memory(bytes) => bytes.clone(),
        };
        Ok(Arc::new(Wasm { name: self.name().into(), hash: blake3::hash(&bytes).into(), bytes }))
    }
}

fn read(path: &Path) -> io::Result<Bytes> {
    // Opening a pipe would wait for its writer, and a device may never end.
    if !path.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(MAX_SIZE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_SIZE {
        return Err(io::Error::other("a guest is at most 1GiB"));
    }
    Ok(bytes.into())
}

impl From<PathBuf> for Source {
    fn from(path: PathBuf) -> Self {
        let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        Self { name, origin: Origin::File(path), imports: Imports::default() }
    }
}

impl From<Bytes> for Source {
    fn from(bytes: Bytes) -> Self {
        Self {
            name: "guest".to_owned(),
            origin: Origin::Memory(bytes),
            imports: Imports::default(),
        }
    }
}

macro_rules! sources {
    ($($ty:ty => $convert:path),* $(,)?) => {$(
        impl From<$ty> for Source {
            fn from(source: $ty) -> Self {
                $convert(source).into()
            }
        }
    )*};
}

sources! {
    &Path => PathBuf::from,
    &PathBuf => PathBuf::from,
    &str => PathBuf::from,
    String => PathBuf::from,
    &String => PathBuf::from,
    Vec<u8> => Bytes::from,
    &Vec<u8> => Bytes::copy_from_slice,
    &[u8] => Bytes::copy_from_slice,
}

impl<const N: usize> From<&[u8; N]> for Source {
    fn from(bytes: &[u8; N]) -> Self {
        bytes.as_slice().into()
    }
}

/// A component as it was loaded.
#[derive(Debug)]
pub struct Wasm {
    /// The name of its guest.
    pub name: Arc<str>,
    /// The BLAKE3 hash of its bytes.
    pub hash: [u8; 32],
    /// The bytes.
    pub bytes: Bytes,
}
