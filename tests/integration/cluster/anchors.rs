//! Which anchors cross the broker, and to whom.

use std::collections::BTreeSet;

use isolatch::Worker;
use isolatch::node::Change;
use isolatch_cluster::Cluster;
use isolatch_guests::SERVANT;
use rustix::process::Signal;

use super::packets::Tap;
use super::{Seat, Site, named, run};
use crate::support::{load, started};

/// A field of the frame that carries anchors.
const ANCHORS: &str = "afresh";

async fn spawn(seat: &Seat, node: &str, path: &str) -> Worker {
    seat.on(node).spawn::<()>("start_desk", ()).anchor(path).await.unwrap().0
}

/// The ids of the members that were sent these words.
fn receivers(heard: &[async_nats::Message], words: &str) -> BTreeSet<String> {
    let has_words = |bytes: &[u8]| bytes.windows(words.len()).any(|it| it == words.as_bytes());
    let packets = heard.iter().filter(|it| has_words(&it.payload));
    packets.map(|it| it.subject.split('.').nth(2).unwrap().to_owned()).collect()
}

async fn changes(seat: &Seat, path: &str, since: &mut u64, count: usize) -> Vec<(char, Worker)> {
    let mut changes = Vec::new();
    while changes.len() < count {
        let news = seat.host.node().watch(path, *since).await.unwrap();
        *since = news.revision;
        changes.extend(news.changes.iter().map(|change| match change {
            Change::Added(it) => ('+', it.worker),
            Change::Removed(it) => ('-', it.worker),
            other => panic!("{other:?}"),
        }));
    }
    changes
}

#[test]
fn a_start_and_an_end_reach_only_those_who_watch_their_path() {
    run(async {
        let site = Site::patient();
        let _nodes = tokio::join!(site.node("east"), site.node("west"));
        let (client, lister, watcher) =
            (site.client(SERVANT).await, site.join(SERVANT).await, site.client(SERVANT).await);
        lister.host.node().list_tree("/").await.unwrap();
        let mut since = watcher.host.node().list("/watched").await.unwrap().revision;
        let _watch = started(watcher.host.node().watch("/watched", since));
        let mut tap = Tap::on(&site).await;

        spawn(&client, "east", "/other").await.kill().await.unwrap();
        let worker = spawn(&client, "east", "/watched/deep").await;
        worker.kill().await.unwrap();
        assert_eq!(
            changes(&watcher, "/watched", &mut since, 2).await,
            [('+', worker), ('-', worker)]
        );
        let heard = tap.heard().await;
        let to_whom = |words| receivers(&heard, words).len();
        assert_eq!((to_whom(ANCHORS), to_whom("/host/east")), (1, 0));
        // That one is the node that was asked to spawn it.
        assert_eq!(to_whom("/other"), 1);
    });
}

#[test]
fn a_lazy_clients_call_fetches_no_anchors_and_speaks_to_three_nodes_of_twelve() {
    run(async {
        let (site, mut nodes) = (Site::patient(), Vec::new());
        for number in 0..12 {
            let (host, transport) = (named(&format!("n{number}")), site.nats().connect().await);
            nodes.push(Cluster::join(&host, transport.unwrap()).await.unwrap());
        }
        let spawner = site.client(SERVANT).await;
        spawn(&spawner, "n0", "/desks").await;
        let (host, guest) = load(SERVANT, |_| {}).await;
        let mut tap = Tap::on(&site).await;
        let client =
            Cluster::connect_lazily(&host, site.nats().connect().await.unwrap()).await.unwrap();
        client.anywhere(&guest).call::<u32>("version", ()).await.unwrap();
        client.leave().await;
        let heard = tap.heard().await;
        assert_eq!(receivers(&heard, ANCHORS), BTreeSet::new());
        let spoken_to = receivers(&heard, "ping").len();
        // It would ask a fourth if all three were late.
        assert!((3..12).contains(&spoken_to), "{spoken_to}");
        assert_eq!(receivers(&heard, "goodbye").len(), spoken_to);
    });
}

#[test]
fn a_watch_misses_nothing_since_its_listing_though_nothing_was_sent_meanwhile() {
    run(async {
        let site = Site::patient();
        let (_east, client, watcher) =
            (site.node("east").await, site.client(SERVANT).await, site.client(SERVANT).await);
        let old = spawn(&client, "east", "/a/b").await;
        let listing = watcher.host.node().list_tree("/a").await.unwrap();
        assert_eq!((listing.workers.len(), listing.unanswered.len()), (1, 0));

        let _late = site.node("late").await;
        client.sees(&["east", "late"]).await;
        watcher.sees(&["east", "late"]).await;
        watcher.cluster.survey().await;
        let mut expected = vec![('-', old)];
        old.kill().await.unwrap();
        for node in ["east", "late"] {
            let brief = spawn(&client, node, "/a/b").await;
            brief.kill().await.unwrap();
            expected.extend([('+', brief), ('-', brief)]);
            // Listings of the paths above and below bring some of the changes early.
            watcher.host.node().list(if node == "east" { "/" } else { "/a/b/c" }).await.unwrap();
        }
        let mut since = listing.revision;
        assert_eq!(changes(&watcher, "/a", &mut since, 5).await, expected);
        let last = spawn(&client, "late", "/a").await;
        assert_eq!(changes(&watcher, "/a", &mut since, 1).await, [('+', last)]);
    });
}

#[test]
fn a_listing_names_the_nodes_that_do_not_answer() {
    run(async {
        let site = Site::patient();
        let (_east, west) = tokio::join!(site.node("east"), site.node("west"));
        let client = site.client(SERVANT).await;
        let (near, far) = (spawn(&client, "east", "/a").await, spawn(&client, "west", "/a").await);
        west.signal(Signal::STOP);
        let listing = client.host.node().list("/a").await.unwrap();
        assert_eq!((listing.workers.len(), listing.workers[0].worker), (1, near));
        assert_eq!(listing.unanswered, ["west"]);
        assert!(client.host.node().list("/host/east").await.unwrap().unanswered.is_empty());
        let silent = client.cluster.survey().await.into_iter().map(|node| node.is_silent);
        assert_eq!(Vec::from_iter(silent), [false, true]);

        west.signal(Signal::CONT);
        let mut since = listing.revision;
        assert_eq!(changes(&client, "/a", &mut since, 1).await, [('+', far)]);
        assert!(client.host.node().list("/a").await.unwrap().unanswered.is_empty());
    });
}

#[test]
fn a_host_that_is_out_of_the_cluster_names_the_nodes_that_it_knew() {
    run(async {
        let mut site = Site::strict();
        let (_east, client) = (site.node("east").await, site.client(SERVANT).await);
        site.broker.kill();
        client.sees(&[]).await;
        assert_eq!(client.host.node().list("/a").await.unwrap().unanswered, ["east"]);
    });
}

#[test]
fn a_clients_own_workers_are_listed_on_the_nodes() {
    run(async {
        let site = Site::patient();
        let (near, client) = (site.join(SERVANT).await, site.client(SERVANT).await);
        let mut since = near.host.node().list("/a").await.unwrap().revision;
        let (worker, ()) = client.guest.spawn("start_desk", ()).anchor("/a").await.unwrap();
        assert_eq!(changes(&near, "/a", &mut since, 1).await, [('+', worker)]);
    });
}
