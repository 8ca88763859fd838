//! The broker's servers and buckets: outages, replicas, settings, and what is left behind.

use isolatch_guests::MATH;
use rustix::process::Signal;
use serde_json::{Value, json};

use super::{Running, Site, eventually};
use crate::support::cluster::{Broker, Trio, ask};
use crate::support::command::with;

const BUCKETS: [&str; 4] = ["leases", "nodes", "store", "alerts"];

fn info(site: &Site, bucket: &str) -> Value {
    ask(&site.url, &format!("$JS.API.STREAM.INFO.KV_isolatch_default_{bucket}"), "")
}

fn replicas(site: &Site) -> [Value; 4] {
    BUCKETS.map(|bucket| info(site, bucket)["config"]["num_replicas"].take())
}

fn leader(site: &Site, bucket: &str) -> usize {
    info(site, bucket)["cluster"]["leader"].as_str().unwrap().parse().unwrap()
}

fn serve(site: &Site, name: &str, more: &[&str]) -> Running {
    Running::node(with(&[&["serve", "--name", name, "--nats", &site.url], more].concat()))
}

#[test]
fn buckets_are_raised_in_place_and_the_toolkit_works_without_their_first_server() {
    let mut servers = Trio::start();
    let site = Site::at(servers.url());
    let mut east = site.serve("east", &[]);
    east.logs("one replica");
    site.run(&["store", "put", "kept", "value"]).prints("");
    let (worker, first) = (site.spawn("start_desk", "/desk"), leader(&site, "store"));
    assert_eq!(replicas(&site), [1; 4]);
    let _west = site.serve("west", &["--replicas", "3"]);
    assert_eq!(replicas(&site), [3; 4]);

    let mut watch = site.begin(&["store", "watch"]);
    assert_eq!(watch.line(), "put kept");
    servers.0[first].kill();
    for _ in 0..3 {
        site.run(&["store", "get", "kept"]).prints("value");
        assert_eq!(site.column(&["nodes"], "name"), ["east", "west"]);
        assert_eq!(site.column(&["ls"], "address"), [&*worker]);
        assert_eq!(site.json(&["alerts"]), json!([]));
        site.run(&["store", "list"]).prints("NAME\nkept\n");
        site.run(&["call", MATH, "add", "1", "2"]).prints("3\n");
    }
    site.run(&["store", "put", "new", "value"]).prints("");
    assert_eq!(watch.line(), "put new");
    let _north = site.serve("north", &["--replicas", "3"]);
}

#[test]
fn a_bucket_that_a_client_makes_has_the_clusters_replicas() {
    let servers = Trio::start();
    let site = Site::at(servers.url().replace(',', ", "));
    let _node = site.serve("east", &["--replicas", "3"]);
    ask(&site.url, "$JS.API.STREAM.DELETE.KV_isolatch_default_store", "");
    site.run(&["store", "put", "name", "value"]).prints("");
    assert_eq!(replicas(&site), [3; 4]);
}

/// The nodes' leases would last for ten minutes more, were they still there.
fn nodes_recover_from_a_wipe(site: &Site, wipe: impl FnOnce(), replicas: u64) {
    let count = replicas.to_string();
    let mut nodes = ["east", "west"].map(|name| site.serve(name, &["--replicas", &count]));
    site.run(&["store", "put", "old", "value"]).prints("");
    let mut watch = site.begin(&["store", "watch"]);
    assert_eq!(watch.line(), "put old");
    let signal = |signal| nodes.iter().chain([&watch]).for_each(|it| it.signal(signal));
    signal(Signal::STOP);
    wipe();
    signal(Signal::CONT);
    for node in &mut nodes {
        node.logs("the store was lost");
        node.logs("has joined the cluster");
    }
    assert_eq!(site.column(&["nodes"], "name"), ["east", "west"]);
    let alerts = eventually(|| site.run(&["alerts", "--json"]), |it| it != "[]\n").rows().remove(0);
    let [alert] = &alerts.as_array().unwrap()[..] else { panic!("{alerts}") };
    assert_eq!((&alert["source"], &alert["count"]), (&json!("the store"), &json!(1)));
    assert_eq!(site.json(&["settings"]), json!({"grace_seconds": 600.0, "replicas": replicas}));
    assert_eq!(watch.line(), "delete old");
    site.run(&["store", "put", "new", "value"]).prints("");
    assert_eq!(watch.line(), "put new");
    site.run(&["call", MATH, "add", "1", "2"]).prints("3\n");
}

fn make_buckets_with_other_settings(site: &Site) {
    assert_eq!(site.json(&["nodes"]), json!([]));
}

#[test]
fn nodes_recover_from_a_wipe_of_one_server() {
    for is_client_first in [false, true] {
        let mut broker = Broker::start();
        let site = Site::at(broker.url());
        let wipe = || {
            broker.wipe();
            broker.restart();
            if is_client_first {
                make_buckets_with_other_settings(&site);
            }
        };
        nodes_recover_from_a_wipe(&site, wipe, 1);
    }
}

