//! Components that would take the compiler far too much, and the child process that compiles.

use std::fs;
use std::time::Duration;

use isolatch::{Config, ErrorKind};

use super::{host, identity, lifting_f, numbered, try_load};
use crate::support::command::run;
use crate::support::{fails, in_its_own_process, program, until};

/// Keeps so many locals live across as many branches, in a function named `tangled`.
fn tangle(size: usize) -> String {
    let fill = numbered(size, |it| {
        format!("(local.set {} (local.tee 0 (i32.mul (local.get 0) (i32.const 3))))", it + 1)
    });
    let forks = numbered(size, |it| {
        let halve = "(local.tee 0 (i32.shr_u (local.get 0) (i32.const 1)))";
        format!("(if (local.get 0) (then (local.set {} {halve})))", it + 1)
    });
    let sum = numbered(size, |it| format!("local.get {} i32.add ", it + 1));
    let locals = "i32 ".repeat(size);
    format!("(param i32) (result i32) (local {locals}) {fill} {forks} local.get 0 {sum}")
}

fn tangled(size: usize) -> Vec<u8> {
    identity(&format!("(func $tangled {})", tangle(size)), "")
}

fn lift_the_bounds(config: &mut Config) {
    config.limits.compile_time = Duration::from_secs(24 * 3600);
    config.limits.compile_memory = 512 << 30;
}

#[tokio::test]
async fn a_tangled_function_is_refused_by_name_and_a_modest_one_runs() {
    let words = ["function 0 (`tangled`) of core module 0", "`limits.compile_time`"];
    fails(try_load(&tangled(8_000), |_| {}).await, ErrorKind::Load, &words);
    let guest = try_load(&lifting_f(&format!("(func $f {})", tangle(300)), ""), |_| {}).await;
    assert_eq!(guest.unwrap().call::<u32>("f", (0,)).await.unwrap(), 0);
}

