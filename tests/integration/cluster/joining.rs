//! Names, credentials and incarnations.

use isolatch::node::Store;
use isolatch::{ErrorKind, Handle};
use isolatch_cluster::{Cluster, Nats};
use isolatch_guests::SERVANT;

use super::{Site, named, names, run};
use crate::support::cluster::{Broker, certify, serve};
use crate::support::servant::{Servant, door, hire};
use crate::support::{config, fails, until};

async fn joined(name: &str, nats: Nats) -> Cluster {
    let nats = nats.grace(std::time::Duration::from_secs(600));
    Cluster::join(&named(name), nats.connect().await.unwrap()).await.unwrap()
}

async fn refused(nats: Nats) -> String {
    let error = fails(nats.connect().await.map(drop), ErrorKind::Unreachable, &["127.0.0.1"]);
    format!("{error:?}")
}

#[test]
fn a_user_and_password_are_checked_and_never_shown() {
    run(async {
        let broker = Broker::with(&["--user", "ada", "--pass", "p@ss/w,rd"]);
        let url = |login: &str| format!("nats://{login}127.0.0.1:{}", broker.port);
        refused(Nats::new(url(""))).await;
        assert!(!refused(Nats::new(url("ada:mistaken@"))).await.contains("mistaken"));

        let url = url("ada:p%40ss%2Fw%2Crd@");
        let _far = serve(&config(), &["--nats", &url, "--name", "far", "--grace", "10m"]).await;
        assert!(!format!("{:?}", Nats::new(&url)).contains("ada"));
        assert_eq!(names(&joined("near", Nats::new(url)).await), ["far", "near"]);
    });
}

#[test]
fn over_tls_each_side_checks_the_others_certificate() {
    run(async {
        let folder = tempfile::tempdir().unwrap();
        for (name, is_authority) in
            [("ca", true), ("other", true), ("broker", false), ("node", false)]
        {
            certify(folder.path(), name, is_authority);
        }
        let file = |name: &str| folder.path().join(name).display().to_string();
        let (certificate, key, authority) =
            (file("broker.pem"), file("broker.key"), file("ca.pem"));
        let broker = Broker::with(&[
            "--tlsverify",
            "--tlscert",
            &certificate,
            "--tlskey",
            &key,
            "--tlscacert",
            &authority,
        ]);
        let anonymous =
            Nats::new(format!("tls://127.0.0.1:{}", broker.port)).root_certificates(&authority);
        let known = Nats::new(broker.url()).client_certificate(file("node.pem"), file("node.key"));
        refused(anonymous).await;
        for (wrong, words) in [(file("absent"), "No such file"), (key.clone(), "no certificate")] {
            let connected = known.clone().root_certificates(&wrong).connect().await;
            fails(connected, ErrorKind::Unreachable, &[&wrong, words]);
        }
        refused(known.clone().root_certificates(file("other.pem"))).await;

        let nats = known.root_certificates(&authority);
        let (_east, west) = (joined("east", nats.clone()).await, joined("west", nats).await);
        let address = west.node("east").unwrap().host_address().await.unwrap();
        assert_eq!(address, west.nodes()[0].address);

        let plain = Broker::start();
        refused(Nats::new(plain.url()).root_certificates(authority)).await;
    });
}

#[test]
fn clusters_of_different_names_share_a_broker_without_meeting() {
    run(async {
        let site = Site::patient();
        let _far = site.node("far").await;
        let _namesake = site.node_with("far", &config(), &["--cluster", "other"]).await;
        let (near, host) = (site.join(SERVANT).await, named("stranger"));
        let other = Cluster::join(&host, site.nats().cluster("other").connect().await.unwrap())
            .await
            .unwrap();
        assert_eq!(names(&near.cluster), ["far", "near"]);
        assert_eq!(names(&other), ["far", "stranger"]);

        let (worker, servant) = hire(&near.on("far")).await;
        servant.listen("desk".into()).await.unwrap();
        assert!(host.node().list_tree("/").await.unwrap().workers.is_empty());
        fails(
            host.node().dial::<isolatch::Untyped>(worker, "desk").await,
            ErrorKind::Unreachable,
            &[],
        );
        near.cluster.store().await.unwrap().put("a".into(), "1".into()).await.unwrap();
        assert_eq!(other.store().await.unwrap().get("a".into()).await.unwrap(), None);
        fails(site.nats().cluster("a.>").connect().await.map(drop), ErrorKind::Config, &["name"]);
    });
}

#[test]
fn old_addresses_and_handles_never_reach_a_restarted_node() {
    run(async {
        let site = Site::patient();
        let (far, near) = (site.node("far").await, site.join(SERVANT).await);
        let (node, before) = (near.host.node(), near.cluster.nodes()[0].address);
        let (old, ()) = near.on("far").spawn("start_desk", ()).await.unwrap();
        let desk: Handle = node.dial(old, "desk").await.unwrap();
        let saved = node.export(&desk).await.unwrap();

        drop(far);
        let pending = tokio::spawn(desk.call::<()>("nothing", ()));
        let _far = site.node("far").await;
        fails(pending.await.unwrap(), ErrorKind::Unreachable, &[]);
        near.sees(&["far", "near"]).await;
        assert_ne!(near.cluster.nodes()[0].address, before);
        let (new, ()) = near.on("far").spawn("start_desk", ()).await.unwrap();
        assert_eq!(near.anchored("/host/far").await, [new]);

        let imported = node.import::<Handle>(&saved).await.unwrap().value;
        for handle in [desk, imported] {
            fails(handle.call::<()>("nothing", ()).await, ErrorKind::Unreachable, &[]);
        }
        fails(node.dial::<isolatch::Untyped>(old, "desk").await, ErrorKind::Unreachable, &[]);
    });
}

#[test]
fn joining_waits_for_nodes_that_came_after_the_connection_was_made() {
    run(async {
        let site = Site::patient();
        let transport = site.nats().connect().await.unwrap();
        let _early = joined("early", site.nats()).await;
        assert_eq!(names(&Cluster::connect(&named("client"), transport).await.unwrap()), ["early"]);
    });
}

#[test]
fn a_node_whose_name_was_taken_from_it_comes_back_under_a_free_one() {
    run(async {
        let site = Site::patient();
        let transport = site.nats().connect().await.unwrap();
        let yielding = Cluster::join_with_free_name(&named("east"), transport).await.unwrap();
        assert_eq!(names(&yielding), ["east"]);
        let insisting = joined("east", site.nats()).await;
        until(|| names(&insisting) == ["east", "east-2"]).await;
    });
}

#[test]
fn a_handle_to_another_node_does_not_keep_this_host_alive() {
    run(async {
        let site = Site::patient();
        let (_far, near) = (site.node("far").await, site.join(SERVANT).await);
        let ((_, remote), (door, knocks)) = (hire(&near.on("far")).await, door());
        near.host.node().listen("door", door).await.unwrap();
        drop(near);
        until(|| knocks.is_abandoned()).await;
        fails(remote.nothing().await, ErrorKind::Unreachable, &[]);
    });
}
