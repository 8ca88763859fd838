//! Handles, order, commits, idempotency keys, bounds, upgrades and listing.

use std::time::Duration;

use futures::future::{join_all, try_join_all};
use isolatch::unstable::{Payload, call};
use isolatch::{Bytes, ErrorKind, Handle, Result, Source};
use isolatch_guests::{BANK, NEW_BANK};

use super::{Account, Place, Profile, Site, door, in_both_places, strings};
use crate::support::{SOON, fails, started};

in_both_places!(
    a_handle_outlasts_its_process_and_each_class_and_key_has_its_own_state,
    a_key_is_any_text_of_up_to_512_bytes,
    a_handle_can_be_passed_saved_and_exported,
    a_guest_reaches_another_guests_keys_only_by_a_grant_or_a_handle,
    a_guest_cannot_make_up_a_handle,
    a_guest_with_no_name_of_its_own_is_not_durable,
    calls_to_one_key_run_one_at_a_time_in_their_senders_order,
    a_key_in_the_calls_own_chain_is_an_error_that_shows_the_chain,
    a_deadlock_times_out_and_names_the_key,
    calls_that_wait_for_room_do_not_deadlock_those_that_have_it,
    a_call_that_does_not_succeed_leaves_the_state_as_it_was,
    a_call_that_changes_nothing_saves_nothing,
    an_idempotency_key_gives_the_first_result,
    idempotency_keys_are_bounded_in_number_and_age,
    settings_bound_the_state_the_keys_the_bytes_and_the_alarms,
    an_ordinary_handle_cannot_be_saved,
    new_code_migrates_the_state_and_what_it_cannot_read_stays,
    keys_are_listed_in_pages_read_and_deleted,
);

async fn a_handle_outlasts_its_process_and_each_class_and_key_has_its_own_state(place: Place) {
    let mut site = Site::start(place).await;
    assert_eq!(site.account("ada").add(5).await.unwrap(), (1, 5));
    assert_eq!(site.account("bob").add(7).await.unwrap(), (1, 7));
    assert_eq!(site.guest.durable::<dyn Profile>("ada").rename("Ada".into()).await.unwrap(), "");
    site.restart(BANK).await;
    assert_eq!(site.account("ada").add(1).await.unwrap(), (2, 6));
    assert_eq!(site.account("bob").entries().await.unwrap(), [7]);
    assert_eq!(site.guest.durable::<dyn Profile>("ada").rename("A".into()).await.unwrap(), "Ada");

    let untyped = site.accounts().worker("ada");
    assert_eq!(untyped.cast::<dyn Account>().await.unwrap().balance().await.unwrap(), (2, 6));
    fails(
        untyped.call::<()>("close", ()).await,
        ErrorKind::NotFound,
        &["`add`", "bank.Account[\"ada\"]"],
    );
    fails(untyped.call::<()>("$delete", ()).await, ErrorKind::NotFound, &[]);
    let unknown = site.guest.durable_class("Cart").worker("ada");
    fails(unknown.call::<()>("add", ()).await, ErrorKind::NotFound, &["`Cart`", "`Account`"]);
    fails(site.guest.call::<()>("Account.add", (1,)).await, ErrorKind::NotFound, &["needs a key"]);
}

async fn a_key_is_any_text_of_up_to_512_bytes(place: Place) {
    let site = Site::start(place).await;
    let longest = "é".repeat(256);
    let mut keys = strings([
        "",
        " ",
        "a.b",
        "a",
        "a\0",
        "*",
        ">",
        "_",
        "%41",
        "A",
        "a/../b\r\n",
        "🦀🦀🦀🦀",
        &longest,
    ]);
    for key in &keys {
        assert_eq!(site.account(key).add(1).await.unwrap(), (1, 1), "{key:?}");
        assert_eq!(site.account(key).key().await.unwrap().as_ref(), Some(key));
    }
    keys.sort();
    assert_eq!(site.keys().await, keys);
    fails(site.account(&(longest + "x")).add(1).await, ErrorKind::Invalid, &["512 bytes"]);
}

