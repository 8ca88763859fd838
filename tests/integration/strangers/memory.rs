//! What an instance costs the host outside its memories.

use isolatch::ErrorKind;

use super::{copies, identity, lifting_f, numbered, try_load};
use crate::support::{fails, heap, in_its_own_process};

const MIB: u64 = 1 << 20;

/// Each takes some hundreds of KiB in an instance.
fn bulky_modules() -> [String; 4] {
    let references = numbered(2_000, |index| format!("{index} "));
    [
        "(global (mut i32) (i32.const 1))".repeat(20_000),
        format!("{} (elem declare func {references})", "(func)".repeat(2_000)),
        format!("(func) (elem func {})", "0 ".repeat(4_000)),
        r#"(data "a")"#.repeat(10_000),
    ]
}

#[tokio::test]
async fn what_can_never_fit_is_refused_at_load() {
    let small = |config: &mut isolatch::Config| config.limits.memory = 16 * MIB;
    for module in bulky_modules() {
        let outcome = try_load(&identity("", &copies(&module, 990)), small).await;
        fails(outcome, ErrorKind::Load, &["`limits.memory` of 16MiB", "globals"]);
    }
    for fields in ["(memory 300)", "(table 3000000 funcref)", "(memory i64 0x1000000000000)"] {
        fails(try_load(&identity(fields, ""), small).await, ErrorKind::Load, &[]);
    }
}

#[tokio::test]
async fn instances_are_counted_through_nested_components_and_their_arguments() {
    let [globals, ..] = bulky_modules();
    let instantiate = "(core instance (instantiate $given))".repeat(30);
    let nest = r#"(instance (instantiate $inner (with "given" (core module $passed))))"#.repeat(30);
    let beside = format!(
        r#"(core module $bulky {globals})
        (instance $box (export "it" (core module $bulky)))
        (alias export $box "it" (core module $passed))
        (component $middle
          (component $inner (import "given" (core module $given)) {instantiate})
          {nest})
        (instance (instantiate $middle))"#
    );
    fails(try_load(&identity("", &beside), |_| {}).await, ErrorKind::Load, &["`limits.memory`"]);
}

#[tokio::test]
async fn the_hosts_heap_stays_within_what_is_counted() {
    if !in_its_own_process("true") {
        return;
    }
    for module in bulky_modules() {
        let wasm = identity("", &copies(&module, 300));
        let guest = try_load(&wasm, |_| {}).await.unwrap();
        let peak = heap::Peak::start();
        assert_eq!(guest.call::<u32>("f", (1,)).await.unwrap(), 1);
        let below_the_cost = peak.bytes() as u64 - 5 * MIB;
        let outcome = guest.call::<u32>("f", (1,)).memory(below_the_cost).await;
        fails(outcome, ErrorKind::OutOfMemory, &["`limits.memory`"]);
    }
}

#[tokio::test]
async fn overhead_leaves_less_for_memories_to_grow() {
    let grow = "(memory 0) (func $f (param i32) (result i32) (memory.grow (local.get 0)))";
    let [globals, ..] = bulky_modules();
    for (count, outcome) in [(1, 0), (30, u32::MAX)] {
        let wasm = lifting_f(grow, &copies(&globals, count));
        let guest = try_load(&wasm, |config| config.limits.memory = 16 * MIB).await.unwrap();
        assert_eq!(guest.call::<u32>("f", (256,)).await.unwrap(), outcome);
    }
}
