//! The languages, and what tells one from another.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use isolatch_core::{Error, Result, err};
use serde::{Deserialize, Serialize};

use super::definition::Definition;
use super::{javascript, python};

/// A language whose source can be loaded as it is. It displays and parses as its name in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Language {
    /// CPython.
    Python,
    /// QuickJS.
    JavaScript,
}

impl Language {
    pub(super) const ALL: [Self; 2] = [Self::Python, Self::JavaScript];

    pub(super) fn definition(self) -> &'static Definition {
        match self {
            Self::Python => &python::DEFINITION,
            Self::JavaScript => &javascript::DEFINITION,
        }
    }

    /// That of a source file, by its extension.
    pub(crate) fn of(path: &Path) -> Option<Self> {
        let extension = path.extension()?.to_str()?.to_ascii_lowercase();
        Self::ALL.into_iter().find(|it| it.definition().extensions.contains(&&*extension))
    }
}

impl fmt::Display for Language {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.definition().name)
    }
}

impl FromStr for Language {
    type Err = Error;

    /// It also takes an extension, such as `py`.
    fn from_str(text: &str) -> Result<Self> {
        let lower = text.to_ascii_lowercase();
        let is_meant = |it: &Definition| it.name == lower || it.extensions.contains(&&*lower);
        Self::ALL.into_iter().find(|language| is_meant(language.definition())).ok_or_else(|| {
            err!(Invalid, "{text:?} is no language: there are `python` and `javascript`")
        })
    }
}
