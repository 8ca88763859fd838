//! Code that runs for long without a loop or a call that wasmtime would check.
//!
//! Fuel is checked wherever the epoch is. So a shape that runs out of fuel can be interrupted, and
//! that needs no clock to tell.

use futures::FutureExt;
use isolatch::ErrorKind;

use super::{identity, lifting_f, try_load};
use crate::support::{SOON, component, fails};

const DEPTH: u32 = 20_000;
/// Enough for the way down, and not for the way back.
const FUEL: u64 = 30 * DEPTH as u64;

fn roots(count: usize) -> String {
    format!("f64.convert_i32_u {} i32.trunc_f64_u ", "f64.sqrt ".repeat(count))
}

/// Recurses by `call`, and runs `after` on the result at each level.
fn recursion(call: &str, after: &str) -> String {
    format!(
        "(func $f (param i32) (result i32)
          (if (result i32) (local.get 0)
            (then (i32.sub (local.get 0) (i32.const 1)) {call}) (else (i32.const 7)))
          {after})"
    )
}

async fn runs_out_of_fuel(wasm: &[u8]) {
    let guest = try_load(wasm, |config| config.limits.fuel = Some(FUEL)).await.unwrap();
    guest.call::<u32>("f", (3,)).await.unwrap();
    let error = fails(guest.call::<u32>("f", (DEPTH,)).await, ErrorKind::OutOfFuel, &[]);
    assert!(!error.backtrace().concat().contains("check"), "{error}");
}

#[tokio::test]
async fn the_way_back_from_deep_recursion_times_out_and_lets_others_run() {
    let wasm = lifting_f(&recursion("call $f", &roots(50_000)), "");
    let guest = try_load(&wasm, |config| config.pool.threads = Some(1)).await.unwrap();
    let endless = crate::support::started(guest.call::<u32>("f", (100_000,)));
    fails(guest.call::<u32>("f", (100_000,)).timeout(SOON).await, ErrorKind::Timeout, &[]);
    assert_eq!(guest.call::<u32>("f", (1,)).await.unwrap(), 1);
    assert!(endless.now_or_never().is_none());
}

#[tokio::test]
async fn every_way_of_returning_is_checked() {
    let work = roots(200);
    let helpers = "(type $t (func (param i32) (result i32))) (table funcref (elem $f))
        (func $hop (type $t) (call $f (local.get 0)))
        (func $tail (type $t) (return_call $f (local.get 0)))";
    let calls = [
        "call $f",
        "call $hop",
        "call $tail",
        "i32.const 0 call_indirect (type $t)",
        "ref.func $f call_ref $t",
    ];
    for call in calls {
        runs_out_of_fuel(&lifting_f(&(recursion(call, &work) + helpers), "")).await;
    }
    for exit in ["return", "br 0", "i32.const 1 br_if 0", "i32.const 0 br_table 0 0"] {
        runs_out_of_fuel(&lifting_f(&recursion("call $f", &format!("{work} {exit}")), "")).await;
    }
}

#[tokio::test]
async fn work_while_an_exception_unwinds_is_checked() {
    let fields = format!(
        "(tag $e (param i32))
        (func $dive (param i32)
          (if (i32.eqz (local.get 0)) (then (throw $e (i32.const 7))))
          (block $caught (result i32)
            (try_table (catch $e $caught) (call $dive (i32.sub (local.get 0) (i32.const 1))))
            unreachable)
          {} throw $e)
        (func $f (param i32) (result i32)
          (try_table (catch $e 0) (call $dive (local.get 0))) unreachable)",
        roots(200)
    );
    runs_out_of_fuel(&lifting_f(&fields, "")).await;
}

#[tokio::test]
async fn a_throw_has_only_so_many_catch_clauses_to_try_in_each_frame() {
    let catching = |clause: &str, count: usize| {
        let half = format!("try_table {}", clause.repeat(count / 2));
        let code = format!("block {half} block {half} call $catcher end end end end");
        identity(&format!("(tag $e) (func $catcher {code} {code})"), "")
    };
    try_load(&catching("(catch $e 0)", 64), |_| {}).await.unwrap();
    try_load(&catching("(catch_all 0)", 200), |_| {}).await.unwrap();
    let outcome = try_load(&catching("(catch $e 0)", 66), |_| {}).await;
    fails(outcome, ErrorKind::Load, &["`catcher`", "64 catch clauses"]);
}

