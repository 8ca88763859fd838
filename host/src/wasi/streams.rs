//! Bounds what a guest can make the host keep, or wait for, through streams and listings.

use std::time::Duration;

use isolatch_core::err;
use tokio::time::timeout;
use wasmtime::component::{Linker, Resource, ResourceType};
use wasmtime::{Result, StoreContextMut};
use wasmtime_wasi::filesystem::WasiFilesystemView;
use wasmtime_wasi::p2::bindings::filesystem::types::{self as files, HostDescriptor};
use wasmtime_wasi::p2::bindings::io::streams::{Host, HostOutputStream};
use wasmtime_wasi::p2::{DynOutputStream, ReaddirIterator, StreamError};

use super::HasWasi;
use super::replace::{replace, wasi};

/// Each holds all the names in its directory.
const MAX_LISTINGS: usize = 128;
/// How long a guest waits for the last write to a stream that it drops.
const CLOSING: Duration = Duration::from_millis(100);

pub fn bound<T: HasWasi>(linker: &mut Linker<T>) -> Result<()> {
    replace(linker, wasi!("io/streams"), "[method]output-stream.write", |it, name| {
        it.func_wrap(name, |mut store, (stream, bytes)| {
            let table = &mut store.data_mut().wasi().table;
            Ok((match write(table, stream, bytes) {
                Ok(()) => Ok(()),
                Err(why) => Err(table.convert_stream_error(why)?),
            },))
        })
    })?;
    replace(linker, wasi!("io/streams"), "output-stream", |it, name| {
        it.resource_async(name, ResourceType::host::<DynOutputStream>(), |store, stream| {
            Box::new(close(store, stream))
        })
    })?;
    replace(linker, wasi!("filesystem/types"), "[method]descriptor.read-directory", |it, name| {
        it.func_wrap_async(name, |store, (directory,)| Box::new(list(store, directory)))
    })
}

/// A file's stream would take a write of any size, and hold it outside `limits.memory`.
fn write(
    table: &mut wasmtime::component::ResourceTable,
    stream: Resource<DynOutputStream>,
    bytes: Vec<u8>,
) -> Result<(), StreamError> {
    if bytes.len() > table.get_mut(&stream)?.check_write()? {
        return Err(StreamError::trap("a write is larger than `check-write` allows"));
    }
    table.write(stream, bytes)
}

/// Wasmtime waits for as long as a peer does not read, and the whole guest with it.
async fn close(mut store: StoreContextMut<'_, impl HasWasi>, place: u32) -> Result<()> {
    let wasi = store.data_mut().wasi();
    let mut stream = wasi.take_stream::<DynOutputStream>(place)?;
    let mut closing = Box::pin(async move { stream.cancel().await });
    if timeout(CLOSING, &mut closing).await.is_err() {
        wasi.guest.io_threads.room().await;
        // The write keeps a socket open after the guest has dropped that too.
        if let Some(held) = wasi.take_descriptors(1) {
            let closing = timeout(wasi.guest.policy.limits.timeout, closing);
            tokio::spawn(async move { (closing.await, held) });
        }
    }
    Ok(())
}

async fn list(
    mut store: StoreContextMut<'_, impl HasWasi>,
    directory: Resource<files::Descriptor>,
) -> Result<(Result<Resource<ReaddirIterator>, files::ErrorCode>,)> {
    let mut files = store.data_mut().wasi().filesystem();
    if files.table.iter_mut().filter(|entry| entry.is::<ReaddirIterator>()).count() >= MAX_LISTINGS
    {
        return Err(
            err!(Limit, "the guest reads more than {MAX_LISTINGS} directories at once").into()
        );
    }
    Ok((match files.read_directory(directory).await {
        Ok(listing) => Ok(listing),
        Err(why) => Err(why.downcast()?),
    },))
}
