//! What only a cluster does with durable workers: claims, moves, code, and records in parts.

use std::time::Duration;

use futures::future::try_join_all;
use isolatch::{Call, ErrorKind, Source};
use isolatch_cluster::{Cluster, Nats};
use isolatch_guests::{BANK, NEW_BANK};
use rustix::process::Signal;
use serde_json::Value;

use super::{Account, Place, Site, door, run};
use crate::support::cluster::{Broker, ask};
use crate::support::{Log, fails, load, started, until};

const KEYS: std::ops::Range<u32> = 0..24;

impl Site {
    /// Calls so many keys that each node has some.
    async fn each<R: serde::de::DeserializeOwned>(
        &self,
        call: impl Fn(isolatch::Handle<dyn Account>) -> Call<R>,
    ) -> Vec<R> {
        try_join_all(KEYS.map(|key| call(self.account(&key.to_string())))).await.unwrap()
    }

    async fn awake(&self) -> Vec<u32> {
        self.cluster().survey().await.iter().map(|node| node.workers).collect()
    }

    async fn stream(&self) -> Value {
        let (url, subject) = (
            self.broker.as_ref().unwrap().url(),
            "$JS.API.STREAM.INFO.KV_isolatch_default_durable",
        );
        let info = tokio::task::spawn_blocking(move || ask(&url, subject, ""));
        info.await.unwrap()["state"].take()
    }

