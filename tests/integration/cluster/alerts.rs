//! What raises an alert, and what becomes of it.

use futures::StreamExt;
use isolatch::ErrorKind;
use isolatch_cluster::{Alert, Alerts, open_directory};
use isolatch_guests::SERVANT;
use rustix::process::Signal;

use super::{Site, run};
use crate::support::servant::{Servant, hire};
use crate::support::{fails, until};

async fn sources(alerts: &Alerts) -> Vec<String> {
    alerts.list().await.unwrap().into_iter().map(|alert| alert.source).collect()
}

async fn report_fold_and_resolve(alerts: Alerts) {
    alerts.report("disk", "it is full").await.unwrap();
    let mut news = alerts.subscribe();
    let first = news.next().await.unwrap().unwrap();
    assert_eq!((&*first.source, &*first.cause, first.count), ("disk", "it is full", 1));
    alerts.report("disk", "it is full").await.unwrap();
    let again = news.next().await.unwrap().unwrap();
    assert_eq!((&again.id, again.first, again.count), (&first.id, first.first, 2));
    alerts.report("disk", "it is slow").await.unwrap();
    let other = news.next().await.unwrap().unwrap();
    assert_eq!(alerts.list().await.unwrap(), [again, other.clone()]);

    alerts.resolve(&first.id).await.unwrap();
    fails(alerts.resolve(&first.id).await, ErrorKind::NotFound, &[&first.id]);
    assert_eq!(alerts.list().await.unwrap(), [other]);
    alerts.report("disk", "it is full").await.unwrap();
    assert_eq!(news.next().await.unwrap().unwrap().count, 1);
}

#[test]
fn reports_are_folded_announced_and_kept_until_resolved() {
    run(async {
        let folder = tempfile::tempdir().unwrap();
        report_fold_and_resolve(Alerts::new(open_directory(folder.path()).unwrap())).await;
        let site = Site::patient();
        report_fold_and_resolve(site.client(SERVANT).await.cluster.alerts().await.unwrap()).await;
    });
}

#[test]
fn a_worker_that_crashes_raises_an_alert_and_one_that_is_killed_does_not() {
    run(async {
        let site = Site::patient();
        let (_far, client) = (site.node("far").await, site.client(SERVANT).await);
        let alerts = client.cluster.alerts().await.unwrap();
        let mut news = alerts.subscribe();
        let (killed, _held) = hire(&client.on("far")).await;
        killed.kill().await.unwrap();
        for expected in 1..=2 {
            hire(&client.on("far")).await.1.panic().await.unwrap_err();
            let Alert { cause, count, .. } = news.next().await.unwrap().unwrap();
            assert!(count == expected && cause.contains("gives notice"), "{count} of {cause}");
        }
        assert_eq!(sources(&alerts).await, ["a worker of guest `servant` on node `far`"]);
    });
}

#[test]
fn an_exhausted_supervisor_raises_an_alert() {
    run(async {
        let site = Site::patient();
        let near = site.join(SERVANT).await;
        let supervisor = near.guest.supervise("/team", "start", ()).restarts(0).await.unwrap();
        supervisor.workers()[0].kill().await.unwrap();
        let alert = near.cluster.alerts().await.unwrap().subscribe().next().await.unwrap().unwrap();
        assert_eq!(alert.source, "the supervisor of `/team` on node `near`");
        assert!(alert.cause.contains("killed"), "{alert:?}");
    });
}

#[test]
fn a_lost_node_raises_one_alert_and_one_that_leaves_raises_none() {
    run(async {
        let site = Site::patient();
        let (mut polite, lost, _other) =
            tokio::join!(site.node("polite"), site.node("lost"), site.node("other"));
        let near = site.join(SERVANT).await;
        let alerts = near.cluster.alerts().await.unwrap();
        polite.signal(Signal::TERM);
        until(|| polite.0.try_wait().unwrap().is_some()).await;
        until(|| near.cluster.node("polite").is_err()).await;

        drop(lost);
        near.cluster.forget("lost").await.unwrap();
        assert_eq!(alerts.subscribe().next().await.unwrap().unwrap().count, 1);
        assert_eq!(sources(&alerts).await, ["node `lost`"]);
    });
}

#[test]
fn nodes_that_are_lost_together_each_raise_an_alert() {
    run(async {
        let site = Site::patient();
        let nodes = tokio::join!(site.node("a"), site.node("b"), site.node("c"), site.node("d"));
        let near = site.join(SERVANT).await;
        drop(nodes);
        for name in ["a", "b", "c", "d"] {
            near.cluster.forget(name).await.unwrap();
        }
        let alerts = near.cluster.alerts().await.unwrap();
        assert_eq!(alerts.subscribe().take(4).count().await, 4);
        assert!(alerts.list().await.unwrap().iter().all(|alert| alert.count == 1));
    });
}
