//! The resources that a guest holds when a call ends, and making them again for a snapshot.
//!
//! Libraries keep some for good: the standard streams, the granted directories, and pollables of
//! those or of timers that have run out. These have no state, so new ones will do as well.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;

use futures::FutureExt;
use wasmtime::component::{Linker, Resource, ResourceTable, ResourceType};
use wasmtime::{Result, StoreContextMut};
use wasmtime_wasi::cli::WasiCliView;
use wasmtime_wasi::clocks::WasiClocksView;
use wasmtime_wasi::filesystem::Descriptor;
use wasmtime_wasi::p2::bindings::cli::{stderr, stdin, stdout};
use wasmtime_wasi::p2::bindings::clocks::monotonic_clock::Host as _;
use wasmtime_wasi::p2::bindings::io::poll::HostPollable;
use wasmtime_wasi::p2::bindings::sockets::instance_network::Host as _;
use wasmtime_wasi::p2::pipe::ClosedInputStream;
use wasmtime_wasi::p2::{
    DynInputStream, DynOutputStream, DynPollable, Network, Pollable, ReaddirIterator, TcpSocket,
    subscribe,
};
use wasmtime_wasi::sockets::WasiSocketsView;

use super::directories::Preopen;
use super::replace::{replace, wasi};
use super::{HasWasi, Stream, Wasi};
use crate::stats::Discard;

/// What one place in the table holds.
#[derive(Clone, Copy)]
pub(super) enum Kept {
    Stdin,
    Output(Stream),
    /// With its place among the granted ones.
    Directory(usize),
    Network,
    /// With the place of its stream.
    InputPollable(u32),
    OutputPollable(u32),
    /// The pollable of a timer that has run out, with the place of that timer.
    Elapsed(u32),
}

/// What a snapshot's instances start with, by place. A pollable comes after its stream.
#[derive(Default)]
pub struct KeptResources {
    all: Vec<(u32, Kept)>,
    places: u32,
}

impl Wasi {
    /// Fails if the guest has a file or a socket open.
    pub fn check_closed(&mut self) -> Result<(), Discard> {
        if self.descriptors.has_sockets() {
            return Err(Discard::Socket);
        }
        let has_files = self.descriptors.has_opened_files && {
            let granted = self.granted_directories();
            self.table.iter_mut().any(|entry| is_file(entry, &granted))
        };
        if has_files { Err(Discard::File) } else { Ok(()) }
    }

    /// Lists the resources. The error names one that cannot be made again.
    pub fn kept_resources(&mut self) -> Result<KeptResources, &'static str> {
        self.check_closed()
            .map_err(|it| if it == Discard::File { "a file" } else { "a socket" })?;
        let (granted, is_timer) = (self.granted_directories(), self.is_timer());
        let count = self.table.iter_mut().count();
        let address = |entry: &dyn Any| std::ptr::from_ref(entry).addr();
        let entries = (0..).filter_map(|it| Some((address(self.table.get_any_mut(it).ok()?), it)));
        let places: BTreeMap<usize, u32> = entries.take(count).collect();

