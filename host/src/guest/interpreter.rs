//! Evaluates snippets of Python or JavaScript, each in a fresh instance or all in one session.

use isolatch_core::node::GuestHandle;
use isolatch_core::{Handle, Result, Worker};
use serde::de::DeserializeOwned;

use super::{Eval, Guest};
use crate::compile::Source;
use crate::host::Host;
use crate::script::{Language, Script};

impl Host {
    /// Loads an interpreter. The config knows it as the guest `python` or `javascript`.
    ///
    /// # Errors
    ///
    /// [`Load`](crate::ErrorKind::Load), if the language has not been [set up](Self::setup).
    pub async fn interpreter(&self, language: Language) -> Result<Interpreter> {
        let source = Source::script(language, Script::interpreter(language));
        let guest = self.load(source.named(language.to_string())).await?;
        Ok(Interpreter { target: guest.clone().into(), guest })
    }

    /// The [`interpreter`](Self::interpreter) for Python.
    pub async fn python(&self) -> Result<Interpreter> {
        self.interpreter(Language::Python).await
    }

    /// The [`interpreter`](Self::interpreter) for JavaScript.
    pub async fn javascript(&self) -> Result<Interpreter> {
        self.interpreter(Language::JavaScript).await
    }
}

/// Evaluates snippets of one language. Clones are cheap.
///
/// ```no_run
/// # async fn run(host: isolatch::Host) -> isolatch::Result<()> {
/// let python = host.python().await?;
/// let total: u32 = python.eval("sum(prices)").with("prices", [3, 4]).await?;
///
/// let session = python.session().await?;
/// session.eval::<()>("total = 1").await?;
/// assert_eq!(session.eval::<u32>("total + 1").await?, 2);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Interpreter {
    guest: Guest,
    target: GuestHandle,
}

impl Interpreter {
    /// Runs a snippet in a fresh instance, and gives the value of its last expression.
    pub fn eval<R: DeserializeOwned>(&self, code: impl Into<String>) -> Eval<R> {
        self.eval_in(self.target.clone().into(), code.into())
    }

    /// Starts a worker that keeps its variables from one snippet to the next.
    pub async fn session(&self) -> Result<Session> {
        let (worker, handle) = self.target.spawn("session", ()).await?;
        Ok(Session { worker, handle, interpreter: self.clone() })
    }

    /// The guest that it is, with the functions `eval` and `session`.
    pub fn guest(&self) -> &Guest {
        &self.guest
    }

    /// The same interpreter, running wherever a cluster has placed its [`guest`](Self::guest).
    #[must_use]
    pub fn on(&self, target: GuestHandle) -> Self {
        Self { guest: self.guest.clone(), target }
    }

    fn eval_in<R: DeserializeOwned>(&self, target: Handle, code: String) -> Eval<R> {
        Eval::new(target, code, self.guest.code().policy.limits.payload)
    }
}

/// A worker that evaluates snippets with the same variables. It ends when its last clone is dropped.
///
/// An exception or a timeout leaves it alive. Only a snippet that cannot be interrupted ends it.
#[derive(Clone, Debug)]
pub struct Session {
    worker: Worker,
    handle: Handle,
    interpreter: Interpreter,
}

impl Session {
    /// Runs a snippet, and gives the value of its last expression. Its inputs stay as variables.
    pub fn eval<R: DeserializeOwned>(&self, code: impl Into<String>) -> Eval<R> {
        self.interpreter.eval_in(self.handle.clone(), code.into())
    }

    /// The worker that it is, which can be watched or killed.
    pub fn worker(&self) -> Worker {
        self.worker
    }
}
