//! Which method a call is for, and whether caller and callee agree on its types.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::{Error, ErrorKind, Result};

/// The method by which any object lists its [`Signature`]s.
pub const METHODS: &str = "$methods";
/// The method by which a guest spawns. Its arguments are the function's name, a list of anchors,
/// and then the function's own. Its results are the worker, and then the function's own.
pub const SPAWN: &str = "$spawn";
/// The method by which a component without the SDK gives a handle to the isolate that it runs in.
pub const ISOLATE: &str = "$isolate";

/// Which method is meant.
#[derive(Clone)]
pub struct Method {
    /// Its name.
    pub name: Cow<'static, str>,
    /// The signature that a typed caller expects.
    pub expected: Option<Signature>,
}

impl<N: Into<Cow<'static, str>>> From<N> for Method {
    fn from(name: N) -> Self {
        Self { name: name.into(), expected: None }
    }
}

impl From<&Signature> for Method {
    fn from(expected: &Signature) -> Self {
        Self { name: expected.name.clone(), expected: Some(expected.clone()) }
    }
}

/// A method or function, as both sides of a call see it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Signature {
    /// Its name.
    pub name: Cow<'static, str>,
    /// Its parameters and result, for people to read.
    pub text: Cow<'static, str>,
    /// A hash of its name and types. An export of a component without the SDK has none.
    pub identity: Option<u64>,
}

impl Signature {
    /// What the macros expand to.
    pub const fn new(name: &'static str, text: &'static str, identity: u64) -> Self {
        Self { name: Cow::Borrowed(name), text: Cow::Borrowed(text), identity: Some(identity) }
    }

    /// Checks that this is what a caller expects.
    pub fn admits(&self, expected: Option<&Self>) -> Result<()> {
        match expected {
            Some(expected) if self.identity.zip(expected.identity).is_some_and(|(a, b)| a != b) => {
                let (name, found, expected) = (&self.name, &self.text, &expected.text);
                let message = match &**expected {
                    // The host has the caller's text, and adds it.
                    "" => format!("the method is `{name}{found}`"),
                    _ => {
                        format!("the caller expects `{name}{expected}`, but it is `{name}{found}`")
                    }
                };
                Err(Error::new(ErrorKind::Mismatch, message))
            }
            _ => Ok(()),
        }
    }
}
