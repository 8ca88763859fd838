//! What a `metrics` recorder sees.

use std::collections::BTreeMap;

use isolatch::{ErrorKind, Handle};
use metrics::set_default_local_recorder;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

use crate::support::servant::{self, Servant, door, hire};
use crate::support::{at_rest, blocker, fails, load, started, subject_with, until};

struct Scraper(PrometheusRecorder);

impl Scraper {
    fn new() -> Self {
        Self(PrometheusBuilder::new().build_recorder())
    }

    fn series(&self) -> BTreeMap<String, f64> {
        let text = self.0.handle().render();
        let samples =
            text.lines().filter_map(|line| line.strip_prefix("isolatch_")?.rsplit_once(' '));
        samples.map(|(series, value)| (series.to_owned(), value.parse().unwrap())).collect()
    }

    /// The sum over a metric's series.
    fn get(&self, name: &str) -> f64 {
        let series = self.series().into_iter();
        series.filter(|(it, _)| it.split('{').next() == Some(name)).map(|(_, value)| value).sum()
    }

    fn count(&self, name: &str, guest: &str, outcome: &str) -> f64 {
        self.series()[&format!("{name}_total{{guest=\"{guest}\",outcome=\"{outcome}\"}}")]
    }

    async fn until_all_gauges_are_zero(&self) {
        let gauges = [
            "pool_size",
            "pool_running",
            "pool_queued",
            "pool_idle",
            "workers",
            "handles",
            "memory_bytes",
        ];
        until(|| gauges.iter().all(|gauge| self.get(gauge) == 0.0)).await;
    }
}

#[tokio::test]
async fn rewinds_are_counted_and_so_are_discards_by_their_reason() {
    let scraper = Scraper::new();
    let _recorder = set_default_local_recorder(&scraper.0);
    let (host, guest) = load(isolatch_guests::STATEFUL, |_| {}).await;
    let mut memory = Vec::new();
    for bytes in [0, 1 << 20, 0] {
        guest.call::<u64>("fill", (bytes,)).await.unwrap();
        at_rest(&host).await;
        memory.push(scraper.get("memory_bytes"));
    }
    assert_eq!(memory, [memory[0]; 3]);
    fails(guest.call::<()>("leave", ("panic",)).await, ErrorKind::Panic, &[]);
    at_rest(&host).await;
    assert_eq!([scraper.get("pool_rewinds_total"), scraper.get("pool_discards_total")], [3.0, 1.0]);
    assert_eq!(scraper.series()[r#"pool_discards_total{guest="stateful",reason="trap"}"#], 1.0);
    assert_eq!(scraper.get("memory_bytes"), 0.0);
}

#[tokio::test]
async fn the_pools_gauges_follow_its_calls_and_come_back_to_zero() {
    let scraper = Scraper::new();
    let _recorder = set_default_local_recorder(&scraper.0);
    let (host, guest) = subject_with(|config| {
        (config.pool.size, config.pool.queue, config.pool.reuse) = (Some(1), Some(2), 10);
    })
    .await;
    let add = || guest.call::<i64>("add", (1, 2));
    let (running, queued, dropped) = (blocker(&guest), started(add()), started(add()));
    let pool = || ["pool_size", "pool_running", "pool_queued"].map(|gauge| scraper.get(gauge));
    assert_eq!(pool(), [1.0, 1.0, 2.0]);
    fails(add().await, ErrorKind::Overloaded, &[]);
    drop(dropped);
    until(|| pool() == [1.0, 1.0, 1.0]).await;
    drop(running);
    queued.await.unwrap();

    assert_eq!(at_rest(&host).await.idle as f64, scraper.get("pool_idle"));
    assert_eq!(pool(), [1.0, 0.0, 0.0]);
    assert!(scraper.get("pool_idle") > 0.0 && scraper.get("memory_bytes") >= 65_536.0);
    assert_eq!(scraper.get("pool_queueing_seconds_count"), 2.0);
    assert!(scraper.get("pool_running_seconds_count") >= 1.0);
    let calls =
        ["ok", "cancelled", "overloaded"].map(|it| scraper.count("function_calls", "subject", it));
    assert_eq!(calls, [1.0, 2.0, 1.0]);
    drop((host, guest));
    scraper.until_all_gauges_are_zero().await;
}

#[tokio::test]
async fn workers_are_counted_with_their_calls_handles_and_memory() {
    let scraper = Scraper::new();
    let _recorder = set_default_local_recorder(&scraper.0);
    let (host, guest) = servant::load_with(|_| {}).await;
    let ((worker, servant), (_, survivor)) = (hire(&guest).await, hire(&guest).await);
    let (before, (handle, _knocks)) = (scraper.get("handles"), door());
    servant.keep(handle.clone(), 10 << 20).await.unwrap();
    assert_eq!((scraper.get("workers"), scraper.get("handles")), (2.0, before + 1.0));
    assert!(scraper.get("memory_bytes") > f64::from(10 << 20));

    servant.refuse().await.unwrap_err();
    drop(started(Handle::from(servant.clone()).call::<()>("watch", ("/quiet", u32::MAX))));
    worker.kill().await.unwrap();
    worker.wait().await.unwrap();
    servant.nothing().await.unwrap_err();
    let calls = ["ok", "app", "cancelled", "unreachable"]
        .map(|it| scraper.count("method_calls", "servant", it));
    assert_eq!(calls, [1.0; 4]);
    assert_eq!(
        (scraper.get("workers"), scraper.count("worker_exits", "servant", "killed")),
        (1.0, 1.0)
    );
    assert!(scraper.get("memory_bytes") < f64::from(10 << 20));

    survivor.keep(handle, 0).await.unwrap();
    drop((host, guest));
    scraper.until_all_gauges_are_zero().await;
}

#[tokio::test]
async fn a_guest_cannot_add_a_series() {
    let scraper = Scraper::new();
    let _recorder = set_default_local_recorder(&scraper.0);
    let (host, guest) = load(isolatch_guests::RAW, |_| {}).await;
    let before: Vec<_> = scraper.series().into_keys().collect();
    guest.call::<()>("vast_error", ()).await.unwrap_err();
    let objects: Vec<Handle> = guest.call("offers", (1, 2)).await.unwrap();
    for name in ["made", "up", "names"] {
        guest.call::<()>(name, ()).await.unwrap_err();
        objects[0].call::<u64>(name, ()).await.unwrap();
    }
    at_rest(&host).await;
    assert_eq!(scraper.series().into_keys().collect::<Vec<_>>(), before);
    let calls = ["app", "not-found"].map(|it| scraper.count("function_calls", "raw", it));
    assert_eq!((calls, scraper.count("method_calls", "raw", "ok")), ([1.0, 3.0], 3.0));
}
