//! Alarms.

use futures::future::try_join_all;
use isolatch::{ErrorKind, Source};
use isolatch_guests::BANK;

use super::{Account, Place, Profile, Site, in_both_places};
use crate::support::{Log, fails};

in_both_places!(
    an_alarm_wakes_its_worker_and_is_then_cleared,
    an_alarm_runs_after_a_restart,
    an_alarm_that_fails_changes_nothing_and_runs_again,
);

async fn an_alarm_wakes_its_worker_and_is_then_cleared(place: Place) {
    let site = Site::with(place, BANK, |config| config.durable.awake = 0).await;
    let [cleared, moved, due] = ["cleared", "moved", "due"].map(|key| site.account(key));
    tokio::try_join!(cleared.remind(Some(2000), 0), cleared.remind(None, 0)).unwrap();
    tokio::try_join!(moved.remind(Some(2000), 0), moved.remind(Some(1 << 40), 0)).unwrap();
    due.remind(Some(2100), 0).await.unwrap();
    site.until_saved("due", &[1000]).await;
    assert!(!due.has_alarm().await.unwrap() && moved.has_alarm().await.unwrap());
    assert_eq!(tokio::try_join!(cleared.balance(), moved.balance()).unwrap(), ((0, 0), (0, 0)));
    fails(
        site.guest.durable::<dyn Profile>("ada").remind().await,
        ErrorKind::Invalid,
        &["durable::Alarm"],
    );
}

async fn an_alarm_runs_after_a_restart(place: Place) {
    let mut site = Site::start(place).await;
    site.account("ada").add(1).await.unwrap();
    site.account("ada").remind(Some(2000), 0).await.unwrap();
    site.restart(BANK).await;
    site.until_saved("ada", &[1, 1000]).await;
}

async fn an_alarm_that_fails_changes_nothing_and_runs_again(place: Place) {
    let site = Site::start(place).await;
    site.account("ada").remind(Some(0), 900).await.unwrap();
    site.until_saved("ada", &[1000]).await;
}

#[test]
fn more_alarms_than_are_read_at_once_all_run() {
    super::run(async {
        let mut site = Site::start(Place::Directory).await;
        let keys = Vec::from_iter((0..1500).map(|key| key.to_string()));
        try_join_all(keys.iter().map(|key| site.account(key).remind(Some(4000), 0))).await.unwrap();
        site.restart(BANK).await;
        for key in &keys {
            site.until_saved(key, &[1000]).await;
        }
    });
}

#[test]
fn an_alarm_does_not_fail_while_its_guest_is_not_loaded() {
    let log = Log::capture();
    super::run(async {
        let mut site = Site::start(Place::Directory).await;
        site.account("ada").remind(Some(300), 0).await.unwrap();
        site.guest = site.host.load(Source::from(BANK).named("other")).await.unwrap();
        site.account("later").remind(Some(400), 0).await.unwrap();
        site.until_saved("later", &[1000]).await;
        site.guest = site.host.load(BANK).await.unwrap();
        site.until_saved("ada", &[1000]).await;
    });
    assert!(!log.text().contains("an alarm failed"), "{}", log.text());
}
