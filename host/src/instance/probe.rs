//! Looks into a guest that is not answering.
//!
//! A backtrace needs the store, which only the guest's own thread of control has. So a request is
//! left here, and answered where the guest is interrupted or waits.

use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Poll;
use std::time::{Duration, Instant};

use futures::task::AtomicWaker;
use isolatch_core::node::Activity;
use isolatch_core::{Error, Result, bail, err};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use wasmtime::component::{Linker, Resource};
use wasmtime::{GuestProfiler, StoreContextMut, WasmBacktrace};
use wasmtime_wasi::p2::DynPollable;
use wasmtime_wasi::p2::bindings::io::poll::{Host as _, HostPollable as _};

use super::data::StoreData;
use super::ticker::TICK;
use super::{IsolateState, crash};
use crate::wasi::replace::{replace, wasi};

/// A sample costs time and memory by the depth of the stack, which is the guest's choice.
const SAMPLING_TIME: Duration = Duration::from_secs(2);

type StackSample = (Activity, Vec<String>);

#[derive(Default)]
pub struct Probe {
    /// Whether there is any request, which spares the guest the lock.
    wanted: AtomicBool,
    requests: Mutex<Requests>,
    waiter: AtomicWaker,
}

#[derive(Default)]
struct Requests {
    stacks: Vec<oneshot::Sender<StackSample>>,
    /// With the time that its samples have taken.
    profile: Option<(Box<GuestProfiler>, Duration)>,
}

impl Probe {
    /// Asks what the guest is doing. Whoever polls the isolate must then do so again.
    pub fn ask(&self) -> oneshot::Receiver<StackSample> {
        let (sender, answer) = oneshot::channel();
        self.change(|requests| {
            requests.stacks.retain(|earlier| !earlier.is_closed());
            requests.stacks.push(sender);
        });
        self.waiter.wake();
        answer
    }

    pub fn is_asked(&self) -> bool {
        self.wanted.load(Ordering::Acquire) && !self.requests.lock().stacks.is_empty()
    }

    pub fn answer(&self, activity: Activity, backtrace: &[String]) {
        for asker in self.change(|requests| std::mem::take(&mut requests.stacks)) {
            let _ = asker.send((activity, backtrace.to_vec()));
        }
    }

    fn change<T>(&self, change: impl FnOnce(&mut Requests) -> T) -> T {
        let mut requests = self.requests.lock();
        let result = change(&mut requests);
        self.wanted
            .store(!requests.stacks.is_empty() || requests.profile.is_some(), Ordering::Release);
        result
    }

    fn answer_from(&self, store: &StoreContextMut<'_, StoreData>, activity: Activity) {
        if self.is_asked() {
            self.answer(activity, &crash::names(&WasmBacktrace::force_capture(store)));
        }
    }

    /// Answers for a guest that has been interrupted.
    pub(super) fn interrupted(store: &StoreContextMut<'_, StoreData>) {
        let probe = &store.data().shared.probe;
        if !probe.wanted.load(Ordering::Acquire) {
            return;
        }
        probe.answer_from(store, Activity::Running);
        if let Some((profiler, spent)) = &mut probe.requests.lock().profile
            && *spent < SAMPLING_TIME
        {
            let start = Instant::now();
            profiler.sample(store, TICK);
            *spent += start.elapsed();
        }
    }
}

/// A profile that is being taken. Dropping it stops that.
pub struct Sampling<'a>(&'a Probe);

impl IsolateState {
    pub fn sample(&self) -> Result<Sampling<'_>> {
        let component = &self.component;
        let profiler = GuestProfiler::new_component(
            component.engine(),
            &self.policy.guest,
            TICK,
            component.clone(),
            [],
        );
        let profiler = Box::new(profiler.map_err(failed)?);
        self.probe.change(|requests| {
            if requests.profile.is_some() {
                bail!(Overloaded, "the worker is being profiled already");
            }
            requests.profile = Some((profiler, Duration::ZERO));
            Ok(Sampling(&self.probe))
        })
    }
}

impl Sampling<'_> {
    /// The profile as JSON.
    pub fn finish(self) -> Result<String> {
        let mut json = Vec::new();
        if let Some((profiler, _)) = self.0.change(|requests| requests.profile.take()) {
            profiler.finish(&mut json).map_err(failed)?;
        }
        std::mem::forget(self);
        Ok(String::from_utf8_lossy(&json).into_owned())
    }
}

impl Drop for Sampling<'_> {
    fn drop(&mut self) {
        self.0.change(|requests| requests.profile.take());
    }
}

fn failed(why: wasmtime::Error) -> Error {
    err!(Trap, "cannot profile the worker: {why:#}")
}

/// Replaces WASI's two ways to wait with ones that answer requests meanwhile.
pub(super) fn watch_waits(linker: &mut Linker<StoreData>) -> wasmtime::Result<()> {
    replace(linker, wasi!("io/poll"), "poll", |it, name| {
        it.func_wrap_async(name, |store, (list,)| Box::new(poll(store, list)))
    })?;
    replace(linker, wasi!("io/poll"), "[method]pollable.block", |it, name| {
        it.func_wrap_async(name, |store, (pollable,)| Box::new(block(store, pollable)))
    })
}

type Pollable = Resource<DynPollable>;

fn again(pollable: &Pollable) -> Pollable {
    Pollable::new_borrow(pollable.rep())
}

async fn poll(
    mut store: StoreContextMut<'_, StoreData>,
    list: Vec<Pollable>,
) -> wasmtime::Result<(Vec<u32>,)> {
    let looks = store.data().shared.mailbox.looks();
    let ready = loop {
        let (table, shared) = store.data_mut().table_and_state();
        tokio::select! {
            biased;
            ready = table.poll(list.iter().map(again).collect()) => break ready?,
            () = asked(&shared.probe) => {}
        }
        store.data().shared.probe.answer_from(&store, Activity::Blocked);
    };
    // A task of wstd's runs between waits on the inbox, and never calls `receive`.
    if store.data().shared.mailbox.looks() != looks {
        StoreData::refuel(&mut store)?;
    }
    Ok((ready,))
}

async fn block(
    mut store: StoreContextMut<'_, StoreData>,
    pollable: Pollable,
) -> wasmtime::Result<()> {
    loop {
        let (table, shared) = store.data_mut().table_and_state();
        tokio::select! {
            biased;
            ready = table.block(again(&pollable)) => return ready,
            () = asked(&shared.probe) => {}
        }
        store.data().shared.probe.answer_from(&store, Activity::Blocked);
    }
}

async fn asked(probe: &Probe) {
    poll_fn(|cx| {
        probe.waiter.register(cx.waker());
        if probe.is_asked() { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}
