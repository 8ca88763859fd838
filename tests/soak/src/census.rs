//! What the process holds, counted while the host is at rest.

use std::alloc::System;
use std::collections::BTreeMap;
use std::fs;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cap::Cap;
use isolatch::{BoxError, Host};
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};

use crate::deeds::Cast;

const TIME_TO_SETTLE: Duration = Duration::from_secs(60);
/// The pool's own, and its spare ones.
const SLOTS: u64 = crate::POOL_SIZE as u64 + 32;

#[global_allocator]
static HEAP: Cap<System> = Cap::new(System, usize::MAX);

/// Each figure with its name, and how far it may rise.
pub struct Census(Vec<(&'static str, u64, u64)>);

impl Census {
    pub async fn at_rest(host: &Host, gauges: &Gauges, cast: &Cast) -> Result<Self, BoxError> {
        cast.check_counter().await?;
        let in_pool = || {
            let stats = host.pool().stats();
            (stats.running + stats.nested + stats.queued + stats.idle) as u64
        };
        // The one worker is the cast's counter.
        let is_busy = || in_pool() > 0 || gauges.read("workers") > 1 || cast.objects_alive() > 0;
        let start = Instant::now();
        while is_busy() {
            if start.elapsed() > TIME_TO_SETTLE {
                return Err(
                    format!("the host never came to rest: {:?}", host.pool().stats()).into()
                );
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        let status = fs::read_to_string("/proc/self/status")?;
        let resident = status.lines().find_map(|line| line.strip_prefix("RssAnon:"));
        let resident = resident.ok_or("no RssAnon")?.trim_end_matches("kB").trim().parse()?;
        let mappings = fs::read_to_string("/proc/self/maps")?.lines().count() as u64;
        Ok(Self(vec![
            ("Calls and idle instances", in_pool(), 0),
            ("Workers", gauges.read("workers"), 0),
            ("Handles in guests", gauges.read("handles"), 0),
            ("Host objects", cast.objects_alive() as u64, 0),
            ("Guests' memory, KiB", gauges.read("memory_bytes") >> 10, 0),
            ("Descriptors", fs::read_dir("/proc/self/fd")?.count() as u64, 0),
            // The remains of the latest workers are kept, and tables do not shrink.
            ("The host's heap, KiB", HEAP.allocated() as u64 >> 10, 1 << 10),
            // Once it has been used, a slot keeps its mappings and up to 8 MiB of its pages.
            ("Mappings", mappings, SLOTS * 6),
            ("Resident memory, KiB", resident, SLOTS * (8 << 10)),
        ]))
    }

    /// Prints both, and fails if a figure has risen too far.
    pub fn compare(&self, later: &Self) -> Result<(), BoxError> {
        println!("| At rest | Before | After |\n| --- | --- | --- |");
        let mut risen = Vec::new();
        for (&(name, before, slack), &(_, after, _)) in self.0.iter().zip(&later.0) {
            println!("| {name} | {before} | {after} |");
            risen.extend((after > before + slack).then_some(name));
        }
        if risen.is_empty() { Ok(()) } else { Err(format!("these have risen: {risen:?}").into()) }
    }
}

/// A recorder that sums each gauge over all guests, and keeps nothing else.
#[derive(Clone, Default)]
pub struct Gauges(Arc<Mutex<BTreeMap<String, Arc<AtomicU64>>>>);

impl Gauges {
    pub fn install() -> Result<Self, BoxError> {
        let gauges = Self::default();
        metrics::set_global_recorder(gauges.clone())?;
        Ok(gauges)
    }

    fn read(&self, name: &str) -> u64 {
        let bits = self.0.lock().unwrap()[&format!("isolatch_{name}")].load(Ordering::Relaxed);
        f64::from_bits(bits) as u64
    }
}

impl Recorder for Gauges {
    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::from_arc(self.0.lock().unwrap().entry(key.name().to_owned()).or_default().clone())
    }

    fn register_counter(&self, _: &Key, _: &Metadata<'_>) -> Counter {
        Counter::noop()
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }

    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
}