#[tokio::test]
async fn relatives_of_the_tangle_are_refused() {
    let wide = "i32 ".repeat(1000);
    let fork = "(if (local.get 0) (then (local.set 0 (i32.const 1))))";
    let doubling = numbered(40, |it| {
        let instance = format!("(instance (instantiate $c{it}))");
        format!("(component $c{} {instance} {instance})", it + 1)
    });
    let image = |it| {
        let data = |offset| format!(r#"(data (memory {it}) (i32.const {offset}) "a")"#);
        format!("(memory 256) {} {}", data(0), data(0xfffff0))
    };
    let in_function = |code: String| identity(&format!("(func (param i32) {code})"), "");
    for (what, wasm) in [
        ("many functions", identity(&format!("(func {})", tangle(1_500)).repeat(40), "")),
        (
            "a deep stack",
            in_function("local.get 0 ".repeat(10_000) + &fork.repeat(10_000) + "unreachable"),
        ),
        ("many loops", in_function("(loop)".repeat(100_000))),
        (
            "wide calls",
            identity(
                &format!(
                    "(func $wide (param {wide}) (result {wide}) unreachable)
                    (func (param {wide}) (result {wide}) {} {})",
                    numbered(1000, |it| format!("local.get {it} ")),
                    "call $wide ".repeat(10_000),
                ),
                "",
            ),
        ),
        (
            "nested instances",
            identity("", &format!("(component $c0) {doubling} (instance (instantiate $c40))")),
        ),
        ("images of memories", identity(&numbered(100, image), "")),
    ] {
        println!("{what}");
        fails(try_load(&wasm, |_| {}).await, ErrorKind::Load, &["would", "`limits.compile_"]);
    }
}

#[tokio::test]
async fn other_small_files_that_are_slow_to_compile_are_refused() {
    let declared = format!(
        "(memory 1) (table 1 externref) (tag $e) (func $g) {}",
        "(global (mut i32) (i32.const 0))".repeat(3_000)
    );
    let function = |locals: &str, code: String| {
        identity(&format!("{declared} (func (param i32) (local {locals}) {code})"), "")
    };
    let numbers = "i32 ".repeat(3_000);
    let read_all = numbered(3_000, |it| format!("(drop (local.get {}))", it + 1));
    let write = |it: usize| format!("(local.set {} (i32.load (local.get 0)))", it + 1);
    let nested = |open: &dyn Fn(usize) -> String, inside: &str| {
        format!("{} {inside} {}", numbered(3_000, open), "end ".repeat(3_000))
    };
    let exits = numbered(3_000, |it| format!("{} (br_if 0 (local.get 0))", write(it)));
    let guarded = |it| format!("(if (local.get 0) (then (global.set {it} (local.get 0))))");
    let held = "(table.get (i32.const 0))".repeat(3_000) + &"call $g ".repeat(60_000);
    let segments = r#"(data (i32.add (i32.const 0) (i32.const 0)) "a")"#.repeat(60_000);
    for (what, wasm) in [
        ("values that meet", function(&numbers, format!("(block {exits}) {read_all}"))),
        (
            "nested ifs",
            function(
                &numbers,
                nested(&|it| format!("local.get 0 if {}", write(it)), "") + &read_all,
            ),
        ),
        ("nested loops", function("", nested(&|_| "loop ".into(), ""))),
        (
            "nested catches",
            function("", nested(&|_| "try_table (catch $e 0) ".into(), &"call $g ".repeat(3_000))),
        ),
        ("globals", function("", numbered(3_000, guarded))),
        ("references across calls", function("", held + "unreachable")),
        ("computed data", identity(&format!("(memory 1) {segments}"), "")),
        ("passive elements", identity(&format!("(elem func {})", "0 ".repeat(600_000)), "")),
        ("adapters", identity("", &lowerings_of_a_huge_type(2_000))),
    ] {
        println!("{what}");
        fails(try_load(&wasm, |_| {}).await, ErrorKind::Load, &["would", "`limits.compile_"]);
    }
}

fn lowerings_of_a_huge_type(count: usize) -> String {
    let levels =
        numbered(7, |it| format!("(type $t{} (tuple {}))", it + 1, format!("$t{it} ").repeat(5)));
    let options = r#"(memory (core memory $heap "m")) (realloc (core func $heap "r"))"#;
    format!(
        r#"(type $t0 u8) {levels}
        (core module $heap (memory (export "m") 1) (func (export "g") (param i32 i32))
          (func (export "r") (param i32 i32 i32 i32) (result i32) unreachable))
        (core instance $heap (instantiate $heap))
        (func $g (param "a" (list $t7)) (canon lift (core func $heap "g") {options}))
        {}"#,
        format!("(core func (canon lower (func $g) {options}))").repeat(count)
    )
}

#[tokio::test]
async fn more_globals_than_the_compiler_can_set_are_refused_whatever_the_limits() {
    let wasm = identity(&"(global funcref (ref.func 0))".repeat(70_000), "");
    fails(try_load(&wasm, lift_the_bounds).await, ErrorKind::Load, &["over 60000 globals"]);
}

/// Go's linker writes up to 100,000 segments, and an interpreter has a case for each instruction.
#[tokio::test]
async fn the_extremes_of_real_programs_load() {
    let segments = numbered(100_000, |it| format!(r#"(data (i32.const {}) "abc")"#, 16 * it));
    let elements = format!("(table 200000 funcref) (elem (i32.const 0) {})", "0 ".repeat(200_000));
    let cases = numbered(1_000, |it| {
        let (from, to) = (1 + it % 30, 1 + it % 29);
        format!("end (local.set {to} (i32.load (local.get {from}))) (br_if $next (local.get 0))")
    });
    let interpreter = format!(
        "(func (param i32) (local {}) (loop $next {} local.get 0 br_table {} {cases}))",
        "i32 ".repeat(30),
        "block ".repeat(1_000),
        numbered(1_000, |it| format!("{it} ")),
    );
    let wasm = identity(&format!("(memory 32) {segments} {elements} {interpreter}"), "");
    assert_eq!(try_load(&wasm, |_| {}).await.unwrap().call::<u32>("f", (5,)).await.unwrap(), 5);
}

#[tokio::test]
async fn the_settings_move_the_bounds() {
    let wasm = tangled(1_000);
    let outcome = try_load(&wasm, |config| config.limits.compile_memory = 8 << 20).await;
    fails(outcome, ErrorKind::Load, &["`tangled`", "`limits.compile_memory`"]);
    let outcome = try_load(&wasm, |config| config.limits.compile_time = Duration::from_millis(1));
    fails(outcome.await, ErrorKind::Load, &["`limits.compile_time` of 1ms"]);
}

fn children() -> usize {
    let threads = fs::read_dir("/proc/self/task").unwrap().flatten();
    let lists = threads.flat_map(|thread| fs::read_to_string(thread.path().join("children")));
    lists.map(|list| list.split_whitespace().count()).sum()
}

#[tokio::test]
async fn a_child_compiles_and_is_stopped_by_its_limits_and_by_dropping_the_load() {
    if !in_its_own_process("true") {
        return;
    }
    isolatch::compile_in_child_processes();
    let guest = try_load(&identity("", ""), |_| {}).await.unwrap();
    assert_eq!(guest.call::<u32>("f", (5,)).await.unwrap(), 5);
    fails(try_load(&tangled(8_000), |_| {}).await, ErrorKind::Load, &["`tangled`"]);

    let small = identity("", "");
    let outcome = try_load(&small, |config| config.limits.compile_memory = 2 << 20);
    fails(outcome.await, ErrorKind::Load, &["more than `limits.compile_memory` of 2MiB"]);
    let brief = |config: &mut Config| config.limits.compile_time = Duration::from_millis(20);
    fails(try_load(&tangled(2_000), brief).await, ErrorKind::Load, &["`limits.compile_time`"]);
    until(|| children() == 0).await;

    // Left alone, this would compile for many minutes.
    let host = host(lift_the_bounds);
    let slow = identity(&format!("(func {})", "(loop)".repeat(300_000)), "");
    tokio::select! {
        outcome = host.load(slow) => panic!("it was not compiled: {outcome:?}"),
        () = until(|| children() == 1) => {}
    }
    until(|| children() == 0).await;
}

#[test]
fn the_command_compiles_in_a_child() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name| folder.path().join(name).to_str().unwrap().to_owned();
    let (wasm, config) = (path("small.wasm"), path("config.toml"));
    fs::write(&wasm, identity("", "")).unwrap();
    fs::write(&config, "cache.enabled = false\nlimits.compile_memory = \"2MiB\"").unwrap();
    run(&["call", &wasm, "f", "1", "--config", &config])
        .fails(2, "more than `limits.compile_memory` of 2MiB");
}

/// Started by its loader, a program finds that in `/proc/self/exe`, much as it does under valgrind.
#[test]
fn a_command_that_cannot_start_itself_again_compiles_with_no_child() {
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let loader = maps.split_whitespace().find(|word| word.contains("/ld-")).unwrap();
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("small.wasm"), identity("", "")).unwrap();
    fs::write(folder.path().join("config.toml"), "cache.enabled = false").unwrap();
    let output = std::process::Command::new(loader)
        .arg(program("isolatch").get_program())
        .args(["call", "small.wasm", "f", "5", "--config", "config.toml"])
        .current_dir(&folder)
        .output()
        .unwrap();
    assert_eq!(output.stdout.trim_ascii(), b"5", "{output:?}");
    assert!(String::from_utf8_lossy(&output.stderr).contains("compiles with no child"));
}
