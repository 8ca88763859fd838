//! All that the host knows of Python and JavaScript: which files make a script, and how each
//! language's runtime is built and found. It may use `config`.
//!
//! A runtime is an interpreter as an ordinary guest. A [`Script`] is what it is asked to run.

mod build;
mod bundle;
mod definition;
mod folder;
mod javascript;
mod language;
mod python;
pub mod runtime;

pub use bundle::Script;
pub use language::Language;