#[test]
fn nodes_recover_from_a_wipe_of_three_servers() {
    let mut servers = Trio::start();
    let site = Site::at(servers.url());
    let wipe = || {
        servers.0.iter_mut().for_each(Broker::wipe);
        servers.0.iter_mut().for_each(Broker::restart);
        make_buckets_with_other_settings(&site);
    };
    nodes_recover_from_a_wipe(&site, wipe, 3);
}

#[test]
fn after_a_wipe_two_servers_will_do_until_the_third_is_back() {
    let mut servers = Trio::start();
    let site = Site::at(servers.url());
    let mut node = site.serve("east", &["--replicas", "3"]);
    node.logs("has joined the cluster");
    servers.0.iter_mut().for_each(Broker::wipe);
    servers.0[..2].iter_mut().for_each(Broker::restart);
    node.logs("do not all have 3 replicas yet");
    node.logs("has joined the cluster");
    site.run(&["store", "put", "kept", "value"]).prints("");
    servers.0[2].restart();
    eventually(|| site.run(&["settings"]), |it| it.ends_with(" 3\n"));
    assert_eq!(replicas(&site), [3; 4]);
    site.run(&["store", "get", "kept"]).prints("value");
}

#[test]
fn an_alert_outlasts_an_outage_after_which_the_store_is_not_taken_for_lost() {
    let mut broker = Broker::start();
    let site = Site::at(broker.url());
    let mut node = serve(&site, "east", &["--grace", "3s", "--timeout", "1s"]);
    site.spawn("start_stuck", "/stuck");
    broker.kill();
    node.logs("out of the cluster");
    broker.restart();
    node.logs("has joined the cluster");
    eventually(|| site.run(&["alerts"]), |it| it.contains("timeout"));
    assert_eq!(site.column(&["alerts"], "source"), ["a worker of guest `servant` on node `east`"]);
}

#[test]
fn a_short_grace_period_is_warned_of_on_three_servers_and_both_settings_can_be_changed() {
    let servers = Trio::start();
    let site = Site::at(servers.url());
    let mut node = serve(&site, "east", &["--grace", "3s", "--replicas", "3"]);
    node.logs("grace period of 3s is too short");
    let shown = site.run(&["settings"]);
    shown.prints("GRACE  REPLICAS\n3s     3\n");
    assert!(shown.stderr.contains("4 to 11 s"), "{shown:?}");
    assert_eq!(site.json(&["settings", "--grace", "1m"])["grace_seconds"], 60.0);
    site.run(&["settings", "--replicas", "1"]).prints("GRACE  REPLICAS\n60s    1\n");
    assert_eq!(replicas(&site), [1; 4]);
    site.run(&["settings", "--replicas", "5"]).fails(2, "no suitable peers");
    serve(&site, "west", &["--grace", "20s"]).logs("keeps its grace period of 1m");
}

#[test]
fn a_shorter_grace_period_ends_no_living_node_and_then_holds() {
    let site = Site::nats();
    let mut east = site.serve("east", &[]);
    let (worker, west) = (site.spawn("start_desk", "/desk"), site.serve("west", &[]));
    site.run(&["settings", "--grace", "2h"]).fails(2, "1s to 1h");
    site.run(&["settings", "--replicas", "3", "--grace", "1m"]).fails(2, "one server");
    west.signal(Signal::STOP);
    // The leases grow older meanwhile than they will be allowed to.
    site.run(&["settings", "--grace", "2s"]).fails(1, "node `west` did not answer");
    assert_eq!(site.json(&["settings"])["grace_seconds"], 600.0);
    west.signal(Signal::CONT);
    assert_eq!(site.json(&["settings", "--grace", "2s"])["grace_seconds"], 2.0);
    assert_eq!(site.column(&["nodes"], "name"), ["east", "west"]);

    drop(west);
    east.logs("a node was lost");
    assert_eq!(site.column(&["ls"], "address"), [worker]);
}

#[test]
fn no_command_leaves_a_consumer_even_if_it_is_killed() {
    let site = Site::nats();
    let _node = site.serve("east", &[]);
    site.run(&["store", "put", "name", "value"]).prints("");
    for command in [&["nodes"][..], &["ls"], &["alerts"], &["store", "list"]] {
        site.json(command);
    }
    assert_eq!(site.begin(&["store", "watch"]).line(), "put name");
    assert_eq!(ask(&site.url, "$JS.API.INFO", "")["consumers"], 0);
}

#[test]
fn a_watch_sees_a_change_that_nobody_announces() {
    let site = Site::nats();
    site.run(&["store", "put", "a", "value"]).prints("");
    let mut watch = site.begin(&["store", "watch"]);
    assert_eq!(watch.line(), "put a");
    ask(&site.url, "$KV.isolatch_default_store.b", "value");
    assert_eq!(watch.line(), "put b");
}
