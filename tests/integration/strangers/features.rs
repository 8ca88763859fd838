//! The WebAssembly features that are on, and those that are off.

use isolatch::ErrorKind;

use super::{identity, lifting_f, try_load};
use crate::support::fails;

#[tokio::test]
async fn exceptions_are_caught_and_their_garbage_is_collected() {
    let fields = "(tag $e (param i32))
        (func $f (param $n i32) (result i32) (local $sum i32)
          (loop $again
            (block $caught (result i32)
              (try_table (catch $e $caught) (throw $e (i32.const 2))) unreachable)
            (local.set $sum (i32.add (local.get $sum)))
            (br_if $again (local.tee $n (i32.sub (local.get $n) (i32.const 1)))))
          (local.get $sum))";
    let guest = try_load(&lifting_f(fields, ""), |config| config.limits.memory = 1 << 20).await;
    assert_eq!(guest.unwrap().call::<u32>("f", (100_000,)).await.unwrap(), 200_000);
}

#[tokio::test]
async fn an_uncaught_exception_is_a_trap() {
    let wasm = lifting_f("(tag $e) (func $f (param i32) (result i32) (throw $e))", "");
    let guest = try_load(&wasm, |_| {}).await.unwrap();
    fails(guest.call::<u32>("f", (0,)).await, ErrorKind::Trap, &["exception"]);
}

#[tokio::test]
async fn exceptions_that_are_kept_count_against_the_memory_limit() {
    let fields = "(tag $link (param exnref))
        (func $f (param i32) (result i32) (local $chain exnref)
          (loop $again
            (block $caught (result exnref)
              (try_table (catch_all_ref $caught) (throw $link (local.get $chain))) unreachable)
            (local.set $chain)
            (br $again))
          unreachable)";
    let guest = try_load(&lifting_f(fields, ""), |config| config.limits.memory = 1 << 20).await;
    fails(
        guest.unwrap().call::<u32>("f", (0,)).await,
        ErrorKind::OutOfMemory,
        &["`limits.memory`"],
    );
}

#[tokio::test]
async fn a_feature_that_is_off_is_named() {
    for (fields, name) in [
        ("(memory 1 1 shared)", "`threads`"),
        ("(type (struct (field i32)))", "`gc`"),
        ("(memory 1 (pagesize 1))", "`custom-page-sizes`"),
        ("(func try catch_all end)", "`legacy-exceptions`"),
        ("(func unreachable i64.add128 drop drop)", "`wide-arithmetic`"),
    ] {
        let error = fails(try_load(&identity(fields, ""), |_| {}).await, ErrorKind::Load, &[name]);
        assert!(!error.message().contains("--target"), "{error}");
    }
    let outcome = try_load(&identity("", "(type (stream u8))"), |_| {}).await;
    fails(outcome, ErrorKind::Load, &["WASI 0.3"]);
}
