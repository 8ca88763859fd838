//! Where a guest's code comes from.

use std::io::{self, Read};
use std::panic::AssertUnwindSafe;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use isolatch_core::unstable::RawError;
use isolatch_core::{Error, ErrorKind, Handle, Result, err};

use super::{CompileLimits, preview1, scan};
use crate::config::Limits;
use crate::script::{Language, Script};

const MAX_SIZE: u64 = 1 << 30;

/// A guest to load: a component's path or bytes, or the path of a script's file or folder.
/// [`Host::load`](crate::Host::load) converts any of those.
#[derive(Clone, Debug)]
pub struct Source {
    name: String,
    origin: Origin,
    imports: Imports,
    is_program: bool,
    /// Whether `name` is its file's or was given, and so is not what all such sources are called.
    has_own_name: bool,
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
    Text(Language, Bytes),
}

impl Source {
    fn new(name: &str, origin: Origin) -> Self {
        let (has_own_name, imports) = (matches!(origin, Origin::File(_)), Imports::default());
        Self { name: name.to_owned(), origin, imports, is_program: false, has_own_name }
    }

    /// A script, from its text. Its name is `script` unless it is [given one](Self::named).
    ///
    /// ```
    /// use isolatch::{Language, Source};
    ///
    /// let source = Source::script(Language::Python, "def add(a, b): return a + b").named("math");
    /// ```
    pub fn script(language: Language, text: impl Into<String>) -> Self {
        Self::new("script", Origin::Text(language, text.into().into()))
    }

    /// Says that a script is only to be run as a [`command`](crate::command). Loading it then runs
    /// none of it, and it has no functions. To a component this makes no difference.
    #[must_use]
    pub fn command_only(self) -> Self {
        Self { is_program: true, ..self }
    }

    /// Sets the guest's name, by which errors and [`Config::guests`](crate::Config::guests) know it.
    /// Otherwise that is the file's name without its extension, or `guest` for bytes.
    #[must_use]
    pub fn named(self, name: impl Into<String>) -> Self {
        Self { name: name.into(), has_own_name: true, ..self }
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

    pub(crate) fn has_own_name(&self) -> bool {
        self.has_own_name
    }

    /// Says that this source cannot be loaded, and why.
    pub(crate) fn refuse(&self, why: &str) -> Error {
        let what = match &self.origin {
            Origin::File(path) => path.display().to_string(),
            Origin::Memory(_) | Origin::Text(..) => format!("guest `{}`", self.name),
        };
        err!(Load, "cannot load {what}: {why}")
    }

    /// Says that a script's top level has failed. The error keeps its traceback, and a limit its kind.
    pub(crate) fn failed(&self, mut error: Error) -> Error {
        let (message, details) =
            (self.refuse(error.message()).message().to_owned(), error.details());
        details.message = message;
        if matches!(details.kind, ErrorKind::App | ErrorKind::Mismatch) {
            details.kind = ErrorKind::Load;
        }
        error
    }

    /// Blocks while it reads.
    pub(crate) fn read(&self) -> Result<Arc<Wasm>> {
        let bytes = self.bytes().map_err(|why| self.refuse(&why))?;
        Ok(Arc::new(Wasm { name: self.name().into(), hash: blake3::hash(&bytes).into(), bytes }))
    }

    /// The same, for only the bytes. An error says why there are none.
    pub(crate) fn bytes(&self) -> Result<Bytes, String> {
        let mut script = match &self.origin {
            Origin::Memory(bytes) => return Ok(bytes.clone()),
            Origin::Text(language, text) => Script::text(*language, &self.name, text.clone()),
            Origin::File(path) if path.is_dir() => Script::folder(path)?,
            Origin::File(path) => {
                let bytes = read(path).map_err(|why| why.to_string())?;
                let language = Language::of(path).filter(|_| !bytes.starts_with(b"\0asm"));
                let Some(language) = language else { return Ok(bytes) };
                Script::file(
                    language,
                    &path.file_name().unwrap_or_default().to_string_lossy(),
                    bytes,
                )
            }
        };
        script.is_program = self.is_program;
        Ok(script.to_bytes())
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
        // A folder such as `.` has its name elsewhere.
        let named = path.file_stem().is_none().then(|| path.canonicalize().ok()).flatten();
        let name = named.as_ref().unwrap_or(&path).file_stem().unwrap_or_default().to_owned();
        Self::new(&name.to_string_lossy(), Origin::File(path))
    }
}

impl From<Bytes> for Source {
    fn from(bytes: Bytes) -> Self {
        Self::new("guest", Origin::Memory(bytes))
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

/// A component as it was loaded, or a script's files.
#[derive(Debug)]
pub struct Wasm {
    /// The name of its guest.
    pub name: Arc<str>,
    /// The BLAKE3 hash of its bytes.
    pub hash: [u8; 32],
    /// The bytes.
    pub bytes: Bytes,
}
