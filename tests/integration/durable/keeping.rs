//! Workers that a cluster keeps.

use std::time::Duration;

use isolatch::{ErrorKind, Worker};
use isolatch_guests::SERVANT;
use rustix::process::Signal;

use super::{Place, Site, run};
use crate::support::command;
use crate::support::fails;

impl Site {
    /// Waits until so many workers are under `/web`, and none of `gone` is.
    pub async fn until_kept(&self, count: usize, gone: &[Worker]) -> Vec<Worker> {
        loop {
            let listing = self.host.node().list("/web").await.unwrap();
            let workers: Vec<_> = listing.workers.iter().map(|entry| entry.worker).collect();
            if workers.len() == count
                && listing.unanswered.is_empty()
                && !workers.iter().any(|it| gone.contains(it))
            {
                return workers;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    async fn command(&self, arguments: &'static [&'static str]) -> command::Run {
        let url = self.broker.as_ref().unwrap().url();
        tokio::task::spawn_blocking(move || {
            command::run(&[arguments, &["--connect", &url]].concat())
        })
        .await
        .unwrap()
    }
}

#[test]
fn kept_workers_outlive_their_maker_and_every_node_until_they_are_withdrawn() {
    run(async {
        let mut site = Site::with(Place::Cluster, SERVANT, |_| {}).await;
        let spawned =
            site.command(&["spawn", SERVANT, "start", "--keep", "3", "--anchor", "/web"]).await;
        let mut first: Vec<Worker> =
            spawned.stdout.lines().map(|line| line.parse().unwrap()).collect();
        first.sort();
        assert_eq!(site.until_kept(3, &[]).await, first, "{spawned:?}");
        first[0].kill().await.unwrap();
        let before = site.until_kept(3, &first[..1]).await;

        site.nodes.remove(0);
        site.cluster().forget("east").await.unwrap();
        let on_west = site.until_kept(3, &[]).await;
        assert!(on_west.iter().any(|it| before.contains(it)) && on_west != before);
        site.nodes.push(site.node("north").await);
        site.nodes[0].signal(Signal::TERM);
        let on_north = site.until_kept(3, &on_west).await;
        site.nodes.clear();
        site.nodes.push(site.node("north").await);
        site.until_kept(3, &on_north).await;

        let listed = site.command(&["kept", "--json"]).await;
        listed.prints(
            "[{\"anchor\":\"/web\",\"guest\":\"servant\",\"function\":\"start\",\"count\":3}]\n",
        );
        site.command(&["withdraw", "/web/"]).await.prints("");
        site.until_kept(0, &[]).await;
        site.command(&["withdraw", "/web"]).await.fails(1, "no workers are kept");
    });
}

#[test]
fn keeping_again_changes_the_count_and_a_worker_that_cannot_start_changes_nothing() {
    run(async {
        let site = Site::with(Place::Cluster, SERVANT, |_| {}).await;
        let keep = |count, function| site.cluster().keep(count, "/web", &site.guest, function, ());
        fails(keep(2, "misspelt").await, ErrorKind::NotFound, &["misspelt"]);
        assert!(site.cluster().kept().await.unwrap().is_empty());
        let (two, four) = (keep(2, "start").await.unwrap(), keep(4, "start").await.unwrap());
        assert!(four.len() == 4 && two.iter().all(|worker| four.contains(worker)));

        fails(keep(4, "misspelt").await, ErrorKind::NotFound, &[]);
        assert!(site.until_kept(4, &[]).await.iter().all(|worker| four.contains(worker)));
        assert_eq!(keep(1, "start").await.unwrap(), site.until_kept(1, &[]).await);
        fails(keep(0, "start").await, ErrorKind::Limit, &[]);
        fails(
            site.cluster().keep(1, "/api", &site.guest, "start", (&site.guest,)).await,
            ErrorKind::Mismatch,
            &["handle"],
        );
        assert!(site.cluster().withdraw("/web").await.unwrap());
    });
}
