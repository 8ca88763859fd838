//! Instances that start from the state after the init function.

use std::collections::BTreeSet;
use std::fs;

use isolatch::{Config, ErrorKind, Host, Source};
use isolatch_guests::{INDEXED, INITIALISED, MATH, STATEFUL};
use tempfile::TempDir;

use super::system::resident;
use super::{counts, grant, hostile, stateful};
use crate::support::{Log, component, config, fails, in_its_own_process, load};

fn snapshot(config: &mut Config) {
    (config.pool.snapshot, config.pool.init) = (true, Some("set_up".to_owned()));
}

fn runs(data: &TempDir) -> usize {
    fs::read(data.path().join("runs")).unwrap().len()
}

#[tokio::test]
async fn init_runs_once_for_each_version_and_every_call_and_spawn_starts_after_it() {
    for (rewind, reuse) in [(true, 1), (false, 1), (true, 2)] {
        let (_, guest, data) = stateful(|config| {
            snapshot(config);
            (config.pool.rewind, config.pool.reuse) = (rewind, reuse);
        })
        .await;
        assert_eq!(runs(&data), 1);
        for call in 0..4 {
            let earlier = (call % reuse) as u8;
            assert_eq!(guest.call::<u8>("bump", (5 << 20,)).await.unwrap(), 8 + earlier);
            assert_eq!(guest.spawn::<u64>("count", ()).await.unwrap().1, 101);
        }
        fails(guest.call::<()>("leave", ("panic",)).await, ErrorKind::Panic, &[]);
        assert_eq!(guest.call::<u64>("count", ()).await.unwrap(), 101);
        assert_eq!(runs(&data), 1);
        guest.replace(STATEFUL).await.unwrap();
        assert_eq!(guest.call::<u64>("count", ()).await.unwrap(), 101);
        assert_eq!(runs(&data), 2);
    }
}

#[tokio::test]
async fn without_a_snapshot_a_named_init_runs_for_each_call_and_the_hook_never() {
    let (_, guest, data) = stateful(|config| config.pool.init = Some("set_up".to_owned())).await;
    for _ in 0..3 {
        assert_eq!(guest.call::<(u64, u64, bool)>("seeds", ()).await.unwrap().1, 0);
    }
    assert_eq!(runs(&data), 3);
    for hidden in ["set_up", "reseed", "$restored"] {
        assert!(guest.functions().iter().all(|function| function.name() != hidden));
        fails(guest.call::<()>(hidden, ()).await, ErrorKind::NotFound, &[]);
    }
}

#[tokio::test]
async fn seeds_are_copied_and_the_hook_makes_new_ones_and_the_clock_goes_on() {
    let (_, guest, _data) = stateful(snapshot).await;
    let mut all = vec![guest.spawn::<(u64, u64, bool)>("seeds", ()).await.unwrap().1];
    for _ in 0..4 {
        all.push(guest.call("seeds", ()).await.unwrap());
    }
    assert_eq!(all.iter().map(|it| it.0).collect::<BTreeSet<_>>().len(), 1);
    assert_eq!(all.iter().map(|it| it.1).collect::<BTreeSet<_>>().len(), 5);
    assert!(all.iter().all(|&(_, seed, is_later)| seed != 0 && is_later));
}

#[tokio::test]
async fn the_streams_directories_and_pollables_that_init_kept_work_in_each_call() {
    let log = Log::capture();
    let (host, guest, _data) = stateful(snapshot).await;
    for _ in 0..3 {
        guest.call::<(u64, Vec<u8>)>("chatter", ()).await.unwrap();
        assert_eq!(guest.call::<String>("read", ("/data/secret",)).await.unwrap().len(), 100_000);
        assert_eq!(guest.call::<u64>("count", ()).await.unwrap(), 101);
    }
    assert_eq!(counts(&host).await, (9, vec![]));
    for (line, stream) in [(" out ", "stream=stdout"), (" err ", "stream=stderr")] {
        let text = log.text();
        assert_eq!(
            text.lines().filter(|it| it.contains(line) && it.contains(stream)).count(),
            4,
            "{text}"
        );
    }
}

