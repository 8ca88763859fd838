//! What a guest sees in a rewound instance, against what it sees in a new one.

use isolatch::pool::Discard;
use isolatch::{Bytes, ErrorKind};
use isolatch_fuzz::rewind;

use super::{UNDONE, counts, hostile, run, stateful};
use crate::support::{component, fails, in_its_own_process, load};

/// Makes each set of the changes that can be undone, and checks that no call sees another's.
pub async fn check_every_undone_change() {
    let (_, never_rewound) = hostile(|config| config.pool.rewind = false).await;
    let (host, guest) = hostile(|_| {}).await;
    let wanted = run(&never_rewound, 0, &[]).await.unwrap();
    for bits in 0..=UNDONE {
        // An argument is one more thing that the host writes.
        assert_ne!(run(&guest, bits, &[1; 20_000]).await.unwrap(), wanted);
        assert_eq!(run(&guest, bits, &[]).await.unwrap(), wanted, "after {bits:#x}");
    }
    assert_eq!(counts(&host).await, (2 * u64::from(UNDONE + 1), vec![]));
}

#[tokio::test]
async fn no_change_to_a_memory_a_global_or_a_handle_reaches_the_next_call() {
    check_every_undone_change().await;
}

#[tokio::test]
async fn the_components_inside_a_component_are_rewound_too() {
    let (host, guest) = hostile(|_| {}).await;
    for _ in 0..3 {
        assert_eq!(guest.call::<u32>("step", ()).await.unwrap(), 0x10106);
    }
    assert_eq!(counts(&host).await, (3, vec![]));
}

#[test]
fn random_modules_see_in_a_rewound_instance_what_they_see_in_a_new_one() {
    if !in_its_own_process("true") {
        return;
    }
    for seed in 0..100 {
        println!("seed {seed}");
        let mut input = [0; 4096];
        fastrand::Rng::with_seed(seed).fill(&mut input);
        rewind::try_calls(&input);
    }
    println!("{} rewinds", rewind::rewinds());
    assert!(rewind::rewinds() > 200);
}

#[tokio::test]
async fn a_change_that_cannot_be_undone_discards_the_instance() {
    let (host, guest) = hostile(|_| {}).await;
    let wanted = run(&guest, 0, &[]).await.unwrap();
    for bit in 8..17 {
        assert_eq!(run(&guest, 1 << bit | UNDONE, &[]).await.unwrap(), wanted);
        assert_eq!(run(&guest, 0, &[]).await.unwrap(), wanted, "after bit {bit}");
    }
    fails(run(&guest, 1 << 17 | UNDONE, &[]).await, ErrorKind::Trap, &["unreachable"]);
    assert_eq!(run(&guest, 0, &[]).await.unwrap(), wanted);
    let discards =
        [(Discard::Trap, 1), (Discard::Table, 6), (Discard::Segment, 2), (Discard::GcHeap, 1)];
    assert_eq!(counts(&host).await, (11, discards.into()));
}

#[tokio::test]
async fn a_memory_that_grew_traps_past_its_old_end_again() {
    let (host, guest) = hostile(|_| {}).await;
    for (function, words) in [("load", "out of bounds"), ("copy", "out of bounds"), ("send", "")] {
        run(&guest, UNDONE, &[]).await.unwrap();
        fails(guest.call::<Option<Bytes>>(function, ()).await, ErrorKind::Trap, &[words]);
    }
    assert_eq!(counts(&host).await, (3, vec![(Discard::Trap, 3)]));
}

#[tokio::test]
async fn each_call_has_all_of_its_limits_and_no_more() {
    let (host, guest) = hostile(|config| {
        (config.limits.handles, config.limits.memory) = (8, 12 << 20);
        config.limits.fuel = Some(10_000_000);
    })
    .await;
    let wanted = run(&guest, 0, &[]).await.unwrap();
    for _ in 0..40 {
        assert_eq!(run(&guest, UNDONE, &[]).await.unwrap(), wanted);
        guest.call::<()>("hold", (16,)).await.unwrap();
    }
    assert_eq!(counts(&host).await, (81, vec![]));
    fails(guest.call::<()>("hold", (17,)).await, ErrorKind::Limit, &["limits.handles"]);
}

