//! The resources that an init function leaves, and making them again in each instance of its snapshot.
//!
//! Libraries keep some for good: the standard streams, the granted directories, and pollables of
//! those or of timers that have run out. These have no state, so new ones will do as well.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};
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

/// How long a timer has to show that it has run out.
const TIMER_SLACK: Duration = Duration::from_millis(20);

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
    /// Lists the resources. The error names one that cannot be made again.
    pub async fn kept_resources(&mut self) -> Result<KeptResources, &'static str> {
        self.check_closed()
            .map_err(|it| if it == Discard::File { "a file" } else { "a socket" })?;
        let (granted, is_timer) = (self.granted_directories(), self.is_timer());
        let (count, table) = (self.table.iter_mut().count(), &mut self.table);
        // An entry tells of its pollables only as references.
        let address = |entry: &dyn Any| std::ptr::from_ref(entry).addr();
        let entries = (0..).filter_map(|it| Some((address(table.get_any_mut(it).ok()?), it)));
        let places: Vec<(usize, u32)> = entries.take(count).collect();
        let by_address = BTreeMap::from_iter(places.iter().copied());

        let mut all = Vec::new();
        for &(_, place) in &places {
            let entry = &*table.get_any_mut(place).expect("it was there just now");
            let kept = match self.standard_streams.get(&place) {
                Some(&stream) => Some(stream),
                None if entry.is::<DynPollable>() => continue,
                None if is_timer(entry) => None,
                None if entry.is::<Network>() => Some(Kept::Network),
                None => Some(Kept::Directory(position(entry, &granted).ok_or(name(entry))?)),
            };
            all.extend(kept.map(|kept| (place, kept)));
            let pollable = match kept {
                Some(Kept::Stdin) => Kept::InputPollable(place),
                Some(_) => Kept::OutputPollable(place),
                None => Kept::Elapsed(place),
            };
            let children = table.iter_children(&Resource::<()>::new_borrow(place)).into_iter();
            all.extend(children.flatten().map(|child| (by_address[&address(child)], pollable)));
        }
        let due = Instant::now() + TIMER_SLACK;
        for &(place, kept) in &all {
            if let Kept::Elapsed(_) = kept {
                let ended = timeout_at(due, table.block(Resource::new_borrow(place))).await;
                ended.ok().and_then(Result::ok).ok_or("a timer")?;
            }
        }
        Ok(KeptResources { all, places: places.last().map_or(0, |(_, last)| last + 1) })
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