#[tokio::test]
async fn a_guest_of_the_sdk_needs_only_the_one_setting_and_a_guest_without_init_ignores_it() {
    let (host, guest) = load(INITIALISED, |config| config.pool.snapshot = true).await;
    assert_eq!(guest.call::<u32>("inits", ()).await.unwrap(), 1);
    assert_eq!(host.load(MATH).await.unwrap().call::<i64>("add", (1, 2)).await.unwrap(), 3);
}

#[tokio::test]
async fn any_component_can_name_its_init_export() {
    let text = "[guests.indexed.pool]\nsnapshot = true\ninit = \"init\"";
    let (host, guest) =
        load(INDEXED, |config| config.guests = text.parse::<Config>().unwrap().guests).await;
    let (_, plain) = load(INDEXED, |config| config.pool.init = Some("init".to_owned())).await;
    let wanted: u64 = plain.call("look-up", (2_000_000,)).await.unwrap();
    for _ in 0..3 {
        assert_eq!(guest.call::<u64>("look-up", (2_000_000,)).await.unwrap(), wanted);
    }
    assert_eq!(counts(&host).await, (3, vec![]));
    assert_eq!(
        guest.isolate().await.unwrap().call::<u64>("look-up", (2_000_000,)).await.unwrap(),
        wanted
    );
}

#[tokio::test]
async fn an_init_that_cannot_be_named_is_an_error_at_load() {
    let cases = [
        (INDEXED, "nit", "there is no function `nit`"),
        (INDEXED, "look-up", "must take no arguments"),
        (INITIALISED, "inits", "an init function of its own, `set_up`"),
    ];
    for (path, init, words) in cases {
        let mut config = config();
        config.pool.init = Some(init.to_owned());
        fails(Host::new(config).unwrap().load(path).await, ErrorKind::Load, &[words]);
    }
}

#[tokio::test]
async fn an_init_that_leaves_something_open_or_fails_is_an_error_that_says_so() {
    let cases = [
        ("file", ErrorKind::Load, "leaves a file open"),
        ("socket", ErrorKind::Load, "leaves a socket open"),
        ("handle", ErrorKind::Load, "leaves a handle open"),
        ("timer", ErrorKind::Load, "leaves a timer open"),
        ("task", ErrorKind::Load, "leaves a task running"),
        ("call", ErrorKind::App, "cannot call its own guest"),
        ("error", ErrorKind::App, "it went wrong"),
        ("panic", ErrorKind::Panic, "it gave up"),
    ];
    for (what, kind, words) in cases {
        let mut config = config();
        let _data = grant(&mut config);
        snapshot(&mut config);
        config.grants.env.insert("LEAVE".to_owned(), what.to_owned());
        fails(Host::new(config).unwrap().load(STATEFUL).await, kind, &[words, "set_up"]);
    }
}

#[tokio::test]
async fn a_snapshot_keeps_a_guests_own_resources_and_refuses_a_changed_table() {
    let text = |more| {
        format!(
            r#"(component
            (type $own (resource (rep i32)))
            (core func $new (canon resource.new $own))
            (core func $rep (canon resource.rep $own))
            (core func $drop (canon resource.drop $own))
            (core module $M
                (import "" "new" (func $new (param i32) (result i32)))
                (import "" "rep" (func $rep (param i32) (result i32)))
                (import "" "drop" (func $drop (param i32)))
                (table 1 funcref)
                (global $kept (mut i32) (i32.const 0))
                (func (export "init")
                    (call $new (i32.const 1))
                    (global.set $kept (call $new (i32.const 42)))
                    call $drop
                    {more})
                (func (export "take") (result i32) (call $rep (global.get $kept)) (call $drop (global.get $kept))))
            (core instance $m (instantiate $M (with "" (instance
                (export "new" (func $new)) (export "rep" (func $rep)) (export "drop" (func $drop))))))
            (func (export "init") (canon lift (core func $m "init")))
            (func (export "take") (result u32) (canon lift (core func $m "take"))))"#
        )
    };
    let (host, _) = hostile(|config| {
        let pool = &mut config.guest("own").pool;
        (pool.snapshot, pool.init) = (Some(true), Some(Some("init".to_owned())));
    })
    .await;
    let load = |more| host.load(Source::from(component(&text(more))).named("own"));
    let guest = load("").await.unwrap();
    for _ in 0..3 {
        assert_eq!(guest.call::<u32>("take", ()).await.unwrap(), 42);
    }
    let changed = load("(table.set (i32.const 0) (ref.null func))").await;
    fails(changed, ErrorKind::Load, &["`pool.snapshot`", "changes a table"]);
}

