//! What durable workers need of a transport: values that are written only over the one that was read.

use futures::future::BoxFuture;
use isolatch::{Bytes, Result};

/// **Unstable.** A replicated store in which each write has a higher revision than any before it.
///
/// A key has parts with dots between them. A filter is a key, or ends in the part `>`, which stands
/// for one or more. No read may miss a write that has been confirmed.
pub trait RevisionStore: Send + Sync {
    /// Whether it has been made. Until then nothing else but `create` is called.
    fn exists(&self) -> BoxFuture<'_, Result<bool>>;

    /// Makes it, unless it is there. Gives a warning if a confirmed write could be lost.
    fn create(&self) -> BoxFuture<'_, Result<Option<String>>>;

    /// A value and its revision.
    fn get<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<Option<(Bytes, u64)>>>;

    /// Sets a value and gives its revision, or gives `None` if the key is not at the `expected` one.
    /// That is 0 for a key that is not there.
    fn put<'a>(
        &'a self,
        key: &'a str,
        value: Bytes,
        expected: u64,
    ) -> BoxFuture<'a, Result<Option<u64>>>;

    /// Removes the values that match a filter, of those up to a revision.
    fn remove<'a>(&'a self, filter: &'a str, up_to: u64) -> BoxFuture<'a, Result<()>>;

    /// The keys that match a filter, in any order. If there are more than `enough`, it may leave out
    /// those that sort last.
    fn keys<'a>(&'a self, filter: &'a str, enough: usize) -> BoxFuture<'a, Result<Vec<String>>>;

    /// The most bytes in a value.
    fn max_value(&self) -> usize;

    /// Whether the member of this id is alive.
    fn is_alive(&self, member: u64) -> BoxFuture<'_, Result<bool>>;
}
