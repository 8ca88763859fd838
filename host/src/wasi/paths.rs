//! Accepts a path that wasmtime's WASI refuses and Unix does not.

use wasmtime::component::{Linker, Resource};
use wasmtime::{Result, StoreContextMut};
use wasmtime_wasi::filesystem::{Descriptor, WasiFilesystemView};
use wasmtime_wasi::p2::bindings::filesystem::types::{ErrorCode, HostDescriptor};

use super::HasWasi;
use super::replace::{replace, wasi};

/// Lets a guest remove a directory by a path that ends in a slash.
pub fn allow_trailing_slash<T: HasWasi>(linker: &mut Linker<T>) -> Result<()> {
    let name = "[method]descriptor.remove-directory-at";
    replace(linker, wasi!("filesystem/types"), name, |it, name| {
        it.func_wrap_async(name, |store, parameters| Box::new(remove_directory(store, parameters)))
    })
}

async fn remove_directory(
    mut store: StoreContextMut<'_, impl HasWasi>,
    (parent, mut path): (Resource<Descriptor>, String),
) -> Result<(Result<(), ErrorCode>,)> {
    // A path of slashes alone stays absolute, and so is refused.
    path.truncate(path.trim_end_matches('/').len().max(1));
    match store.data_mut().wasi().filesystem().remove_directory_at(parent, path).await {
        Ok(()) => Ok((Ok(()),)),
        Err(why) => Ok((Err(why.downcast()?),)),
    }
}