        let (mut all, table) = (Vec::new(), &mut self.table);
        for &place in places.values() {
            let entry = &*table.get_any_mut(place).expect("it was there just now");
            let kept = match self.standard_streams.get(&place) {
                Some(&stream) => Some(stream),
                None if entry.is::<DynPollable>() => continue,
                None if is_timer(entry) => None,
                None if entry.is::<Network>() => Some(Kept::Network),
                None => Some(Kept::Directory(position(entry, &granted).ok_or(name(entry))?)),
            };
            all.extend(kept.map(|kept| (place, kept)));
            let children = table.iter_children(&Resource::<()>::new_borrow(place)).into_iter();
            let pollables: Vec<_> = children.flatten().map(|it| places[&address(it)]).collect();
            for pollable in pollables {
                let mut is_ready = || table.ready(Resource::new_borrow(pollable)).now_or_never();
                let kept = match kept {
                    Some(Kept::Stdin) => Kept::InputPollable(place),
                    Some(_) => Kept::OutputPollable(place),
                    // A timer for no time yields once.
                    None if (0..2).any(|_| matches!(is_ready(), Some(Ok(true)))) => {
                        Kept::Elapsed(place)
                    }
                    None => return Err("a timer"),
                };
                all.push((pollable, kept));
            }
        }
        Ok(KeptResources { all, places: places.into_values().max().map_or(0, |last| last + 1) })
    }

    /// Wasmtime keeps the type of its timers private.
    fn is_timer(&mut self) -> impl Fn(&dyn Any) -> bool + use<> {
        let (mut clocks, mut table) = (self.clocks(), ResourceTable::new());
        clocks.table = &mut table;
        let _ = clocks.subscribe_duration(0);
        let timer = table.iter_mut().next().map(|timer| (*timer).type_id());
        move |entry| Some(entry.type_id()) == timer
    }

    /// Puts each at its place in a table that is empty.
    pub(super) fn restore(&mut self, KeptResources { all, places }: &KeptResources) -> Result<()> {
        // A new entry takes the place that was freed last.
        (0..*places).try_for_each(|_| self.table.push(()).map(drop))?;
        for &(place, kept) in all {
            self.table.delete(Resource::<()>::new_own(place))?;
            if let Kept::Stdin | Kept::Output(_) = kept {
                self.standard_streams.insert(place, kept);
            }
            self.make(kept)?;
        }
        for place in 0..*places {
            if self.table.get_any_mut(place)?.is::<()>() {
                self.table.delete(Resource::<()>::new_own(place))?;
            }
        }
        Ok(())
    }

    fn make(&mut self, kept: Kept) -> Result<()> {
        let table = &mut self.table;
        match kept {
            Kept::Stdin => _ = table.push::<DynInputStream>(Box::new(ClosedInputStream))?,
            Kept::Output(it) => {
                _ = table.push::<DynOutputStream>(Box::new(self.output.pipe(it)))?
            }
            Kept::Directory(index) => {
                let (directory, _) = self.granted_directories().swap_remove(index);
                self.table.push(Descriptor::Dir(directory))?;
            }
            Kept::Network => _ = self.sockets().instance_network()?,
            Kept::InputPollable(it) => {
                _ = subscribe::<DynInputStream>(table, Resource::new_borrow(it))?
            }
            Kept::OutputPollable(it) => {
                _ = subscribe::<DynOutputStream>(table, Resource::new_borrow(it))?
            }
            Kept::Elapsed(timer) => {
                table.delete(Resource::<()>::new_own(timer))?;
                let timer = table.push(Elapsed)?;
                subscribe(table, timer)?;
            }
        }
        Ok(())
    }
}

struct Elapsed;

#[wasmtime_wasi::async_trait]
impl Pollable for Elapsed {
    async fn ready(&mut self) {}
}

/// Finds a directory among those that the guest was given.
fn position(entry: &dyn Any, granted: &[Preopen]) -> Option<usize> {
    let Descriptor::Dir(held) = entry.downcast_ref()? else { return None };
    granted.iter().position(|(it, _)| Arc::ptr_eq(&it.dir, &held.dir) && it.perms == held.perms)
}

fn is_file(entry: &dyn Any, granted: &[Preopen]) -> bool {
    entry.is::<Descriptor>() && position(entry, granted).is_none()
}

fn name(entry: &dyn Any) -> &'static str {
    if entry.is::<DynInputStream>() || entry.is::<DynOutputStream>() {
        "the stream of a file or a socket"
    } else if entry.is::<ReaddirIterator>() {
        "the listing of a directory"
    } else if entry.is::<TcpSocket>() {
        "a socket"
    } else {
        "a resource of WASI's, such as a request or a pollable,"
    }
}

/// Notes which streams are the standard ones, since their type does not say.
pub fn note_standard_streams<T: HasWasi>(linker: &mut Linker<T>) -> Result<()> {
    getter(linker, wasi!("cli/stdin"), "get-stdin", Kept::Stdin, |wasi| {
        stdin::Host::get_stdin(&mut wasi.cli())
    })?;
    getter(linker, wasi!("cli/stdout"), "get-stdout", Kept::Output(Stream::Stdout), |wasi| {
        stdout::Host::get_stdout(&mut wasi.cli())
    })?;
    getter(linker, wasi!("cli/stderr"), "get-stderr", Kept::Output(Stream::Stderr), |wasi| {
        stderr::Host::get_stderr(&mut wasi.cli())
    })?;
    replace(linker, wasi!("io/streams"), "input-stream", |it, name| {
        it.resource_async(name, ResourceType::host::<DynInputStream>(), |mut store, place| {
            let stream = store.data_mut().wasi().take_stream::<DynInputStream>(place);
            Box::new(async move {
                stream?.cancel().await;
                Ok(())
            })
        })
    })
}

fn getter<T: HasWasi, S: 'static>(
    linker: &mut Linker<T>,
    interface: &str,
    name: &str,
    kept: Kept,
    get: fn(&mut Wasi) -> Result<Resource<S>>,
) -> Result<()> {
    let noted = move |mut store: StoreContextMut<'_, T>, (): ()| {
        let wasi = store.data_mut().wasi();
        let stream = get(wasi)?;
        wasi.standard_streams.insert(stream.rep(), kept);
        Ok((stream,))
    };
    replace(linker, interface, name, |it, name| it.func_wrap(name, noted))
}

impl Wasi {
    /// Takes a stream that the guest drops out of the table.
    pub(super) fn take_stream<S: 'static>(&mut self, place: u32) -> Result<S> {
        self.standard_streams.remove(&place);
        Ok(self.table.delete(Resource::new_own(place))?)
    }
}
