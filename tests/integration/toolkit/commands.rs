//! Each command, as an operator uses it.

use std::fs::{self, File};
use std::io::Read;

use isolatch::node::Acid;
use isolatch::{Handle, Host, Worker};
use isolatch_cluster::{Cluster, UnixSocket};
use isolatch_guests::{ACTOR, MATH, SERVANT, SUBJECT};
use rustix::process::Signal;
use rustix::pty::{self, OpenptFlags};
use serde_json::{Value, json};

use super::{Site, eventually, over_both};
use crate::support::cluster::Process;
use crate::support::command::{finish, run, start};
use crate::support::servant::Servant;
use crate::support::{config, servant};

over_both!(
    calls_run_on_the_node_under_its_limits,
    workers_are_chosen_by_address_directory_or_subtree,
    a_stuck_worker_is_measured_profiled_and_followed_to_its_end,
    the_store_is_written_read_and_watched,
    a_failed_worker_is_an_alert_until_it_is_resolved,
);

fn calls_run_on_the_node_under_its_limits(site: &Site) {
    let mut node = site.serve("east", &["--memory", "16MiB"]);
    site.run(&["call", MATH, "add", "1", "2", "--on", "east"]).prints("3\n");
    site.run(&["call", MATH, "add", "1", "2", "--on", "west"]).fails(1, "no node `west`");
    site.run(&["call", SUBJECT, "hoard", "--memory", "1GiB"]).fails(1, "of 16MiB");
    site.run(&["call", SUBJECT, "hoard", "--memory", "8MiB"]).fails(1, "of 8MiB");
    site.run(&["call", SUBJECT, "spin", "it", "--timeout", "30ms"]).fails(1, "timeout");
    node.logs("it started");
    site.run(&["call", MATH, "add", "--reuse", "2"]).fails(2, "give it to `serve`");
    let map = finish(start(site.command(&["map", MATH, "add"])), b"[1,2]\n[3,4]\n");
    map.prints("{\"ok\":3}\n{\"ok\":7}\n");
    assert_eq!(site.json(&["spawn", ACTOR, "actor"])["result"], "<handle>");
}

fn workers_are_chosen_by_address_directory_or_subtree(site: &Site) {
    let _node = site.serve("east", &[]);
    let all = ["/a", "/a/b", "/ab"].map(|anchor| site.spawn("start_desk", anchor));
    let ls = |choices: &[&str]| site.column(&[&["ls"], choices].concat(), "address");
    assert_eq!(ls(&[]), all);
    assert_eq!(ls(&["/host/east"]), all);
    assert_eq!(ls(&["/a"]), all[..1]);
    assert_eq!(ls(&["/a/...", &all[0]]), all[..2]);
    let row = json!({"address": all[2], "node": "east", "guest": "servant", "anchors": ["/ab"]});
    assert_eq!(site.json(&["ls", &all[2]]), json!([row]));
    site.run(&["ls", "a"]).fails(2, "/web/...");
    site.run(&["profile", "/a/..."]).fails(2, "one worker");

    site.run(&["kill", "/a/..."]).prints(&format!("{}\n{}\n", all[0], all[1]));
    site.run(&["kill", "/a/..."]).fails(1, "no worker is there");
    site.run(&["kill", &all[0]]).fails(1, "it was killed");
    assert_eq!(ls(&[]), all[2..]);
}

fn a_stuck_worker_is_measured_profiled_and_followed_to_its_end(site: &Site) {
    let _node = site.serve("east", &["--timeout", "10m"]);
    let worker = site.spawn("start_stuck", "/stuck");
    let mut logs = site.begin(&["logs", "--follow", "/stuck"]);
    assert_eq!(logs.line(), "this will not take long");
    eventually(|| site.run(&["stack", &worker, "--json"]), |it| it.contains("spin_for_ever"));
    assert!(site.json(&["top"])[0]["cpu_seconds"].as_f64().unwrap() > 0.0);
    assert_eq!(site.run(&["top"]).stdout.lines().count(), 2);
    let profile = || site.run(&["profile", "/stuck", "--duration", "50ms"]);
    assert!(eventually(profile, |it| it.contains("spin_for_ever")).rows()[0].is_object());

    assert_eq!(site.json(&["kill", &worker]), json!([worker]));
    let end = logs.end();
    end.prints("");
    assert_eq!(end.stderr, format!("{worker} has ended: it was killed\n"));
    site.run(&["logs", &worker]).prints("this will not take long\n");
    site.run(&["stack", &worker]).fails(1, "killed");
}

fn the_store_is_written_read_and_watched(site: &Site) {
    let _node = site.serve("east", &[]);
    site.run(&["store", "put", "app/a", "one"]).prints("");
    let mut watch = site.begin(&["store", "watch", "app/"]);
    assert_eq!(watch.line(), "put app/a");
    fs::write(site.path("value"), [0, 255]).unwrap();
    site.run(&["store", "put", "other", &format!("@{}", site.path("value"))]).prints("");
    assert_eq!(site.json(&["store", "get", "other"]), json!([0, 255]));
    site.run(&["store", "put", "app/a", "two"]).prints("");
    assert_eq!(watch.line(), "put app/a");
    site.run(&["store", "get", "app/a"]).prints("two");
    site.run(&["store", "list"]).prints("NAME\napp/a\nother\n");
    site.run(&["store", "delete", "app/a"]).prints("");
    assert_eq!(watch.line(), "delete app/a");
    site.run(&["store", "get", "app/a"]).fails(1, "has no `app/a`");
    site.run(&["store", "put", "a b", ""]).fails(1, "cannot name a value");
}

