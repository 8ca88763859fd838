//! Nodes that are restarted, killed or frozen under the command.

use std::fs;
use std::io::Write;

use isolatch_guests::{MATH, SERVANT, SUBJECT};
use rustix::process::Signal;
use serde_json::{Value, json};

use super::{Running, Site, eventually};
use crate::support::cluster::{Broker, Trio};
use crate::support::command::{finish, start, with};

const NODES: [&str; 3] = ["east", "north", "west"];

/// Feeds a map rows for as long as three nodes are restarted in turn.
fn restarts_lose_no_row(site: &Site, more: &[&str]) {
    let history = format!("{}::/history:rw", site.path(""));
    let serve = |name| site.serve(name, &[&["--dir", &history], more].concat());
    let mut nodes = NODES.map(serve);
    let mut map = site.begin(&["map", SUBJECT, "record_run", "--jobs", "24"]);
    let (mut input, mut made, mut answered) = (map.process.0.stdin.take().unwrap(), 0, 0);
    let mut flow = |map: &mut Running| {
        while made < answered + 48 {
            writeln!(input, r#"["/history/runs", {made}, {}]"#, made % 7).unwrap();
            made += 1;
        }
        assert_eq!(map.line(), format!(r#"{{"ok":{answered}}}"#));
        answered += 1;
    };
    std::thread::scope(|scope| {
        (0..50).for_each(|_| flow(&mut map));
        let restarts = scope.spawn(|| {
            for (node, name) in nodes.iter_mut().zip(NODES) {
                node.signal(Signal::TERM);
                node.end().prints("");
                *node = serve(name);
            }
        });
        while !restarts.is_finished() {
            flow(&mut map);
        }
    });
    drop(input);
    assert_eq!(map.end().status, 0);
    let runs = fs::read_to_string(site.path("runs")).unwrap();
    let mut runs: Vec<u64> = runs.lines().map(|line| line.parse().unwrap()).collect();
    runs.sort_unstable();
    assert!(runs.into_iter().eq(0..made));
    assert_eq!(site.json(&["alerts"]), json!([]));
}

#[test]
fn restarting_each_node_fails_no_row_on_one_server() {
    restarts_lose_no_row(&Site::nats(), &[]);
}

#[test]
fn restarting_each_node_fails_no_row_on_three_servers() {
    let servers = Trio::start();
    restarts_lose_no_row(&Site::at(servers.url()), &["--replicas", "3"]);
}

#[test]
fn a_call_whose_node_is_lost_is_made_again_only_with_retry() {
    for (flags, status) in [(&[][..], 1), (&["--retry", "1"], 0)] {
        let site = Site::nats();
        let mut east = site.serve("east", &[]);
        let mut call = site.begin(&[&["call", SUBJECT, "nap", "nap", "1000"], flags].concat());
        east.logs("nap started");
        east.signal(Signal::KILL);
        let mut west = site.serve("west", &[]);
        site.run(&["forget", "east"]).prints("");
        assert_eq!(call.end().status, status);
        west.signal(Signal::TERM);
        assert_eq!(west.end().stderr.contains("nap started"), status == 0);
    }
}

#[test]
fn a_new_command_passes_over_nodes_that_were_just_killed_or_frozen() {
    // They stay listed for the ten minutes of this cluster's grace period.
    let site = Site::nats();
    let nodes = ["a", "b", "c", "d", "alive"].map(|name| site.serve(name, &[]));
    let signals = [Signal::KILL, Signal::KILL, Signal::KILL, Signal::STOP];
    nodes.iter().zip(signals).for_each(|(node, signal)| node.signal(signal));
    for _ in 0..7 {
        site.run(&["call", MATH, "add", "1", "2", "--deadline", "1m"]).prints("3\n");
    }
}

#[test]
fn a_deadline_bounds_connecting_finding_a_node_queueing_and_running() {
    let late = |site: &Site, arguments: &[&str]| {
        site.run(&[arguments, &["--deadline", "500ms"]].concat()).fails(1, "deadline of 500ms");
    };
    let (broker, add) = (Broker::start(), ["call", MATH, "add", "1", "2"]);
    let site = Site::at(broker.url());
    late(&site, &add);
    let mut patient = site.begin(&[&add[..], &["--deadline", "1m"]].concat());
    let mut node = site.serve("east", &["--jobs", "1", "--timeout", "10m"]);
    patient.end().prints("3\n");

    let nap = ["call", SUBJECT, "nap", "nap", "100000000"];
    let _holder = site.begin(&nap);
    node.logs("nap started");
    late(&site, &add);
    late(&site, &["spawn", SERVANT, "start_desk"]);
    let map = finish(start(site.command(&["map", MATH, "add", "--deadline", "3s"])), b"[1,2]\n");
    assert_eq!((map.status, &map.rows()[0]["error"]["kind"]), (1, &json!("timeout")), "{map:?}");
    late(&site, &[&nap[..], &["--connect", "", "--timeout", "10m"]].concat());

    node.signal(Signal::STOP);
    late(&site, &[&add[..], &["--on", "east"]].concat());
    broker.signal(Signal::STOP);
    late(&site, &add);
    late(&site, &["map", MATH, "add"]);
    late(&site, &["store", "list"]);
}

#[test]
fn each_command_prints_what_it_has_and_names_a_frozen_node() {
    let site = Site::nats();
    let [_east, west] = ["east", "west"].map(|name| site.serve(name, &[]));
    let [near, far] = ["east", "west"].map(|node| {
        let spawned =
            site.json(&["spawn", SERVANT, "start_desk", "--anchor", "/desks", "--on", node]);
        spawned["address"].as_str().unwrap().to_owned()
    });
    west.signal(Signal::STOP);
    let partial = |mut command: Running, shown: &str| {
        let run = command.end();
        assert!(run.status == 1 && run.stdout.contains(shown), "{run:?}");
        assert_eq!(run.stderr.matches("node `west` did not answer").count(), 1, "{run:?}");
        assert!(!run.stderr.contains("east") && !run.stdout.contains(&far), "{run:?}");
        run
    };
    let commands = [
        (&["ls"][..], &*near),
        (&["top"], &near),
        (&["stack", "/desks"], "is idle"),
        (&["logs", "/desks"], ""),
        (&["profile", "/desks", "--duration", "10ms"], "{"),
        (&["kill", &far], ""),
        (&["nodes"], "east"),
    ];
    let begun = commands.map(|(arguments, shown)| (site.begin(arguments), shown));
    begun.into_iter().for_each(|(command, shown)| drop(partial(command, shown)));
    let nodes = partial(site.begin(&["nodes", "--json"]), "").rows().remove(0);
    assert_eq!([0, 1].map(|at| nodes[at]["is_silent"].clone()), [false, true].map(Value::from));
    // These are whole, since the frozen node has no part in them.
    assert_eq!(site.column(&["ls", "/host/east", &near], "address"), [&*near]);
    partial(site.begin(&["kill", "/desks"]), &near);

    west.signal(Signal::CONT);
    assert_eq!(site.column(&["ls"], "address"), [far]);
}

#[test]
fn nodes_without_a_name_take_free_ones_and_replace_only_one_that_is_silent() {
    let site = Site::nats();
    let serve = || Running::new(with(&["serve", "--nats", &site.url, "--grace", "10m"]));
    let mut first = serve();
    assert_eq!(first.line(), "ready");
    let worker = site.spawn("start_desk", "/desk");
    let mut others = [serve(), serve()];
    for node in &mut others {
        assert_eq!(node.line(), "ready");
        let before = node.logs("another node is named `local`, so this one is `local-");
        assert!(!before.contains("this host"), "{before}");
    }
    assert_eq!(site.column(&["nodes"], "name"), ["local", "local-2", "local-3"]);
    site.run(&["spawn", SERVANT, "start_desk", "--on", "local-2"]);
    assert_eq!(site.column(&["ls"], "node"), ["local", "local-2"]);
    assert_eq!(site.column(&["ls", "/desk"], "address"), [worker]);
    assert_eq!(site.json(&["alerts"]), json!([]));

    drop(first);
    let mut next = serve();
    assert_eq!(next.line(), "ready");
    assert_eq!(site.column(&["nodes"], "name"), ["local", "local-2", "local-3"]);
    eventually(|| site.run(&["alerts"]), |it| it.contains("node `local`"));
}