async fn a_handle_can_be_passed_saved_and_exported(place: Place) {
    let mut site = Site::start(place).await;
    let made: Handle<dyn Account> = site.guest.call("account", ("bob",)).await.unwrap();
    site.account("ada").set_partner(made.clone()).await.unwrap();
    let exported = site.host.node().export(&made).await.unwrap();
    site.restart(BANK).await;

    assert_eq!(site.account("ada").partner().await.unwrap().unwrap().add(1).await.unwrap(), (1, 1));
    let imported = site.host.node().import::<Handle<dyn Account>>(&exported).await.unwrap().value;
    assert_eq!(imported.add(2).await.unwrap(), (2, 3));
    assert_eq!(
        site.guest.call::<(usize, i64)>("add_to_exported", (exported, 3)).await.unwrap(),
        (3, 6)
    );
}

async fn a_guest_reaches_another_guests_keys_only_by_a_grant_or_a_handle(place: Place) {
    let site = Site::with(place, BANK, |config| {
        config.guest("clerk").grants.guests = Some(strings(["bank"]));
        let auditor = &mut config.guest("auditor").grants;
        (auditor.guests, auditor.manage) = (Some(strings(["*"])), Some(strings(["bank"])));
    })
    .await;
    let named = async |name| site.host.load(Source::from(BANK).named(name)).await.unwrap();
    let (stranger, clerk, auditor) =
        (named("stranger").await, named("clerk").await, named("auditor").await);
    site.account("ada").add(1).await.unwrap();

    fails(
        stranger.call::<()>("add_for", ("bank", "ada", 2)).await,
        ErrorKind::Denied,
        &["grants.guests"],
    );
    assert_eq!(
        stranger.call::<(usize, i64)>("add_for", ("stranger", "ada", 2)).await.unwrap(),
        (1, 2)
    );
    assert_eq!(
        stranger.call::<(usize, i64)>("add_through", (&site.guest, "ada", 2)).await.unwrap(),
        (2, 3)
    );
    assert_eq!(clerk.call::<(usize, i64)>("add_for", ("bank", "ada", 3)).await.unwrap(), (3, 6));
    fails(clerk.call::<()>("keys_of", ("bank",)).await, ErrorKind::Denied, &["grants.manage"]);
    assert_eq!(auditor.call::<Vec<String>>("keys_of", ("bank",)).await.unwrap(), ["ada"]);
    assert_eq!(stranger.call::<Vec<String>>("keys_of", ("stranger",)).await.unwrap(), ["ada"]);
}

async fn a_guest_cannot_make_up_a_handle(place: Place) {
    let site = Site::start(place).await;
    let mut forged = site.host.node().export(site.account("ada")).await.unwrap().to_vec();
    let (key, end) = (forged.windows(3).position(|it| it == b"ada").unwrap(), forged.len() - 16);
    forged[key] = b'i';
    let checksum = blake3::hash(&forged[..end]);
    forged[end..].copy_from_slice(&checksum.as_bytes()[..16]);
    let outcome = site.guest.call::<()>("add_to_exported", (Bytes::from(forged), 1)).await;
    fails(outcome, ErrorKind::Invalid, &["another directory or cluster"]);

    // Nor can a caller have a worker's own handle passed to it, by naming an attachment that it did not send.
    site.account("ada").set_partner(site.account("secret")).await.unwrap();
    fails(site.account("ada").add_and_fail(0, "error".into()).await, ErrorKind::App, &[]);
    let dangling = Payload { attachments: Vec::new(), ..Payload::of(site.account("x")).unwrap() };
    fails(
        call(&site.account("ada"), "echo", Ok(dangling), Ok).await,
        ErrorKind::Mismatch,
        &["attachment"],
    );
}

