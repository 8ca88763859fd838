//! The profiler's page, in headless Chromium.

use std::fs;
use std::io::ErrorKind::NotFound;
use std::process::Command;

use isolatch::unstable::events::{Audience, Relay};
use isolatch::{Circuit, Error, ErrorKind, Profiler};
use isolatch_guests::MATH;
use serde_json::json;
use tempfile::TempDir;

use crate::support::load;

/// Those that `scripts/setup` looks for.
const BROWSERS: [&str; 3] = ["chromium", "chromium-browser", "google-chrome"];
const FLAGS: &str = "--headless --no-sandbox --disable-gpu --disable-quic --no-first-run \
    --disable-background-networking --disable-component-update --disable-sync --dump-dom";

/// What the page shows once its script has run, without the script and its data.
fn shown(profiler: &Profiler) -> String {
    let folder = TempDir::new().unwrap();
    let page = folder.path().join("profile.html");
    fs::write(&page, profiler.html()).unwrap();
    let open = |browser| {
        let mut command = Command::new(browser);
        command.args(FLAGS.split(' '));
        command.arg(format!("--user-data-dir={}", folder.path().join("data").display()));
        Some(command.arg(&page).output())
            .filter(|run| !run.as_ref().is_err_and(|why| why.kind() == NotFound))
    };
    let output = BROWSERS
        .into_iter()
        .find_map(open)
        .expect("no Chromium: run `scripts/setup --tests`")
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let dom = String::from_utf8(output.stdout).unwrap();
    assert_eq!(dom.matches("<script").count(), 2);
    let shown = &dom[dom.find("<body").unwrap()..dom.find("<script").unwrap()];
    assert!(shown.contains("data-drawn="), "the script did not finish: {shown}");
    shown.to_owned()
}

#[tokio::test]
async fn names_and_messages_stay_text() {
    const NAME: &str = "</script><!--<script><img src=x onerror=alert(1)>/*PROFILE*/\u{202e}";
    let mut circuit = Circuit::<()>::builder(NAME);
    let result = circuit.result();
    circuit.gate(NAME, (), result, |_, ()| Err(Error::new(ErrorKind::App, "<b>bold</b>").into()));
    let profiler = Profiler::start();
    profiler.measure(circuit.build().unwrap()).await.unwrap_err();
    let (_host, math) = load(MATH, |_| {}).await;
    profiler.measure(math.call::<()>(NAME, ())).await.unwrap_err();

    let shown = shown(&profiler);
    assert!(shown.contains("&lt;img src=x onerror=alert(1)&gt;/*PROFILE*/\\u{202e}"), "{shown}");
    assert!(shown.contains("&lt;b&gt;bold&lt;/b&gt;"), "{shown}");
    assert!(!shown.contains("<img") && !shown.contains("<b>") && !shown.contains('\u{202e}'));
}

#[tokio::test]
async fn ten_thousand_calls_are_all_drawn_on_a_small_page() {
    let (_host, math) = load(MATH, |config| {
        (config.pool.queue, config.pool.queue_timeout, config.pool.reuse) = (None, None, 10_000);
    })
    .await;
    let mut circuit = Circuit::builder("many");
    let result = circuit.result();
    let sums = circuit.fan_out::<i64, _, _, _>("sum", 0..10_000, move |n| math.call("add", (n, 1)));
    circuit.gate("gather", sums, result, move |gate, _| {
        gate.load(result, ());
        Ok(())
    });
    let profiler = Profiler::start();
    profiler.measure(circuit.build().unwrap()).await.unwrap();

    let shown = shown(&profiler);
    assert!(shown.contains("data-drawn=\"20004\"") && shown.contains("10,000 calls"), "{shown}");
    assert!(shown.contains("sum[]") && shown.matches('<').count() < 1_000);
}

#[tokio::test]
async fn events_that_do_not_pair_up_and_a_diagram_that_is_no_graph_still_show() {
    let at = json!({"secs": 0, "nanos": 0});
    let event = |kind| json!({"event": {"scope": 1, "at": at, "kind": kind}});
    let nodes: Vec<_> = (0..1_000).map(|n| json!(["gate", format!("g{n}")])).collect();
    let diagram = json!({"name": "", "nodes": nodes, "edges": [[0, 0], [1, 2], [2, 1], [3, 999]]});
    let records = [
        at.clone(),
        json!({"began": {"scope": 1, "at": at, "parent": 0, "kind": "circuit", "name": "odd"}}),
        json!({"diagram": {"scope": 1, "diagram": diagram}}),
        event(json!({"gate-completed": {"gate": "g0"}})),
        event(json!({"gate-started": {"gate": "g1"}})),
        event(json!({"gate-started": {"gate": "g1"}})),
        event(json!({"latch-completed": {"latch": "never loaded", "value": ""}})),
    ];
    let mut batch = Vec::new();
    records.iter().for_each(|record| ciborium::into_writer(record, &mut batch).unwrap());
    // No guest that uses the SDK sends these, so they go straight to where its batches arrive.
    let send = async {
        Relay::new(Audience::current().unwrap(), "rogue".into(), false, 1_000).accept(&batch);
    };
    let profiler = Profiler::start();
    profiler.measure(send).await;

    let cancelled: Vec<_> = profiler.statistics().rows.iter().map(|row| row.cancelled).collect();
    assert_eq!(cancelled, [1, 2]);
    let shown = shown(&profiler);
    assert!(shown.contains("2 events were missed") && shown.contains("graph is left out"));
}

#[test]
fn an_empty_profile_says_so() {
    assert!(shown(&Profiler::start()).contains("Nothing was measured"));
}
