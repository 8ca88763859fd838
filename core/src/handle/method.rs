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
/// The method by which a durable worker takes a call with an idempotency key. Its arguments are a pair
/// of that key and the name of the method that is meant, and then that method's own.
pub const IDEMPOTENT: &str = "$idempotency-key";

/// Which method is meant.
#[derive(Clone)]
pub struct Method {
    /// Its name.
    pub name: Cow<'static, str>,
    /// The signature that a typed caller expects.
    pub expected: Option<Signature>,
}

impl Method {
    /// Another method, for which the caller expects the same types. One method can so carry another.
    pub fn renamed(&self, name: impl Into<Cow<'static, str>>) -> Self {
        let name = name.into();
        let expected = self.expected.clone().map(|it| Signature { name: name.clone(), ..it });
        Self { name, expected }
    }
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
