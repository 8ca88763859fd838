//! Typed names for latches.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;

/// A slot that holds one `T` in each round of a circuit.
pub struct Latch<T> {
    pub(super) id: LatchId,
    value: PhantomData<fn(T) -> T>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LatchId {
    /// Tells one builder's latches from another's.
    pub(super) circuit: u64,
    pub(super) index: usize,
}

impl<T> Latch<T> {
    pub(super) fn new(circuit: u64, index: usize) -> Self {
        Self { id: LatchId { circuit, index }, value: PhantomData }
    }
}

impl<T> Clone for Latch<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Latch<T> {}

impl<T> PartialEq for Latch<T> {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl<T> Eq for Latch<T> {}

impl<T> Hash for Latch<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}

impl<T> fmt::Debug for Latch<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Latch").field(&self.id.index).finish()
    }
}