async fn a_guest_with_no_name_of_its_own_is_not_durable(place: Place) {
    let bytes = std::fs::read(BANK).unwrap();
    let site = Site::with(place, &bytes, |_| {}).await;
    fails(site.account("ada").add(1).await, ErrorKind::Invalid, &["Source::named"]);
    fails(
        site.guest.call::<()>("add_all", ("ada", [1])).await,
        ErrorKind::Invalid,
        &["Source::named"],
    );
    let named = site.host.load(Source::from(bytes).named("guest")).await.unwrap();
    assert_eq!(named.durable::<dyn Account>("ada").add(1).await.unwrap(), (1, 1));
}

async fn calls_to_one_key_run_one_at_a_time_in_their_senders_order(place: Place) {
    let site = Site::start(place).await;
    let (account, (door, mut knocks)) = (site.account("ada"), door());
    let first = started(account.add_and_knock(-1, door));
    let open = knocks.recv().await;
    // Neither is polled again until the end, and neither holds up the other for that.
    let others: Vec<_> = (0..300).map(|entry| started(account.add(entry))).collect();
    assert_eq!(site.account("bob").add(1).await.unwrap(), (1, 1));
    drop(open);
    assert_eq!(account.entries().await.unwrap(), Vec::from_iter(-1..300));
    tokio::try_join!(first, try_join_all(others)).unwrap();

    site.guest.call::<()>("add_all", ("eve", Vec::from_iter(0..100))).await.unwrap();
    assert_eq!(site.account("eve").entries().await.unwrap(), Vec::from_iter(0..100));
}

async fn a_key_in_the_calls_own_chain_is_an_error_that_shows_the_chain(place: Place) {
    let site = Site::start(place).await;
    let chain = ["a", "b", "c", "d", "b"].map(|key| format!("bank.Account[{key:?}]")).join(" > ");
    fails(
        site.account("a").visit(strings(["b", "(c)", "d", "b"]), None).await,
        ErrorKind::Invalid,
        &[&chain],
    );
    fails(site.account("a").visit(strings(["a"]), None).await, ErrorKind::Invalid, &["own call"]);
    site.account("b").visit(strings(["a", "(c)"]), None).await.unwrap();
}

async fn a_deadlock_times_out_and_names_the_key(place: Place) {
    let site = Site::start(place).await;
    let (door, mut knocks) = door();
    try_join_all(["a", "b", "c", "d", "e", "f"].map(|key| site.account(key).balance()))
        .await
        .unwrap();
    let visit = |from, to| site.account(from).visit(strings([to]), Some(door.clone()));
    let (short, long) =
        (started(visit("a", "b").timeout(Duration::from_secs(6))), started(visit("b", "a")));
    drop([knocks.recv().await, knocks.recv().await]);
    fails(short.await, ErrorKind::Timeout, &["for bank.Account[\"b\"], which was busy"]);
    long.await.unwrap();
}

async fn calls_that_wait_for_room_do_not_deadlock_those_that_have_it(place: Place) {
    let site =
        Site::with(place, BANK, |config| (config.durable.calls, config.pool.size) = (1, Some(1)))
            .await;
    let keys = Vec::from_iter((0..20).map(|key| key.to_string()));
    let transfers =
        try_join_all(keys.iter().map(|key| site.account(key).transfer("shop".into(), 1)));
    tokio::try_join!(transfers, try_join_all((0..20).map(|_| site.account("shop").add(1))))
        .unwrap();
    assert_eq!(site.account("shop").balance().await.unwrap(), (40, 40));
}

async fn a_call_that_does_not_succeed_leaves_the_state_as_it_was(place: Place) {
    let site = Site::start(place).await;
    let account = site.account("ada");
    account.add(1).await.unwrap();
    let ways = [
        ("error", ErrorKind::App),
        ("panic", ErrorKind::Panic),
        ("spin", ErrorKind::Timeout),
        ("sleep", ErrorKind::Timeout),
    ];
    for (how, kind) in ways {
        let timeout = if kind == ErrorKind::Timeout { SOON } else { Duration::MAX };
        fails(account.add_and_fail(2, how.into()).timeout(timeout).await, kind, &["add_and_fail"]);
        assert_eq!(account.entries().await.unwrap(), [1], "{how}");
    }
    let (door, mut knocks) = door();
    let cancelled = started(account.add_and_knock(3, door));
    let _open = knocks.recv().await;
    drop(cancelled);
    assert_eq!(account.entries().await.unwrap(), [1]);
}

