//! One function, as `#[function]` describes it.

use isolatch_core::Result;
use isolatch_core::unstable::{BoxFuture, Payload, Reader, Signature};

/// What `#[function]` says about a function.
#[expect(missing_docs, reason = "the WIT contract documents these")]
pub struct Function {
    pub signature: Signature,
    pub docs: &'static str,
    pub body: Body,
}

/// Decodes arguments, runs a function and encodes its result.
pub enum Body {
    /// Of a function that cannot wait.
    Sync(fn(Reader) -> Result<Payload>),
    /// Of one that can.
    Async(fn(Reader) -> BoxFuture<Result<Payload>>),
}

/// Implemented by the type that `#[function]` declares under the function's name.
pub trait Exported {
    /// The function.
    const FUNCTION: Function;
}
