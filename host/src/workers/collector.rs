//! Finds resting workers that only hold one another, which counting references never frees.
//!
//! A worker's references are compared with those that resting workers hold. If there are more,
//! somebody else can reach it, and all that it can reach in turn. The rest is garbage, provided that
//! none of it ran meanwhile: a new reference can only be made from an old one.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use isolatch_core::Worker;

use super::WorkerState;
use super::reference::Reference;
use super::registry::Registry;

/// The least pause between two passes.
const PAUSE: Duration = Duration::from_millis(20);
/// The pause is also this many times as long as a pass, which bounds the collector's share of a core.
const PAUSE_PER_PASS: u32 = 50;

pub async fn run(registry: Arc<Registry>) {
    loop {
        registry.may_have_garbage.notified().await;
        let start = Instant::now();
        let garbage = find(registry.all());
        if garbage.values().all(|candidate| candidate.worker.resting() == Some(candidate.period)) {
            // Their objects' destructors run and drop their handles, and then they finish.
            garbage.values().for_each(|candidate| candidate.worker.isolate.mailbox.release_all());
        } else {
            registry.may_have_garbage.notify_one();
        }
        drop(garbage);
        tokio::time::sleep(PAUSE.max(start.elapsed() * PAUSE_PER_PASS)).await;
    }
}

struct Candidate {
    worker: Arc<WorkerState>,
    period: u64,
    /// The owners of its handles, once for each.
    holds: Vec<Worker>,
}

fn find(workers: Vec<Arc<WorkerState>>) -> HashMap<Worker, Candidate> {
    let candidates = workers.into_iter().filter_map(|worker| {
        let period = worker.resting()?;
        let held = worker.isolate.handles.lock();
        let holds: Vec<_> =
            held.iter().filter_map(|(_, handle)| Some(Reference::owner(handle)?.address)).collect();
        drop(held);
        (!holds.is_empty()).then_some((worker.address, Candidate { worker, period, holds }))
    });
    let mut candidates: HashMap<_, _> = candidates.collect();

    let mut inner = HashMap::<Worker, usize>::new();
    for &held in candidates.values().flat_map(|candidate| &candidate.holds) {
        *inner.entry(held).or_default() += 1;
    }
    let is_reached = |(address, candidate): &(&Worker, &Candidate)| {
        Some(&candidate.worker.references.load(Ordering::SeqCst)) != inner.get(address)
    };
    let mut reached: Vec<_> =
        candidates.iter().filter(is_reached).map(|(&address, _)| address).collect();
    while let Some(address) = reached.pop() {
        reached
            .extend(candidates.remove(&address).into_iter().flat_map(|candidate| candidate.holds));
    }
    candidates
}
