//! `tracing` spans, on both sides of the wall.

use std::sync::{Arc, Mutex};

use isolatch::{Circuit, Guest, Handle, Host, Result, Runner, Step, circuit};
use isolatch_cluster::{Cluster, Nats};
use isolatch_scenarios::actors::Witness;
use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{SdkTracerProvider, SpanData, SpanExporter};
use tracing::{Instrument, Level};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;

use crate::support::cluster::Broker;
use crate::support::{Log, config, in_its_own_process, load, until};

#[circuit]
fn outer(guest: Guest) -> Circuit<u32> {
    |#[out] result| result << guest.call("quadruple", (1,));
}

async fn watched() -> Guest {
    load(isolatch_guests::WATCHED, |_| {}).await.1
}

/// The spans around the line that has `words`, each as its kind and name.
#[track_caller]
fn spans_around(log: &Log, words: &str) -> Vec<String> {
    let text = log.text();
    let line = text.lines().find(|line| line.contains(words)).unwrap_or_else(|| panic!("{text}"));
    let (spans, _) =
        line.trim_start().split_once(' ').unwrap().1.split_once(": isolatch::guest").unwrap();
    let short = |span: &str| span.split([' ', '}']).next().unwrap().replace("{name=", " ");
    spans.split("}:").map(short).collect()
}

#[tokio::test]
async fn a_guests_log_is_inside_the_spans_of_all_that_led_to_it() {
    let (guest, log) = (watched().await, Log::capture());
    let step = Step::define("top").build(move || outer(guest.clone()));
    let request = tracing::info_span!("request", name = 1);
    Runner::new().run(&step).instrument(request).await.unwrap();

    let expected = [
        "request 1",
        "step top",
        "circuit outer",
        "call watched.quadruple",
        "circuit twice",
        "call watched.double",
    ];
    assert_eq!(spans_around(&log, "doubling n=1"), expected);
    assert_eq!(spans_around(&log, "halfway"), expected[..5]);
    assert!(log.text().lines().any(|line| line.contains("WARN") && line.contains("halfway")));
}

#[tokio::test]
async fn a_workers_log_is_inside_the_span_of_the_call_that_it_serves() {
    let (guest, of_spawner) = (watched().await, Log::capture());
    let (_, desk) = guest.spawn::<Handle>("start", ()).await.unwrap();
    let of_caller = Log::capture();
    desk.call::<u32>("quadruple", (1,)).await.unwrap();
    assert_eq!(spans_around(&of_caller, "halfway"), ["call watched.quadruple", "circuit twice"]);
    assert!(!of_spawner.text().contains("halfway"));
}

#[derive(Clone, Debug, Default)]
struct Exported(Arc<Mutex<Vec<SpanData>>>);

impl Exported {
    /// Sets the subscriber of the whole process.
    fn globally(wanted: Targets) -> Self {
        let exported = Self::default();
        let provider = SdkTracerProvider::builder().with_simple_exporter(exported.clone()).build();
        let layer = tracing_opentelemetry::layer().with_tracer(provider.tracer("test"));
        let subscriber = tracing_subscriber::registry().with(wanted).with(layer);
        tracing::subscriber::set_global_default(subscriber).unwrap();
        exported
    }
}

impl SpanExporter for Exported {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        self.0.lock().unwrap().extend(batch);
        Ok(())
    }
}

#[tokio::test]
async fn spans_reach_opentelemetry_with_their_parents_and_outcomes() {
    if !in_its_own_process("true") {
        return;
    }
    let exported = Exported::globally(Targets::new().with_target("isolatch", Level::DEBUG));
    let guest = watched().await;
    outer(guest.clone()).await.unwrap();
    guest.call::<()>("crash", ()).await.unwrap_err();
    drop(guest.spawn::<Handle>("start", ()).await.unwrap());
    until(|| exported.0.lock().unwrap().len() == 8).await;

    let spans = exported.0.lock().unwrap();
    let field = |span: &SpanData, key: &str| {
        span.attributes.iter().find(|it| it.key.as_str() == key).map(|it| it.value.to_string())
    };
    let find =
        |name: &str| spans.iter().find(|it| field(it, "name").as_deref() == Some(name)).unwrap();
    let line = ["outer", "watched.quadruple", "twice", "watched.double"].map(find);
    for pair in line.windows(2) {
        assert_eq!(pair[1].parent_span_id, pair[0].span_context.span_id());
        assert_eq!(field(pair[1], "outcome").unwrap(), "ok");
    }
    assert!(field(find("twice"), "isolate").unwrap().starts_with("watched, isolate "));
    assert!(find("watched.double").events.iter().any(|event| event.name == "doubling n=1"));
    assert_eq!(field(find("watched.crash"), "outcome").unwrap(), "panic");
    let worker = spans.iter().find(|span| span.name == "worker").unwrap();
    assert_eq!(
        worker.links[0].span_context.span_id(),
        find("watched.start").span_context.span_id()
    );
}

#[tokio::test]
async fn a_callees_own_spans_join_its_callers_trace() {
    if !in_its_own_process("true") {
        return;
    }
    let exported = Exported::globally(Targets::new().with_default(Level::INFO));

    struct Desk;
    impl Witness for Desk {
        async fn note(&self, _: String) -> Result<()> {
            tracing::info_span!("own").in_scope(|| Ok(()))
        }

        async fn pause(&self, what: String) -> Result<()> {
            tokio::task::yield_now().await;
            self.note(what).await
        }
    }
    let (broker, [near, far]) = (Broker::start(), [(); 2].map(|()| Host::new(config()).unwrap()));
    let connect = async || Nats::new(broker.url()).connect().await.unwrap();
    let node = Cluster::join(&far, connect().await).await.unwrap();
    let _client = Cluster::connect(&near, connect().await).await.unwrap();
    far.node().listen("desk", Handle::<dyn Witness>::new(Desk)).await.unwrap();
    let desk = near.node().dial::<dyn Witness>(node.nodes()[0].address, "desk").await.unwrap();
    desk.pause(String::new()).instrument(tracing::info_span!("request")).await.unwrap();
    until(|| exported.0.lock().unwrap().len() == 3).await;

    let spans = exported.0.lock().unwrap();
    let line =
        ["request", "remote", "own"].map(|name| spans.iter().find(|it| it.name == name).unwrap());
    for pair in line.windows(2) {
        assert_eq!(pair[1].parent_span_id, pair[0].span_context.span_id());
        assert_eq!(pair[1].span_context.trace_id(), pair[0].span_context.trace_id());
    }
    assert!(line[1].parent_span_is_remote);
}