fn a_failed_worker_is_an_alert_until_it_is_resolved(site: &Site) {
    let _node = site.serve("east", &["--timeout", "1s"]);
    let mut follow = site.begin(&["alerts", "follow", "--json"]);
    site.spawn("start_stuck", "/stuck");
    let alert: Value = serde_json::from_str(&follow.line()).unwrap();
    assert!(alert["source"].as_str().unwrap().contains("`east`"), "{alert}");
    assert_eq!(site.json(&["alerts"]), json!([alert]));
    let id = alert["id"].as_str().unwrap();
    assert!(site.run(&["alerts", "list"]).stdout.contains(id));
    site.run(&["alerts", "resolve", id]).prints("");
    site.run(&["alerts", "resolve", id]).fails(1, "no alert");
    assert_eq!(site.json(&["alerts"]), json!([]));
}

#[test]
fn a_connection_that_is_missing_or_senseless_is_explained() {
    run(&["nodes"]).fails(2, "ISOLATCH_CONNECT");
    run(&["call", MATH, "add", "--on", "east"]).fails(2, "--connect");
    run(&["nodes", "--connect", "node.sock"]).fails(2, "`unix:`");
    let site = Site::socket();
    site.run(&["nodes"]).fails(1, "node.sock");
    site.run(&["call", MATH, "add", "1", "2", "--connect", ""]).prints("3\n");
}

#[test]
fn map_fills_the_slots_of_every_node() {
    let site = Site::nats();
    let mut nodes =
        ["east", "west"].map(|name| site.serve(name, &["--jobs", "1", "--timeout", "10m"]));
    fs::write(site.path("input"), "[\"nap\", 100000000]\n".repeat(2)).unwrap();
    let mut map = site.begin(&["map", SUBJECT, "nap", &site.path("input")]);
    nodes.iter_mut().for_each(|node| drop(node.logs("nap started")));
    map.signal(Signal::INT);
    map.end().fails(130, "interrupted");
    site.run(&["call", MATH, "add", "1", "2"]).prints("3\n");
}

#[test]
fn a_node_that_is_forgotten_is_no_longer_listed() {
    let site = Site::nats();
    let [_east, west] = ["east", "west"].map(|name| site.serve(name, &[]));
    assert_eq!(site.column(&["nodes"], "name"), ["east", "west"]);
    drop(west);
    site.run(&["forget", "west"]).prints("");
    assert_eq!(site.column(&["nodes"], "name"), ["east"]);
    site.run(&["forget", "west"]).fails(1, "`west`");
    eventually(|| site.run(&["alerts"]), |it| it.contains("node `west`"));
}

#[test]
fn top_is_redrawn_on_a_terminal() {
    let site = Site::socket();
    let _node = site.serve("east", &[]);
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let screen = pty::openpt(flags).unwrap();
    pty::unlockpt(&screen).unwrap();
    let terminal = pty::ioctl_tiocgptpeer(&screen, flags).unwrap();
    let _top =
        Process(site.command(&["top"]).env("TERM", "xterm").stdout(terminal).spawn().unwrap());
    let (mut screen, mut drawn, mut byte) = (File::from(screen), Vec::new(), [0]);
    let mut shows = |words: &str| {
        while !drawn.ends_with(words.as_bytes()) {
            screen.read_exact(&mut byte).unwrap();
            drawn.extend(byte);
        }
    };
    shows("ADDRESS");
    shows(&site.spawn("start_desk", "/desk"));
}

/// An embedder that has opened a socket, and one of its workers.
async fn embedder(site: &Site) -> (Cluster, Worker, Handle<dyn Servant>) {
    let host = Host::new(config()).unwrap();
    let (worker, servant) = servant::hire(&host.load(SERVANT).await.unwrap()).await;
    (Cluster::join(&host, UnixSocket::new(site.path("node.sock"))).await.unwrap(), worker, servant)
}

#[tokio::test(flavor = "multi_thread")]
async fn followed_logs_are_escaped_repeat_nothing_and_end_with_the_last_words() {
    let site = Site::socket();
    let (_cluster, worker, servant) = embedder(&site).await;
    let mut logs = site.begin(&["logs", "--follow", &worker.to_string()]);
    for _ in 0..2 {
        servant.print("\x1b[2Jagain".into()).await.unwrap();
        assert_eq!(logs.line(), "\\u{1b}[2Jagain");
    }
    // Held up like this, it can find the last line only in the remains.
    logs.signal(Signal::STOP);
    for text in ["next", "last"] {
        servant.print(text.into()).await.unwrap();
    }
    servant.panic().await.unwrap_err();
    logs.signal(Signal::CONT);
    let end = logs.end();
    end.prints("next\nlast\n");
    assert!(end.stderr.contains("the servant gives notice"), "{end:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn followed_logs_say_how_much_was_missed() {
    let site = Site::socket();
    let (_cluster, worker, servant) = embedder(&site).await;
    servant.print(".".repeat(9999)).await.unwrap();
    let printed = worker.acid().await.unwrap().output_after(9998).await.unwrap();
    assert_eq!((printed.missed, &*printed.bytes, printed.next), (0, &b".\n"[..], 10_000));

    let mut logs = site.begin(&["logs", "--follow", "--json", &worker.to_string()]);
    let [gap, rest] = [(); 2].map(|()| serde_json::from_str::<Value>(&logs.line()).unwrap());
    assert_eq!(
        gap["missed"].as_u64().unwrap() as usize + rest["line"].as_str().unwrap().len(),
        9999
    );
}
