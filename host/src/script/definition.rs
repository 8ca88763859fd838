//! What the host needs to know of a language.

use std::path::PathBuf;

use super::build::Build;
use crate::config::RuntimesConfig;

pub struct Definition {
    pub name: &'static str,
    /// Of its source files, the usual one first.
    pub extensions: &'static [&'static str],
    /// A folder starts at the first of these that it has.
    pub main_files: &'static [&'static str],
    /// Whether a file belongs to a folder's script, given its path and whether it is in a package.
    pub belongs: fn(path: &str, in_package: bool) -> bool,
    /// The file that makes a folder a package.
    pub package_file: &'static str,
    /// The script that offers `eval` and `session`.
    pub interpreter: &'static str,
    pub configured_runtime: fn(&RuntimesConfig) -> &Option<PathBuf>,
    /// Each of the runtime's source files, with its text.
    pub sources: &'static [(&'static str, &'static str)],
    /// Builds those, and gives the component's path.
    pub build: fn(&Build<'_>) -> Result<PathBuf, String>,
}