async fn a_call_that_changes_nothing_saves_nothing(place: Place) {
    let site = Site::with(place, BANK, |config| config.durable.awake = 0).await;
    assert_eq!(site.account("nobody").balance().await.unwrap(), (0, 0));
    let tags = Vec::from_iter((0..50).map(|tag| tag.to_string()));
    site.account("ada").tag(tags.clone()).await.unwrap();
    let saved = async || site.accounts().state::<serde_json::Value>("ada").await.unwrap().unwrap();
    let before = saved().await;
    // Each of these has a new instance, whose set has another order.
    for _ in 0..3 {
        assert_eq!(site.account("ada").tag(tags.clone()).await.unwrap(), 50);
    }
    assert_eq!((saved().await, site.keys().await), (before, strings(["ada"])));
}

async fn an_idempotency_key_gives_the_first_result(place: Place) {
    let mut site = Site::start(place).await;
    let twice =
        join_all([(); 2].map(|()| site.account("ada").add(5).idempotency_key("order-1"))).await;
    assert_eq!(twice.into_iter().collect::<Result<Vec<_>>>().unwrap(), [(1, 5); 2]);
    assert_eq!(site.account("ada").add(1).await.unwrap(), (2, 6));
    site.restart(BANK).await;

    let account = site.account("ada");
    assert_eq!(account.add(5).retry(2).idempotency_key("order-1").await.unwrap(), (1, 5));
    assert_eq!(
        site.guest.call::<(usize, i64)>("add_once", (&account, 5, "order-1")).await.unwrap(),
        (1, 5)
    );
    assert_eq!(site.account("bob").add(9).idempotency_key("order-1").await.unwrap(), (1, 9));
    fails(
        account.note(1).idempotency_key("order-1").await,
        ErrorKind::Invalid,
        &["order-1", "`add`"],
    );
    // A call that fails has not used its key.
    fails(
        account.add_and_fail(1, "error".into()).idempotency_key("order-2").await,
        ErrorKind::App,
        &[],
    );
    assert_eq!(account.add(1).idempotency_key("order-2").await.unwrap(), (3, 7));
    let function = site.guest.call::<()>("add_all", ("ada", [1])).idempotency_key("order-3");
    fails(function.await, ErrorKind::NotFound, &["only in a call to a durable worker"]);
}

async fn idempotency_keys_are_bounded_in_number_and_age(place: Place) {
    let site = Site::with(place, BANK, |config| {
        config.durable.idempotency_keys = 2;
        config.guest("brief").durable.idempotency_timeout = Some(SOON);
    })
    .await;
    let mut counts = Vec::new();
    for key in ["a", "b", "c", "b", "a"] {
        counts.push(site.account("ada").add(1).idempotency_key(key).await.unwrap().0);
    }
    assert_eq!(counts, [1, 2, 3, 2, 4]);
    let brief = site
        .host
        .load(Source::from(BANK).named("brief"))
        .await
        .unwrap()
        .durable::<dyn Account>("ada");
    while brief.add(1).idempotency_key("a").await.unwrap() == (1, 1) {}
}