    async fn until_stored(&self, messages: u64) {
        while self.stream().await["messages"] != messages {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }
}

#[test]
fn a_key_is_awake_on_one_node_and_a_read_writes_nothing() {
    run(async {
        let mut site = Site::start(Place::Cluster).await;
        assert_eq!(site.each(|it| it.add(1)).await, [(1, 1); 24]);
        let (awake, before) = (site.awake().await, site.stream().await["last_seq"].take());
        assert!(
            awake.iter().all(|&workers| workers > 0) && awake.iter().sum::<u32>() == 24,
            "{awake:?}"
        );
        assert_eq!(site.each(|it| it.balance()).await, [(1, 1); 24]);
        assert_eq!(site.stream().await["last_seq"], before);

        // A new node takes its share from the others, which let go of it.
        site.nodes.push(site.node("north").await);
        until(|| site.cluster().nodes().len() == 3).await;
        assert_eq!(site.each(|it| it.add(1)).await, [(2, 2); 24]);
        assert_eq!(site.awake().await.iter().sum::<u32>(), 24);
    });
}

#[test]
fn a_dead_nodes_keys_wake_elsewhere_for_a_caller_that_has_no_code() {
    run(async {
        let mut site = Site::start(Place::Cluster).await;
        site.each(|it| it.add(1)).await;
        let (host, _) = load(isolatch_guests::MATH, |_| {}).await;
        let nats = Nats::new(site.broker.as_ref().unwrap().url()).connect().await.unwrap();
        let _cluster = Cluster::connect(&host, nats).await.unwrap();
        site.cluster = None;
        site.nodes[0] = site.node("north").await;

        let accounts = host.node().durable_class("bank", "Account").await.unwrap();
        let adds =
            KEYS.map(|key| accounts.worker(&key.to_string()).call::<(usize, i64)>("add", (1,)));
        assert_eq!(try_join_all(adds).await.unwrap(), [(2, 2); 24]);
        let absent = host.node().durable_class("shop", "Cart").await.unwrap().worker("ada");
        fails(absent.call::<()>("add", ()).await, ErrorKind::NotFound, &["no code", "`shop`"]);
    });
}

#[test]
fn a_node_that_drains_hands_over_its_keys_with_no_failed_call() {
    run(async {
        let mut site = Site::start(Place::Cluster).await;
        site.each(|it| it.add(0)).await;
        let (mut east, mut rounds) = (site.nodes.remove(0), 1);
        // Several calls to each key are under way at once, and must stay in order.
        let round = async |first: i64| {
            let accounts = KEYS.map(|key| site.account(&key.to_string()));
            try_join_all(
                accounts.flat_map(|it| (first..first + 4).map(move |entry| started(it.add(entry)))),
            )
            .await
            .unwrap();
        };
        tokio::join!(round(1), async { east.signal(Signal::TERM) });
        while east.0.try_wait().unwrap().is_none() || rounds < 3 {
            round(1 + 4 * rounds).await;
            rounds += 1;
        }
        assert_eq!(site.each(|it| it.entries()).await, vec![Vec::from_iter(0..=4 * rounds); 24]);
    });
}

#[test]
fn calls_that_nobody_polls_do_not_hold_up_keys_that_move() {
    run(async {
        let mut site = Site::start(Place::Cluster).await;
        site.each(|it| it.add(1)).await;
        let parked = Vec::from_iter(KEYS.map(|key| started(site.account(&key.to_string()).add(1))));
        site.nodes.push(site.node("north").await);
        until(|| site.cluster().nodes().len() == 3).await;
        assert_eq!(site.each(|it| it.add(1)).await, [(3, 3); 24]);
        assert_eq!(try_join_all(parked).await.unwrap(), [(2, 2); 24]);
    });
}

/// Each passes calls on to the other, until it hears that the other drains too.
#[test]
fn nodes_that_drain_together_keep_calls_in_order() {
    run(async {
        let mut site = Site::start(Place::Cluster).await;
        site.nodes.push(site.node("north").await);
        until(|| site.cluster().nodes().len() == 3).await;
        let accounts = KEYS.map(|key| site.account(&key.to_string()));
        let mut adds = Vec::new();
        for (index, account) in accounts.enumerate() {
            adds.extend((0..8).map(|entry| started(account.add(entry))));
            if index == 12 {
                site.nodes[..2].iter().for_each(|node| node.signal(Signal::TERM));
            }
        }
        try_join_all(adds).await.unwrap();
        assert_eq!(site.each(|it| it.entries()).await, vec![Vec::from_iter(0..8); 24]);
    });
}

/// The key's head is written behind the node's back, as it is when another node has claimed it.
#[test]
fn a_node_that_has_lost_its_claim_neither_commits_nor_answers() {
    run(async {
        let site = Site::with(Place::Cluster, BANK, |it| it.durable.total_size = 1 << 20).await;
        let client = async_nats::connect(site.broker.as_ref().unwrap().url()).await.unwrap();
        let jetstream = async_nats::jetstream::new(client.clone());
        let bucket = jetstream.get_stream("KV_isolatch_default_durable");
        let (account, subject) =
            (site.account("a"), "$KV.isolatch_default_durable.w.bank.Account.a._");
        account.add(1).await.unwrap();
        let head =
            bucket.await.unwrap().get_last_raw_message_by_subject(subject).await.unwrap().payload;
        let claim = async || client.request(subject, head.clone()).await.unwrap();

        claim().await;
        fails(account.balance().await, ErrorKind::Unreachable, &["another node has claimed"]);
        assert_eq!(account.balance().await.unwrap(), (1, 1));
        claim().await;
        fails(account.add_and_fail(0, "error".into()).await, ErrorKind::Unreachable, &["claimed"]);

        let (door, mut knocks) = door();
        let write = started(account.add_and_knock(2, door));
        let open = knocks.recv().await;
        claim().await;
        drop(open);
        assert!(fails(write.await, ErrorKind::Unreachable, &["claimed"]).may_have_run());
        assert_eq!(account.entries().await.unwrap(), [1]);

        // A commit that was refused takes no room, neither of the broker's nor of its guest's.
        let stored = site.stream().await["messages"].take();
        claim().await;
        fails(account.note(600_000).await, ErrorKind::Unreachable, &["claimed"]);
        assert_eq!(site.stream().await["messages"], stored);
        account.note(600_000).await.unwrap();
    });
}

#[test]
fn a_frozen_node_cannot_commit_what_it_had_begun() {
    run(async {
        let mut site = Site::start(Place::Cluster).await;
        site.nodes.pop();
        site.cluster().forget("west").await.unwrap();
        let (account, (door, mut knocks)) = (site.account("ada"), door());
        let stale = started(account.add_and_knock(1, door));
        let open = knocks.recv().await;
        site.nodes[0].signal(Signal::STOP);
        drop(open);
        let _west = site.node("west").await;
        assert!(fails(stale.await, ErrorKind::Unreachable, &["east"]).may_have_run());
        assert_eq!(account.add(2).await.unwrap(), (1, 2));
        site.nodes[0].signal(Signal::CONT);
        until(|| site.cluster().nodes().len() == 2).await;
        assert_eq!(account.entries().await.unwrap(), [2]);
    });
}

#[test]
fn state_larger_than_the_brokers_payload_commits_and_leaves_nothing_behind() {
    run(async {
        let broker = Broker::configured("max_payload: 65536");
        let mut site = Site::on(Some(broker), BANK, |config| config.durable.awake = 0).await;
        site.account("ada").note(1).await.unwrap();
        let stored = site.stream().await["messages"].as_u64().unwrap();
        assert_eq!(site.account("ada").note(900_000).await.unwrap(), 1);
        site.restart(BANK).await;
        assert_eq!(site.account("ada").note(500_000).await.unwrap(), 900_000);
        site.account("ada").remind(Some(1 << 40), 0).await.unwrap();
        site.each(|it| it.balance()).await;
        assert!(site.accounts().delete("ada").await.unwrap());
        site.until_stored(stored - 1).await;
    });
}

#[test]
fn other_code_gets_a_names_state_only_when_it_is_deployed() {
    run(async {
        let site = Site::start(Place::Cluster).await;
        site.account("ada").add(5).await.unwrap();
        let other = site.host.load(Source::from(NEW_BANK).named("bank")).await.unwrap();
        let version = || other.durable_class("Account").worker("ada").call::<u32>("version", ());
        fails(version().await, ErrorKind::Taken, &["have other code", "deploy"]);
        fails(other.durable_class("Account").delete("ada").await, ErrorKind::Taken, &[]);
        let exported = site.host.node().export(other.durable::<dyn Account>("ada")).await;
        fails(exported, ErrorKind::Taken, &[]);

        // Nor can code that is sent to run on a node reach the state, or get a handle that would.
        let mut changed = std::fs::read(BANK).unwrap();
        changed.extend(b"\0\x02\x01x");
        let changed = site.host.load(Source::from(changed).named("bank")).await.unwrap();
        let sent = site.cluster().anywhere(&changed);
        fails(sent.call::<()>("add_all", ("ada", [1])).await, ErrorKind::Taken, &[]);
        let handle: isolatch::Handle<dyn Account> = sent.call("account", ("ada",)).await.unwrap();
        fails(handle.add(1).await, ErrorKind::Taken, &[]);
        site.cluster().anywhere(&site.guest).call::<()>("add_all", ("ada", [1])).await.unwrap();

        site.cluster().deploy(&other).await.unwrap();
        assert_eq!(version().await.unwrap(), 2);
        assert_eq!(site.account("ada").add(1).await.unwrap(), (3, 7));
    });
}

#[test]
fn a_dead_nodes_alarms_run_elsewhere() {
    run(async {
        let mut site = Site::start(Place::Cluster).await;
        site.each(|it| it.add(1)).await;
        site.each(|it| it.remind(Some(3000), 0)).await;
        site.nodes.pop();
        for key in KEYS {
            site.until_saved(&key.to_string(), &[1, 1000]).await;
        }
    });
}

#[test]
fn a_node_says_what_durability_needs() {
    let log = Log::capture();
    run(async {
        let broker = Broker::start();
        for (nats, warnings) in
            [(Nats::new(broker.url()).broker_syncs(), 0), (Nats::new(broker.url()), 1)]
        {
            let (host, bank) = load(BANK, |_| {}).await;
            let cluster = Cluster::join(&host, nats.connect().await.unwrap()).await.unwrap();
            bank.durable::<dyn Account>("ada").add(1).await.unwrap();
            assert_eq!(log.text().matches("sync_interval: always").count(), warnings);
            cluster.leave().await;
            fails(
                bank.durable::<dyn Account>("ada").add(1).await,
                ErrorKind::Unreachable,
                &["cluster"],
            );
        }
    });
}