#[tokio::test]
async fn runs_of_small_bulk_operations_are_checked() {
    for operation in [
        "(memory.fill (i32.const 0) (i32.const 1) (i32.const 64))",
        "(memory.copy (i32.const 0) (i32.const 100) (i32.const 64))",
        "(table.fill (i32.const 0) (ref.null func) (i32.const 4))",
        "(drop (memory.grow (i32.const 0)))",
    ] {
        let fields = recursion("call $f", &operation.repeat(30)) + "(memory 1) (table 8 funcref)";
        runs_out_of_fuel(&lifting_f(&fields, "")).await;
    }
}

/// `f` runs `body`, and is lifted with `options`. `$unwind` spends far more than [`FUEL`].
fn with_imports(body: &str, options: &str) -> Vec<u8> {
    let unwind = recursion("call $unwind", &roots(200)).replacen("$f", "$unwind", 1);
    component(&format!(
        r#"(component
          (import "wasi:random/random@0.2.0" (instance $random
            (export "get-random-bytes" (func (param "len" u64) (result (list u8))))))
          (core module $heap
            (memory (export "memory") 80)
            (global $depth (export "depth") (mut i32) (i32.const 0))
            {unwind}
            (func (export "post") (param i32) (drop (call $unwind (local.get 0))))
            (func (export "realloc") (param i32 i32 i32 i32) (result i32)
              (drop (call $unwind (global.get $depth))) (i32.const 64)))
          (core instance $heap (instantiate $heap))
          (core func $bytes (canon lower (func $random "get-random-bytes")
            (memory (core memory $heap "memory")) (realloc (core func $heap "realloc"))))
          (core module $main
            (import "" "bytes" (func $bytes (param i64 i32)))
            (import "heap" "depth" (global $depth (mut i32)))
            (func (export "f") (param i32) (result i32) {body} (local.get 0)))
          (core instance $main (instantiate $main
            (with "heap" (instance $heap)) (with "" (instance (export "bytes" (func $bytes))))))
          (func (export "f") (param "n" u32) (result u32)
            (canon lift (core func $main "f") {options})))"#
    ))
}

#[tokio::test]
async fn allocators_and_post_return_functions_are_checked() {
    let allocate = "(global.set $depth (local.get 0)) (call $bytes (i64.const 1) (i32.const 0))";
    runs_out_of_fuel(&with_imports(allocate, "")).await;
    runs_out_of_fuel(&with_imports("", r#"(post-return (core func $heap "post"))"#)).await;
}

#[tokio::test]
async fn a_run_of_calls_to_the_host_is_checked() {
    let wasm = component(&format!(
        r#"(component
          (import "wasi:random/random@0.2.0" (instance $random
            (export "get-random-u64" (func (result u64)))))
          (core func $draw (canon lower (func $random "get-random-u64")))
          (core module $main
            (import "" "draw" (func $draw (result i64)))
            (func (export "f") {}))
          (core instance $main (instantiate $main (with "" (instance (export "draw" (func $draw))))))
          (func (export "f") (canon lift (core func $main "f"))))"#,
        "(drop (call $draw))".repeat(200)
    ));
    let guest = try_load(&wasm, |config| config.limits.fuel = Some(100)).await.unwrap();
    fails(guest.call::<()>("f", ()).await, ErrorKind::OutOfFuel, &[]);
}

#[tokio::test]
async fn checks_take_none_of_the_stack() {
    let guest = try_load(&lifting_f(&recursion("call $f", "i32.clz"), ""), |_| {}).await.unwrap();
    // The smallest frame is 32 bytes, and `limits.stack` is 4 MiB.
    guest.call::<u32>("f", (125_000,)).await.unwrap();
}

#[tokio::test]
async fn a_rewritten_guest_keeps_its_names() {
    let trap_at_three =
        "drop (if (i32.eq (local.get 0) (i32.const 3)) (then unreachable)) i32.const 0";
    let guest = try_load(&lifting_f(&recursion("call $f", trap_at_three), ""), |_| {}).await;
    let error = fails(guest.unwrap().call::<u32>("f", (4,)).await, ErrorKind::Trap, &[]);
    assert_eq!(error.backtrace(), ["f", "f"]);
}