#[tokio::test]
async fn a_limit_that_one_call_tightens_holds_for_that_call_alone() {
    let (host, guest, _data) = stateful(|_| {}).await;
    let fill = |bytes: usize| guest.call::<u64>("fill", (bytes,));
    fill(8 << 20).await.unwrap();
    fill(1 << 20).memory(4 << 20).await.unwrap();
    fill(8 << 20).await.unwrap();
    assert_eq!(counts(&host).await, (3, vec![]));
    fails(fill(8 << 20).memory(4 << 20).await, ErrorKind::OutOfMemory, &["4MiB"]);
    fill(1).await.unwrap();
    fails(fill(1).memory(64 << 10).await, ErrorKind::OutOfMemory, &["64KiB"]);
}

#[tokio::test]
async fn a_call_needs_as_much_fuel_in_a_new_instance_as_in_a_rewound_one() {
    let (_, guest, _data) = stateful(|config| config.limits.fuel = Some(1 << 40)).await;
    let count = |fuel| guest.call::<u64>("count", ()).fuel(fuel);
    let (mut too_little, mut enough) = (0, 1 << 20);
    while too_little + 1 < enough {
        let fuel = u64::midpoint(too_little, enough);
        count(1 << 20).await.unwrap();
        *if count(fuel).await.is_ok() { &mut enough } else { &mut too_little } = fuel;
    }
    // Each failure leaves the next call a new instance.
    for _ in 0..2 {
        fails(count(too_little).await, ErrorKind::OutOfFuel, &[]);
    }
    count(enough).await.unwrap();
}

#[tokio::test]
async fn what_the_host_wrote_for_a_guest_is_gone_with_its_call() {
    let (host, guest, _data) = stateful(|_| {}).await;
    let hash = async || guest.call::<u64>("hash_memory", (8,)).await.unwrap();
    let new = hash().await;
    assert_eq!(guest.call::<String>("read", ("/data/secret",)).await.unwrap().len(), 100_000);
    assert_eq!(hash().await, new);
    guest.call::<(u64, Vec<u8>)>("chatter", ()).await.unwrap();
    let error = fails(guest.call::<()>("leave", ("error",)).await, ErrorKind::App, &[]);
    assert_eq!(error.output(), "");
    assert_eq!(hash().await, new);
    assert_eq!(counts(&host).await, (6, vec![]));
}

/// The guest makes no resource of its own, so only its import can have used the table.
#[tokio::test]
async fn a_resource_of_wasi_gets_the_same_number_in_each_call() {
    let text = r#"(component
        (import "wasi:io/streams@0.2.0" (instance $streams (export "output-stream" (type (sub resource)))))
        (alias export $streams "output-stream" (type $stream))
        (import "wasi:cli/stdout@0.2.0" (instance $stdout
            (export "output-stream" (type $its (eq $stream)))
            (export "get-stdout" (func (result (own $its))))))
        (core func $get (canon lower (func $stdout "get-stdout")))
        (core module $M (import "" "get" (func $get (result i32))) (func (export "f") (result i32) call $get))
        (core instance $m (instantiate $M (with "" (instance (export "get" (func $get))))))
        (func (export "f") (result u32) (canon lift (core func $m "f"))))"#;
    let (host, guest) = load(component(text), |config| config.limits.handles = 8).await;
    for _ in 0..40 {
        assert_eq!(guest.call::<u32>("f", ()).await.unwrap(), 1);
    }
    assert_eq!(counts(&host).await, (40, vec![]));
}

#[tokio::test]
async fn a_guest_cannot_take_the_names_that_expose_its_state() {
    let (host, guest) = hostile(|_| {}).await;
    let names: Vec<_> = guest.functions().iter().map(|it| it.name().to_owned()).collect();
    assert_eq!(names, ["step", "run", "hold", "load", "copy", "send"]);
    fails(guest.call::<()>("isolatch-reserved-handles", ()).await, ErrorKind::NotFound, &[]);

    let core = r#"(component (core module (func (export "isolatch-reserved-handles"))))"#;
    let outer = r#"(component (type $t u8) (export "ISOLATCH-RESERVED-handles" (type $t)))"#;
    for text in [core, outer] {
        fails(host.load(component(text)).await, ErrorKind::Load, &["`isolatch-reserved`"]);
    }
    let alias = r#"(component (core module $M (memory 1)) (core instance $m (instantiate $M))
        (alias core export $m "isolatch-reserved-0" (core memory)))"#;
    fails(host.load(component(alias)).await, ErrorKind::Load, &["isolatch-reserved-0"]);
}
