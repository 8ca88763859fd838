//! Counts the files and sockets that a guest opens against its share of the process's descriptors.
//!
//! Past its share, the guest gets an error that it can handle, as it would from the system.

use std::collections::BTreeMap;
use std::fs::File;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use wasmtime::component::{Linker, Resource, ResourceType};
use wasmtime::{Result, StoreContextMut};
use wasmtime_wasi::filesystem::{Descriptor, WasiFilesystemView};
use wasmtime_wasi::p2::TcpSocket;
use wasmtime_wasi::p2::bindings::filesystem::types::{self as files, HostDescriptor};
use wasmtime_wasi::p2::bindings::sockets::network::{ErrorCode, IpAddressFamily};
use wasmtime_wasi::p2::bindings::sockets::tcp::HostTcpSocket;
use wasmtime_wasi::p2::bindings::sockets::tcp_create_socket::Host as _;
use wasmtime_wasi::sockets::WasiSocketsView;

use super::replace::{replace, wasi};
use super::{HasWasi, Wasi};
use crate::limits::shares::{self, Held, Shares};
use crate::stats::Discard;

/// In percent, unless `limits.share` is set.
const SHARE: usize = 75;

/// Those of all guests. A file stays open for as long as a stream, or a read that is stuck, shares
/// it, and nothing tells when that ends. So the closed ones are looked for before any is refused.
static FILES: Mutex<Vec<(Weak<File>, Held)>> = Mutex::new(Vec::new());

/// What one instance holds.
#[derive(Default)]
pub struct Descriptors {
    /// By their places in the resource table.
    sockets: BTreeMap<u32, Held>,
    /// All that it has opened, until there is no room for the closed ones.
    files: Vec<Weak<File>>,
    has_warned: bool,
}

impl Wasi {
    /// Fails if the guest has a file or a socket open.
    pub fn check_closed(&self) -> Result<(), Discard> {
        let Descriptors { sockets, files, .. } = &self.descriptors;
        if !sockets.is_empty() {
            return Err(Discard::Socket);
        }
        if files.iter().any(|file| file.strong_count() > 0) { Err(Discard::File) } else { Ok(()) }
    }

    /// Gives `None` past the guest's share.
    pub(super) fn take_descriptors(&mut self, count: usize) -> Option<Held> {
        let taken = take(&self.guest.shares, count);
        if let Err(why) = &taken
            && !std::mem::replace(&mut self.descriptors.has_warned, true)
        {
            tracing::warn!(guest = &*self.guest.policy.guest, "{}", why.message());
        }
        taken.ok()
    }
}

/// Takes descriptors from a guest's share.
pub fn take(shares: &Arc<Shares>, count: usize) -> isolatch_core::Result<Held> {
    let take = || shares.take(shares::Resource::Descriptors, count, SHARE);
    take().or_else(|_| {
        forget_closed_files(&mut FILES.lock());
        take()
    })
}

fn forget_closed_files(files: &mut Vec<(Weak<File>, Held)>) {
    files.retain(|(file, _)| file.strong_count() > 0);
}

pub fn count<T: HasWasi>(linker: &mut Linker<T>) -> Result<()> {
    replace(linker, wasi!("filesystem/types"), "[method]descriptor.open-at", |it, name| {
        it.func_wrap_async(name, |store, parameters| Box::new(open(store, parameters)))
    })?;
    replace(linker, wasi!("sockets/tcp-create-socket"), "create-tcp-socket", |it, name| {
        it.func_wrap(name, |mut store, (family,)| Ok((create(store.data_mut().wasi(), family)?,)))
    })?;
    replace(linker, wasi!("sockets/tcp"), "[method]tcp-socket.accept", |it, name| {
        it.func_wrap(name, |mut store, (listener,): (Resource<TcpSocket>,)| {
            let accept = |wasi: &mut Wasi| wasi.sockets().accept(listener);
            Ok((socket(store.data_mut().wasi(), 1, accept, |(socket, ..)| socket.rep())?,))
        })
    })?;
    replace(linker, wasi!("sockets/tcp"), "tcp-socket", |it, name| {
        it.resource(name, ResourceType::host::<TcpSocket>(), |mut store, socket| {
            let wasi = store.data_mut().wasi();
            HostTcpSocket::drop(&mut wasi.sockets(), Resource::new_own(socket))?;
            wasi.descriptors.sockets.remove(&socket);
            Ok(())
        })
    })
}

type Open =
    (Resource<Descriptor>, files::PathFlags, String, files::OpenFlags, files::DescriptorFlags);

async fn open(
    mut store: StoreContextMut<'_, impl HasWasi>,
    (directory, path_flags, path, open_flags, flags): Open,
) -> Result<(Result<Resource<Descriptor>, files::ErrorCode>,)> {
    let wasi = store.data_mut().wasi();
    let Some(held) = wasi.take_descriptors(1) else { return Ok((Err(files::ErrorCode::Quota),)) };
    let mut filesystem = wasi.filesystem();
    let opened = match filesystem.open_at(directory, path_flags, path, open_flags, flags).await {
        Ok(opened) => opened,
        Err(why) => return Ok((Err(why.downcast()?),)),
    };
    let file = match wasi.table.get(&opened)? {
        Descriptor::File(it) => &it.file,
        Descriptor::Dir(it) => &it.dir,
    };
    let own = &mut wasi.descriptors.files;
    if own.len() == own.capacity() {
        own.retain(|file| file.strong_count() > 0);
    }
    own.push(Arc::downgrade(file));
    let mut files = FILES.lock();
    if files.len() == files.capacity() {
        forget_closed_files(&mut files);
    }
    files.push((Arc::downgrade(file), held));
    Ok((Ok(opened),))
}

fn create(
    wasi: &mut Wasi,
    family: IpAddressFamily,
) -> Result<Result<Resource<TcpSocket>, ErrorCode>> {
    // A listener keeps one connection ready to be accepted.
    let count = if wasi.guest.policy.grants.listen.is_empty() { 1 } else { 2 };
    socket(wasi, count, |wasi| wasi.sockets().create_tcp_socket(family), Resource::rep)
}

fn socket<T>(
    wasi: &mut Wasi,
    count: usize,
    make: impl FnOnce(&mut Wasi) -> wasmtime_wasi::p2::SocketResult<T>,
    place: fn(&T) -> u32,
) -> Result<Result<T, ErrorCode>> {
    let Some(held) = wasi.take_descriptors(count) else {
        return Ok(Err(ErrorCode::NewSocketLimit));
    };
    match make(wasi) {
        Ok(made) => {
            wasi.descriptors.sockets.insert(place(&made), held);
            Ok(Ok(made))
        }
        Err(why) => why.downcast().map(Err),
    }
}
