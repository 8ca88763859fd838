//! A script as one string of bytes, which stands where a component's would: it is hashed, and sent
//! to other nodes, in the same way.

use std::collections::BTreeMap;
use std::path::Path;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Language, folder};

/// What those bytes start with. Then come the format's version, and the script as CBOR.
const MAGIC: &[u8] = b"\0isolatch script ";
const VERSION: u8 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Script {
    pub language: Language,
    /// The file that it starts at.
    main: String,
    /// By their paths, which are relative and have `/` between their parts.
    files: BTreeMap<String, Bytes>,
    /// Whether it is only to be run as a command, so that loading runs none of it.
    pub is_program: bool,
}

impl Script {
    /// A script of one file.
    pub fn file(language: Language, name: &str, text: Bytes) -> Self {
        let files = [(name.to_owned(), text)].into();
        Self { language, main: name.to_owned(), files, is_program: false }
    }

    /// The same for text that has no file, which tracebacks will call after its guest.
    pub fn text(language: Language, guest: &str, text: Bytes) -> Self {
        let stem = guest.replace(|it: char| !it.is_alphanumeric() && it != '-', "_");
        Self::file(language, &format!("{stem}.{}", language.definition().extensions[0]), text)
    }

    /// Blocks while it reads. An error says what is wrong with the folder.
    pub fn folder(path: &Path) -> Result<Self, String> {
        let (language, main, files) = folder::read(path)?;
        Ok(Self { language, main, files, is_program: false })
    }

    /// The text of the script that offers `eval` and `session`.
    pub fn interpreter(language: Language) -> &'static str {
        language.definition().interpreter
    }

    pub fn to_bytes(&self) -> Bytes {
        let mut bytes = [MAGIC, &[VERSION]].concat();
        ciborium::into_writer(self, &mut bytes).expect("writing to memory cannot fail");
        bytes.into()
    }

    /// Gives `None` for bytes that are not meant as a script, and an error that says what is wrong
    /// with those that are.
    pub fn from_bytes(bytes: &[u8]) -> Result<Option<Self>, String> {
        let cbor = match bytes.strip_prefix(MAGIC).and_then(<[u8]>::split_first) {
            None => return Ok(None),
            Some((&VERSION, cbor)) => cbor,
            Some((other, _)) => {
                return Err(format!("it is a script in format {other}: upgrade Isolatch"));
            }
        };
        let script: Self =
            ciborium::from_reader(cbor).map_err(|why| format!("it is a damaged script: {why}"))?;
        if !script.files.contains_key(&script.main) {
            return Err("it is a damaged script: it lacks its main file".to_owned());
        }
        Ok(Some(script))
    }
}
