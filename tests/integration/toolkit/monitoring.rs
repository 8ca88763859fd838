//! What a node says of itself: its log, its health and its metrics.

use std::io::{self, BufRead, BufReader, Lines, Write};
use std::net::TcpStream;
use std::process::ChildStderr;

use isolatch_guests::{MATH, SUBJECT, WATCHED};
use rustix::process::Signal;
use serde_json::Value;

use super::{Running, Site};
use crate::support::cluster::Broker;
use crate::support::command::{finish, run, start, with};

/// A node that logs JSON and serves metrics.
struct Observed {
    node: Running,
    lines: Lines<BufReader<ChildStderr>>,
    log: Vec<Value>,
    address: String,
}

impl Observed {
    fn start(site: &Site, grace: &str) -> Self {
        let mut serve = with(&["serve", "--name", "east", "--nats", &site.url, "--grace", grace]);
        serve.args(["--log-format", "json", "--metrics", "127.0.0.1:0", "--timeout", "10m"]);
        let mut node = Running::node(serve);
        let lines = BufReader::new(node.process.0.stderr.take().unwrap()).lines();
        let mut this = Self { node, lines, log: Vec::new(), address: String::new() };
        let said = this.logs("metrics are at")["message"].to_string();
        this.address = said.split('/').nth(2).unwrap().to_owned();
        this
    }

    fn logs(&mut self, words: &str) -> Value {
        loop {
            let line = self.lines.next().unwrap_or_else(|| panic!("{:#?}", self.log)).unwrap();
            let line: Value = serde_json::from_str(&line).expect(&line);
            assert!(
                line["timestamp"].as_str().unwrap().ends_with('Z') && line["level"].is_string()
            );
            self.log.push(line.clone());
            if line["message"].as_str().unwrap().contains(words) {
                return line;
            }
        }
    }

    /// The status and the body.
    fn get(&self, path: &str) -> (u16, String) {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        let page = io::read_to_string(stream).unwrap();
        (page[9..12].parse().unwrap(), page.split_once("\r\n\r\n").unwrap().1.to_owned())
    }

    fn metric(&self, name: &str) -> f64 {
        let (page, name) = (self.get("/metrics").1, format!("isolatch_cluster_{name} "));
        page.lines().find_map(|line| line.strip_prefix(&name)).expect(&page).parse().unwrap()
    }

    /// The messages so far, each with the node that it is about.
    fn story(&self) -> Vec<String> {
        let lines = self.log.iter().filter(|it| it["target"].to_string().contains("cluster"));
        let text = |value: &Value| value.as_str().unwrap_or("-").to_owned();
        lines.map(|it| format!("{}: {}", text(&it["node"]), text(&it["message"]))).collect()
    }
}

#[test]
fn each_change_of_a_peer_is_logged_once() {
    let site = Site::nats();
    let mut east = Observed::start(&site, "10s");
    let [mut north, west] = ["north", "west"].map(|name| site.serve(name, &[]));
    site.run(&["call", MATH, "add", "1", "2", "--on", "east"]).prints("3\n");
    west.signal(Signal::STOP);
    // Only one of the two looks at its lease.
    east.logs("gone silent");
    north.logs("gone silent");
    west.signal(Signal::CONT);
    east.logs("answers again");
    north.signal(Signal::TERM);
    east.logs("has left");
    west.signal(Signal::KILL);
    site.run(&["forget", "west"]).prints("");
    east.logs("was lost");
    assert_eq!(east.metric("peers_lost_total"), 1.0);
    east.node.signal(Signal::TERM);
    east.logs("this host is draining");
    let expected = [
        "east: this host has joined the cluster",
        "north: a node has joined",
        "west: a node has joined",
        "west: a node has gone silent",
        "west: a node answers again",
        "north: a node is draining",
        "north: a node has left",
        "west: a node was lost",
        "-: this host is draining",
    ];
    assert_eq!(east.story(), expected);
    assert_eq!(east.lines.count(), 0);
}

#[test]
fn the_link_shows_in_the_log_the_readiness_and_the_metrics() {
    let mut broker = Broker::start();
    let site = Site::at(broker.url());
    let (mut east, _west) = (Observed::start(&site, "10m"), site.serve("west", &[]));
    site.run(&["call", MATH, "add", "1", "2", "--on", "east"]).prints("3\n");
    assert_eq!(east.metric(r#"calls_total{direction="received"}"#), 1.0);
    assert!(east.metric(r#"calls_total{direction="sent"}"#) > 0.0);
    let code = std::fs::metadata(MATH).unwrap().len() as f64;
    assert!(east.metric(r#"bytes_total{direction="received"}"#) > code);
    assert!((1.0..code).contains(&east.metric(r#"bytes_total{direction="sent"}"#)));
    while east.metric(r#"peers{state="serving"}"#) != 1.0 {}
    let state = |east: &Observed| {
        (east.get("/healthz").0, east.get("/readyz").0, east.metric("broker_connected"))
    };
    assert_eq!((state(&east), east.metric("joined")), ((200, 200, 1.0), 1.0));

    broker.kill();
    east.logs("cannot connect again yet");
    assert_eq!(state(&east), (200, 503, 0.0));
    assert!(east.get("/readyz").1.contains("cut off"));
    broker.restart();
    east.logs("is back");
    let _call = site.begin(&["call", SUBJECT, "nap", "nap", "100000000", "--on", "east"]);
    east.logs("nap started");
    assert_eq!((state(&east), east.metric("broker_disconnects_total")), ((200, 200, 1.0), 1.0));
    let story = east.story().join("\n");
    assert!(story.matches("link").count() == 2 && !story.contains("silent"), "{story}");

    east.node.signal(Signal::TERM);
    east.logs("draining");
    assert_eq!(
        (state(&east), &*east.get("/readyz").1),
        ((200, 503, 1.0), "this host is draining\n")
    );
}

#[test]
fn lines_have_a_time_and_a_level_that_can_be_chosen() {
    let site = Site::socket();
    for (level, has_info, has_debug) in
        [("warn", false, false), ("info", true, false), ("DEBUG", true, true)]
    {
        let mut node = site.serve("east", &["--log-level", level]);
        site.run(&["call", MATH, "add", "1", "2"]).prints("3\n");
        node.signal(Signal::TERM);
        let log = node.end().stderr;
        assert_eq!(
            (log.contains("Z  INFO "), log.contains("Z DEBUG ")),
            (has_info, has_debug),
            "{log}"
        );
    }
    run(&["serve", "--log-level", "loud"]).fails(2, "possible values");
    let refused = run(&["serve", "--log-format", "json"]);
    let line: Value = serde_json::from_str(&refused.stderr).unwrap();
    assert_eq!((refused.status, line["level"].as_str()), (2, Some("ERROR")));
}

#[test]
fn a_nodes_log_names_the_trace_that_the_command_was_run_in() {
    const PARENT: &str = "00-0123456789abcdef0123456789abcdef-0123456789abcdef-01";
    let site = Site::nats();
    let mut east = Observed::start(&site, "10m");
    let mut call = site.command(&["call", WATCHED, "quadruple", "1"]);
    call.env("TRACEPARENT", PARENT);
    finish(start(call), b"").prints("4\n");
    let line = east.logs("halfway");
    assert_eq!(line["spans"][0]["traceparent"], PARENT, "{line}");
}