async fn settings_bound_the_state_the_keys_the_bytes_and_the_alarms(place: Place) {
    let site = Site::with(place, BANK, |config| {
        let small = &mut config.guest("small").durable;
        (small.keys, small.total_size, small.alarms) = (Some(3), Some(4000), Some(1));
    })
    .await;
    assert_eq!(site.account("ada").note(1_000_000).await.unwrap(), 0);
    fails(
        site.account("ada").note(1 << 20).await,
        ErrorKind::Limit,
        &["`durable.state_size` of 1MiB"],
    );
    assert_eq!(site.account("ada").note(0).await.unwrap(), 1_000_000);

    let small = site.host.load(Source::from(BANK).named("small")).await.unwrap();
    let [a, b, c, d] = ["a", "b", "c", "d"].map(|key| small.durable::<dyn Account>(key));
    tokio::try_join!(a.add(1), b.add(1), c.add(1)).unwrap();
    fails(d.add(1).await, ErrorKind::Limit, &["`durable.keys` of 3"]);
    assert_eq!(d.balance().await.unwrap(), (0, 0));
    a.note(3000).await.unwrap();
    fails(b.note(3000).await, ErrorKind::Limit, &["`durable.total_size`"]);
    b.remind(Some(1 << 30), 0).await.unwrap();
    fails(c.remind(Some(1 << 30), 0).await, ErrorKind::Limit, &["`durable.alarms` of 1"]);
    // What is freed can be used again.
    b.remind(None, 0).await.unwrap();
    small.durable_class("Account").delete("a").await.unwrap();
    tokio::try_join!(d.add(1), b.note(3000), c.remind(Some(1 << 30), 0)).unwrap();
}

async fn an_ordinary_handle_cannot_be_saved(place: Place) {
    let site = Site::start(place).await;
    let outcome = site.accounts().worker("ada").call::<()>("set_partner", (door().0,)).await;
    fails(outcome, ErrorKind::Mismatch, &["a handle that is not a durable worker's"]);
    assert!(site.account("ada").partner().await.unwrap().is_none());
}

async fn new_code_migrates_the_state_and_what_it_cannot_read_stays(place: Place) {
    let site = Site::start(place).await;
    let (ada, bob, profile) =
        (site.account("ada"), site.account("bob"), site.guest.durable::<dyn Profile>("ada"));
    tokio::try_join!(ada.add(2), ada.add(3), bob.add(4), profile.rename("Ada".into())).unwrap();

    site.guest.replace(NEW_BANK).await.unwrap();
    assert_eq!(site.accounts().worker("ada").call::<u32>("version", ()).await.unwrap(), 2);
    assert_eq!((ada.add(1).await.unwrap(), bob.balance().await.unwrap()), ((3, 6), (1, 4)));
    fails(
        profile.rename("Eve".into()).await,
        ErrorKind::Mismatch,
        &["the saved state is not a", "Renames"],
    );

    site.guest.replace(BANK).await.unwrap();
    assert_eq!(profile.rename("Ada".into()).await.unwrap(), "Ada");
    assert_eq!(bob.entries().await.unwrap(), [4]);
    fails(ada.add(1).await, ErrorKind::Mismatch, &["has version 2, and this code has 1"]);
    assert_eq!(site.accounts().state("ada").await.unwrap(), Some((3, 6)));
}

async fn keys_are_listed_in_pages_read_and_deleted(place: Place) {
    let site = Site::start(place).await;
    let users = Vec::from_iter((0..25).map(|number| format!("a-long-prefix/user-{number:02}")));
    let others = strings(["a-long-prefix/", "a-long-prefix/v", "b"]);
    try_join_all(users.iter().chain(&others).map(|key| site.account(key).add(1))).await.unwrap();
    site.account("a-long-prefix/user-00-unsaved").balance().await.unwrap();

    let (accounts, mut listed) = (site.accounts(), Vec::<String>::new());
    for length in [10, 10, 5, 0] {
        let page =
            accounts.keys("a-long-prefix/user-", listed.last().map(|it| &**it), 10).await.unwrap();
        assert_eq!(page.len(), length);
        listed.extend(page);
    }
    assert_eq!(listed, users);
    fails(accounts.keys("", None, 10_001).await, ErrorKind::Limit, &["10000"]);

    let state = async |key| accounts.state::<serde_json::Value>(key).await.unwrap();
    assert_eq!(state("b").await.unwrap()["entries"], serde_json::json!([1]));
    assert!(accounts.delete("b").await.unwrap() && !accounts.delete("b").await.unwrap());
    assert_eq!((state("b").await, accounts.keys("b", None, 9).await.unwrap()), (None, Vec::new()));
    assert_eq!(site.account("b").add(2).await.unwrap(), (1, 2));
}
