//! Values between CBOR and a component's own WIT types, for its exports and its imports. It may use
//! `config`, `limits`, `threads` and `compile`.
//!
//! Wasmtime's dynamic values spend dozens of bytes on each byte of a `list<u8>`. So values go
//! straight between CBOR and the guest's memory instead, with nothing built in between.
//!
//! A [`World`] has a [`Signature`] for each function, which holds the [`shape`] of each type. An
//! export's [`arguments`] and an import's [`answer`] are read as [`items`] and [`lower`]ed. What comes
//! the other way is [`lift`]ed, and [`abi`] has wasmtime's [`hooks`] do both. Handles stand for [`resources`].
//! Each conversion keeps a [`pace`], and between slices suspends the store's [`fiber`].

mod abi;
mod answer;
mod arguments;
mod counter;
mod fiber;
mod flat;
mod hooks;
mod items;
mod lift;
mod lower;
pub mod names;
mod pace;
mod resources;
mod shape;
mod spelling;
mod text;
mod world;

pub use abi::{Converter, call, define};
pub use arguments::Arguments;
pub use resources::{GIVEN_AWAY, Handles, Object, Origin, ResourceKind, StoreState};
pub use world::{Import, Signature, World};

/// Makes room for `more` bytes in a buffer that will hold at most about `most`. It grows by a
/// quarter, since doubling would leave as much unused as a large value takes.
#[inline]
fn reserve(buffer: &mut Vec<u8>, more: usize, most: usize) {
    const LEAST: usize = 64;
    if buffer.capacity() == 0 {
        *buffer = Vec::with_capacity(more.max(LEAST.min(most)));
    } else if buffer.capacity() - buffer.len() < more {
        let step = LEAST.max(buffer.len() / 4).min(most.saturating_sub(buffer.len()));
        buffer.reserve_exact(more.max(step));
    }
}
