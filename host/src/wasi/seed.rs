//! The seed of a guest's hash maps.
//!
//! Each async function of the SDK asks for it, since wstd's reactor has such a map. Wasmtime keeps it
//! in the WASI context, which takes longer to make than a small call does.

use std::hash::{BuildHasher, RandomState};

use wasmtime::component::Linker;
use wasmtime::{Result, StoreContextMut};

use super::HasWasi;
use super::replace::{replace, wasi};

pub fn serve<T: HasWasi>(linker: &mut Linker<T>) -> Result<()> {
    replace(linker, wasi!("random/insecure-seed"), "insecure-seed", |it, name| {
        it.func_wrap(name, |mut store: StoreContextMut<'_, T>, (): ()| {
            Ok((*store.data_mut().wasi().seed.get_or_insert_with(new_seed),))
        })
    })
}

/// Each `RandomState` has another secret key, which its hashes do not give away.
fn new_seed() -> (u64, u64) {
    let keyed = RandomState::new();
    (keyed.hash_one(0), keyed.hash_one(1))
}