#[tokio::test]
async fn a_handle_that_one_inner_component_gives_another_is_back_for_the_next_call() {
    let text = r#"(component
        (import "wasi:io/streams@0.2.0" (instance $streams (export "output-stream" (type (sub resource)))))
        (alias export $streams "output-stream" (type $stream))
        (import "wasi:cli/stdout@0.2.0" (instance $stdout
            (export "output-stream" (type $its (eq $stream)))
            (export "get-stdout" (func (result (own $its))))))
        (component $Taker
            (import "stream" (type $stream (sub resource)))
            (core module $M (func (export "take") (param i32) (result i32) local.get 0))
            (core instance $m (instantiate $M))
            (func (export "take") (param "it" (own $stream)) (result u32) (canon lift (core func $m "take"))))
        (instance $taker (instantiate $Taker (with "stream" (type $stream))))
        (component $Giver
            (import "stream" (type $stream (sub resource)))
            (import "get" (func $get (result (own $stream))))
            (import "take" (func $take (param "it" (own $stream)) (result u32)))
            (core func $get (canon lower (func $get)))
            (core func $take (canon lower (func $take)))
            (core module $M
                (import "" "get" (func $get (result i32)))
                (import "" "take" (func $take (param i32) (result i32)))
                (func (export "init") (drop (call $get)))
                (func (export "give") (result i32) (call $take (i32.const 1))))
            (core instance $m (instantiate $M (with "" (instance (export "get" (func $get)) (export "take" (func $take))))))
            (func (export "init") (canon lift (core func $m "init")))
            (func (export "give") (result u32) (canon lift (core func $m "give"))))
        (instance $giver (instantiate $Giver
            (with "stream" (type $stream)) (with "get" (func $stdout "get-stdout")) (with "take" (func $taker "take"))))
        (export "init" (func $giver "init"))
        (export "give" (func $giver "give")))"#;
    let (host, guest) = load(component(text), |config| {
        (config.pool.snapshot, config.pool.init) = (true, Some("init".to_owned()));
    })
    .await;
    for _ in 0..4 {
        assert_eq!(guest.call::<u32>("give", ()).await.unwrap(), 1);
    }
    assert_eq!(counts(&host).await, (4, vec![]));
}

#[tokio::test]
async fn instances_share_the_pages_that_they_do_not_write() {
    if !in_its_own_process("true") {
        return;
    }
    let (_, guest) = load(INDEXED, |config| {
        (config.pool.snapshot, config.pool.init) = (true, Some("init".to_owned()));
    })
    .await;
    let (before, mut isolates) = (resident(), Vec::new());
    for _ in 0..10 {
        let isolate = guest.isolate().await.unwrap();
        for index in (0..2_500_000).step_by(50_000) {
            isolate.call::<u64>("look-up", (index,)).await.unwrap();
        }
        isolates.push(isolate);
    }
    assert!(resident() < before + (10 << 20), "each has 20 MB");
}

#[tokio::test]
async fn a_snapshot_is_never_on_disk_so_other_grants_get_another() {
    let cache = TempDir::new().unwrap();
    let directory = cache.path().join("cache");
    let mut seeds = BTreeSet::new();
    for _ in 0..2 {
        let (_, guest, data) = stateful(|config| {
            snapshot(config);
            config.cache.directory = Some(directory.clone());
        })
        .await;
        assert!(seeds.insert(guest.call::<(u64, u64, bool)>("seeds", ()).await.unwrap().0));
        assert_eq!(runs(&data), 1);
    }
    let sizes: Vec<_> =
        fs::read_dir(directory).unwrap().map(|it| it.unwrap().metadata().unwrap().len()).collect();
    assert!(matches!(sizes[..], [code] if code < 20 << 20), "{sizes:?}");
}
