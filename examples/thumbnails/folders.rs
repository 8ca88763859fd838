//! The two folders. The pictures, and their names, are untrusted.

use std::ffi::{OsStr, OsString};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use anyhow::{Context, ensure};
use cap_std::{ambient_authority, fs::Dir};
use isolatch::BoxError;

use crate::{samples, sheet};

const EXTENSIONS: [&str; 5] = ["png", "jpg", "jpeg", "gif", "webp"];

pub struct Folders {
    /// Those of the pictures, in order.
    pub names: Vec<OsString>,
    input: Dir,
    output: Dir,
    pub output_path: PathBuf,
    are_samples: bool,
}

/// The output is at fault, as when its disk is full.
#[derive(Debug)]
pub struct Unwritable(OsString, io::Error);

impl fmt::Display for Unwritable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot write {:?}: {}", self.0, self.1)
    }
}

impl std::error::Error for Unwritable {}

impl Folders {
    /// Takes `[IN_DIR [OUT_DIR]]`.
    pub fn open(arguments: Vec<OsString>) -> anyhow::Result<Self> {
        ensure!(arguments.len() <= 2, "usage: thumbnails [--profile FILE] [IN_DIR [OUT_DIR]]");
        let (are_samples, mut paths) =
            (arguments.is_empty(), arguments.into_iter().map(PathBuf::from));
        let input = open(&paths.next().map_or_else(|| samples::make("target/samples"), Ok)?)?;
        let names = pictures_in(&input)?;
        let output_path = paths.next().unwrap_or_else(|| "target/thumbnails".into());
        fs::create_dir_all(&output_path)
            .with_context(|| format!("cannot create {output_path:?}"))?;
        Ok(Self { names, input, output: open(&output_path)?, output_path, are_samples })
    }

    /// Reads a picture, or enough of it to show that it is larger than `largest`.
    pub fn read(&self, name: &OsStr, largest: u64) -> Result<Vec<u8>, BoxError> {
        if !self.input.metadata(name)?.is_file() {
            return Err("not a regular file".into());
        }
        let mut picture = Vec::new();
        self.input.open(name)?.take(largest + 1).read_to_end(&mut picture)?;
        Ok(picture)
    }

    pub fn write_thumbnail(&self, picture: &OsStr, png: &[u8]) -> Result<(), BoxError> {
        let name = sheet::thumbnail_name(picture);
        self.output.write(&name, png).map_err(|why| match why.kind() {
            // A name with no room for ".png" comes from the untrusted folder, and must not end the run.
            io::ErrorKind::InvalidFilename => why.into(),
            _ => Unwritable(name, why).into(),
        })
    }

    /// `failures` has an entry for each name.
    pub fn write_sheet(&self, failures: &[Option<String>]) -> io::Result<()> {
        sheet::write(&self.output, &self.names, failures)
    }

    pub fn print_summary(&self, failures: &[Option<String>]) {
        for (name, failure) in self.names.iter().zip(failures) {
            failure.iter().for_each(|failure| println!("{name:?}: {}", failure.escape_debug()));
        }
        println!("contact sheet: {}", self.output_path.join("index.html").display());
        if self.are_samples {
            println!("The two failures are bad pictures, put among the samples on purpose.");
        }
        let failed = failures.iter().flatten().count();
        println!("{} ok, {failed} failed", failures.len() - failed);
    }
}

fn pictures_in(folder: &Dir) -> io::Result<Vec<OsString>> {
    let mut names = Vec::new();
    for entry in folder.entries()? {
        let (name, kind) = entry.and_then(|entry| Ok((entry.file_name(), entry.file_type()?)))?;
        let extension = Path::new(&name).extension().unwrap_or_default();
        if !kind.is_dir() && EXTENSIONS.iter().any(|known| extension.eq_ignore_ascii_case(known)) {
            names.push(name);
        }
    }
    names.sort();
    Ok(names)
}

fn open(path: &Path) -> anyhow::Result<Dir> {
    Dir::open_ambient_dir(path, ambient_authority())
        .with_context(|| format!("cannot open {path:?}"))
}
