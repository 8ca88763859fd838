//! What it costs the host to convert values for components that were built without the SDK.

use std::fs;
use std::io::{BufRead, BufReader, Write};

use isolatch::unstable::Payload;
use isolatch::{Bytes, Config, DynamicArgs, ErrorKind, Guest, Host};
use isolatch_guests::FOREIGN;
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::command::{finish, run, start, with};
use crate::support::heap::{self, Peak};
use crate::support::{SOON, at_rest, component, fails, in_its_own_process, load, started, until};

const MIB: usize = 1 << 20;

/// A component whose `echo` gives back a list or string of type `$value`, which `types` declares.
///
/// `length` gives only its length, and `calls` how many allocations there have been. `aliased`
/// gives a list of `n` values, each of which is the `length` units that lie at address 64.
fn mirror(types: &str, encoding: &str) -> Vec<u8> {
    let options = format!("(memory $memory) (realloc $realloc) string-encoding={encoding}");
    component(&format!(
        r#"(component
            (core module $m
                (memory (export "memory") 1)
                (global $top (mut i32) (i32.const 64))
                (global $calls (mut i32) (i32.const 0))
                (func $realloc (export "realloc") (param i32 i32 i32) (param $size i32) (result i32)
                    (global.set $calls (i32.add (global.get $calls) (i32.const 1)))
                    (global.get $top)
                    (global.set $top (i32.and (i32.const -8)
                        (i32.add (i32.add (global.get $top) (local.get $size)) (i32.const 7))))
                    (drop (memory.grow (i32.sub
                        (i32.add (i32.shr_u (global.get $top) (i32.const 16)) (i32.const 1))
                        (memory.size)))))
                (func $allocate (param i32) (result i32)
                    (call $realloc (i32.const 0) (i32.const 0) (i32.const 8) (local.get 0)))
                (func $echo (export "echo") (param i32 i32) (result i32)
                    (i32.store (i32.const 0) (local.get 0))
                    (i32.store (i32.const 4) (local.get 1))
                    (i32.const 0))
                (func (export "wipe") (param i32)
                    (memory.fill (i32.const 0) (i32.const 0) (global.get $top))
                    (global.set $top (i32.const 64)))
                (func (export "length") (param i32 i32) (result i32) (local.get 1))
                (func (export "calls") (result i32) (global.get $calls))
                (func (export "aliased") (param $n i32) (param $length i32) (result i32)
                    (local $at i32)
                    (drop (call $allocate (i32.mul (local.get $length) (i32.const 4))))
                    (local.set $at (call $allocate (i32.mul (local.get $n) (i32.const 8))))
                    (call $echo (local.get $at) (local.get $n))
                    (loop $each
                        (i32.store (local.get $at) (i32.const 64))
                        (i32.store offset=4 (local.get $at) (local.get $length))
                        (local.set $at (i32.add (local.get $at) (i32.const 8)))
                        (br_if $each (local.tee $n (i32.sub (local.get $n) (i32.const 1)))))))
            (core instance $i (instantiate $m))
            (alias core export $i "memory" (core memory $memory))
            (alias core export $i "realloc" (core func $realloc))
            (alias core export $i "wipe" (core func $wipe))
            {types}
            (func (export "echo") (param "value" $value) (result $value)
                (canon lift (core func $i "echo") {options} (post-return $wipe)))
            (func (export "length") (param "value" $value) (result u32)
                (canon lift (core func $i "length") {options}))
            (func (export "calls") (result u32) (canon lift (core func $i "calls")))
            (func (export "aliased") (param "n" u32) (param "length" u32) (result (list $value))
                (canon lift (core func $i "aliased") {options})))"#
    ))
}

async fn mirror_of(ty: &str, change: impl FnOnce(&mut Config)) -> (Host, Guest) {
    load(mirror(&format!("(type $value {ty})"), "utf8"), change).await
}

/// Declares `$record`, which has so many fields of one type, and a `$value` that uses it.
fn records(fields: usize, ty: &str, value: &str) -> Vec<u8> {
    let fields: String = (0..fields).map(|n| format!(r#"(field "f{n}" {ty})"#)).collect();
    let record = format!(r#"(type $r (record {fields})) (export $record "record" (type $r))"#);
    mirror(&format!("{record} (type $value {value})"), "utf8")
}

fn encoded(cbor: impl Into<Vec<u8>>) -> DynamicArgs {
    Ok(Payload { cbor: cbor.into(), attachments: Vec::new() }).into()
}

fn one_instance(config: &mut Config) {
    (config.pool.size, config.pool.reuse) = (Some(1), 100);
}

#[tokio::test]
async fn the_hosts_peak_is_under_three_times_the_payload() {
    if !in_its_own_process("true") {
        return;
    }
    let numbers: Vec<u32> = (0..400_000).map(|n| u32::MAX - n).collect();
    let words: Vec<_> = (0..300_000).map(|n| format!("{n:x}")).collect();
    for (ty, value) in [
        ("(list u32)", json!(numbers)),
        ("(list string)", json!(words)),
        ("(list (list u8))", json!(vec![[1]; 500_000])),
        ("string", json!("é".repeat(MIB))),
    ] {
        let (_host, guest) = mirror_of(ty, |_| {}).await;
        let (size, peak) = (Payload::of(&value).unwrap().size(), Peak::start());
        guest.call::<IgnoredAny>("echo", (&value,)).await.unwrap();
        println!("{ty}: {} for {size}", peak.bytes());
        assert!(peak.bytes() < 3 * size);
    }
}

#[tokio::test]
async fn a_long_value_survives_being_converted_in_slices() {
    let (_host, guest) =
        mirror_of("(list (tuple u32 (option string) (list u8)))", one_instance).await;
    let mut sent: Vec<_> = (0..30_000).map(|n| (n, Some(n.to_string()), Bytes::new())).collect();
    sent.push((7, Some("a🦀".repeat(100_000)), (0..3_000_000).map(|n| n as u8).collect()));
    for _ in 0..2 {
        let back: Vec<(u32, Option<String>, Bytes)> = guest.call("echo", (&sent,)).await.unwrap();
        assert!(back == sent);
    }
}

#[tokio::test]
async fn strings_cross_in_each_encoding() {
    for encoding in ["utf8", "utf16", "latin1+utf16"] {
        let (_host, guest) = load(mirror("(type $value string)", encoding), |_| {}).await;
        for text in ["", "plain", "größer", "Ā", "a🦀"] {
            for text in [text.to_owned(), text.repeat(70_000)] {
                assert!(guest.call::<String>("echo", (&text,)).await.unwrap() == text);
            }
        }
        let lengths = match encoding {
            "utf8" => [2, 4],
            "utf16" => [1, 2],
            _ => [1, 2 | 1 << 31],
        };
        for (text, length) in ["é", "🦀"].into_iter().zip(lengths) {
            assert_eq!(guest.call::<u32>("length", (text,)).await.unwrap(), length);
        }
    }
}

#[tokio::test]
async fn arguments_that_cannot_fit_are_refused_before_anything_is_allocated() {
    if !in_its_own_process("true") {
        return;
    }
    let (_host, guest) = load(records(500, "u64", "(list (option $record))"), one_instance).await;
    let nones = |length| guest.call::<usize>("length", (vec![(); length],));
    let peak = Peak::start();
    fails(nones(500_000).await, ErrorKind::OutOfMemory, &["arguments", "`limits.memory` of 256"]);
    assert!(peak.bytes() < 3 * 500_000, "{}", peak.bytes());
    assert_eq!(guest.call::<u32>("calls", ()).await.unwrap(), 0);

    fails(nones(1000).memory(MIB as u64).await, ErrorKind::OutOfMemory, &["arguments", "of 1"]);
    let peak = Peak::start();
    assert_eq!(nones(20_000).await.unwrap(), 20_000);
    assert!(peak.bytes() < MIB, "{}", peak.bytes());
}

#[tokio::test]
async fn a_fault_at_the_end_of_a_long_argument_costs_the_guest_nothing() {
    let (_host, guest) = mirror_of("(list u16)", one_instance).await;
    let mut numbers = vec![1_u32; 100_000];
    guest.call::<u32>("length", (&numbers,)).await.unwrap();
    numbers.push(70_000);
    let words = ["argument 1 (`value`) should be `list<u16>`: item 100000: 70000 does not fit"];
    fails(guest.call::<u32>("length", (&numbers,)).await, ErrorKind::Mismatch, &words);
    let deep = encoded([vec![0; 100_000], vec![0x81; 200]].concat());
    fails(guest.call::<u32>("length", deep).await, ErrorKind::Limit, &["`limits.nesting`"]);
    assert_eq!(guest.call::<u32>("calls", ()).await.unwrap(), 1);
}

/// Each empty map stands for 5,000 fields, so reaching the fault would take minutes.
#[tokio::test]
async fn checking_arguments_obeys_the_deadline_and_cancellation() {
    let roomy = |config: &mut Config| config.limits.memory = 4 << 30;
    let (host, guest) = load(records(5000, "(option u8)", "(list $record)"), roomy).await;
    let mut maps = vec![json!({}); 200_000];
    maps.push(json!("wrong"));
    fails(guest.call::<u32>("length", (&maps,)).timeout(SOON).await, ErrorKind::Timeout, &[]);
    let call = started(guest.call::<u32>("length", (&maps,)));
    until(|| host.pool().stats().running == 1).await;
    drop(call);
    at_rest(&host).await;
}

#[tokio::test]
async fn lifting_a_result_obeys_the_deadline_and_cancellation() {
    if !in_its_own_process("true") {
        return;
    }
    let (host, guest) = mirror_of("(list u32)", |config| config.limits.payload = 2 << 30).await;
    let (peak, vast) = (Peak::start(), || guest.call::<IgnoredAny>("aliased", (100_000, 100_000)));
    fails(vast().timeout(SOON).await, ErrorKind::Timeout, &[]);
    at_rest(&host).await;
    let (before, call) = (heap::live(), started(vast()));
    until(|| heap::live() > before + MIB).await;
    drop(call);
    at_rest(&host).await;
    until(|| heap::live() < before + MIB).await;
    assert!(peak.bytes() < 1 << 30);
}

#[tokio::test]
async fn a_result_that_repeats_one_region_takes_no_more_than_the_limit() {
    if !in_its_own_process("true") {
        return;
    }
    let types =
        [("string", "utf8"), ("string", "utf16"), ("(list u8)", "utf8"), ("(list u32)", "utf8")];
    for (ty, encoding) in types {
        let wasm = mirror(&format!("(type $value {ty})"), encoding);
        let (_host, guest) = load(wasm, |config| config.limits.payload = MIB as u64).await;
        for (count, length) in [(100_000, 100_000), (1, 20_000_000)] {
            let peak = Peak::start();
            let outcome = guest.call::<IgnoredAny>("aliased", (count, length)).await;
            fails(outcome, ErrorKind::Limit, &["the result", "`limits.payload`"]);
            assert!(peak.bytes() < 2 * MIB, "{ty}: {}", peak.bytes());
        }
    }
}

#[tokio::test]
async fn a_result_is_held_to_the_limit_on_nesting() {
    let (_host, guest) = mirror_of("(list u8)", |config| config.limits.nesting = 1).await;
    guest.call::<IgnoredAny>("aliased", (1, 1)).await.unwrap();
    let (_host, guest) = mirror_of("(list u32)", |config| config.limits.nesting = 1).await;
    let outcome = guest.call::<IgnoredAny>("aliased", (1, 0)).await;
    fails(outcome, ErrorKind::Limit, &["the result", "`limits.nesting`"]);
}

#[tokio::test]
async fn a_type_that_repeats_a_type_is_described_once() {
    if !in_its_own_process("true") {
        return;
    }
    let name = "a".repeat(50_000);
    let mut types = format!(r#"(type $e (enum "{name}")) (export $t0 "t" (type $e))"#);
    for n in 0..16 {
        types += &format!("(type $t{} (tuple $t{n} $t{n}))", n + 1);
    }
    let (wasm, peak) =
        (mirror(&format!("{types} (type $value (list $t16))"), "utf8"), Peak::start());
    let (_host, guest) = load(wasm, |_| {}).await;
    let echo = guest.function("echo").unwrap();
    assert!(echo.signature().starts_with("(value: list<tuple<") && echo.signature().ends_with('…'));
    let error = fails(guest.call::<()>("echo", (1,)).await, ErrorKind::Mismatch, &["an integer"]);
    assert!(error.message().len() < 40_000);
    let outcome = guest.call::<IgnoredAny>("aliased", (1, 1)).await;
    fails(outcome, ErrorKind::Trap, &["out of bounds"]);
    assert!(peak.bytes() < 32 * MIB, "{}", peak.bytes());
}

#[tokio::test]
async fn cbor_that_states_no_lengths_is_taken() {
    let types = r#"(type $r (record (field "a" (tuple string (list u8))) (field "b" (result s8))))
        (export $record "record" (type $r)) (type $value (list $record))"#;
    let (_host, guest) = load(mirror(types, "utf8"), |_| {}).await;
    let record =
        b"\xbf\x61b\xbf\x62Ok\xc3\x41\x01\xff\x61a\x9f\x7f\x61x\x61y\xff\x9f\x01\xff\xff\xff";
    let list = [b"\x9f", &record[..], record, b"\xff"].concat();
    let back: ciborium::Value = guest.call("echo", encoded(&*list)).await.unwrap();
    let expected = json!({"a": ["xy", [1]], "b": {"Ok": -2}});
    assert_eq!(serde_json::to_value(back).unwrap(), json!([expected, expected]));
    for end in 1..list.len() {
        let outcome = guest.call::<Value>("echo", encoded(&list[..end])).await;
        fails(outcome, ErrorKind::Mismatch, &["cut short"]);
    }
}

#[tokio::test]
async fn malformed_arguments_are_a_mismatch() {
    let (_host, guest) = mirror_of("(list string)", |_| {}).await;
    for (cbor, words) in [
        (&b"\x9b\x7f\xff\xff\xff\xff\xff\xff\xff"[..], "cut short"),
        (b"\x81\x61\xff", "not valid CBOR at byte 1"),
        (b"\x81\x41\xff", "item 0: the bytes are not UTF-8"),
        (b"\x81\xff", "break"),
        (b"\x81\xc9\x60", "found a tagged value"),
        (b"\xdaisol\x00", "attachment that is not there"),
        (b"\x80\x80", "too many arguments: the function takes 1"),
        (b"", "it is missing"),
    ] {
        fails(guest.call::<Value>("echo", encoded(cbor)).await, ErrorKind::Mismatch, &[words]);
    }
}

/// How much more memory `isolatch map` takes for the second line than for the first.
fn growth(guest: &str, function: &str, lines: [&str; 2]) -> usize {
    // Compiling would take more than the line does.
    run(&["inspect", guest]);
    let mut process = start(with(&["map", guest, function]));
    let mut rows = BufReader::new(process.stdout.take().unwrap()).lines();
    let [small, large] = lines.map(|line| {
        writeln!(process.stdin.as_ref().unwrap(), "{line}").unwrap();
        assert!(rows.next().unwrap().unwrap().starts_with(r#"{"ok":"#));
        let status = fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
        let peak = status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap();
        peak.parse::<usize>().unwrap() << 10
    });
    finish(process, b"").prints("");
    large.saturating_sub(small)
}

#[test]
fn the_commands_json_takes_under_three_times_its_payload() {
    let line = format!("[[{}1]]", "1,".repeat(2 * MIB));
    let grown = growth(FOREIGN, "reverse", ["[[1]]", &line]);
    println!("{grown} for a line of {}", line.len());
    assert!(grown < 3 * line.len());

    let folder = TempDir::new().unwrap();
    let path = folder.path().join("mirror.wasm");
    fs::write(&path, mirror("(type $value (list bool))", "utf8")).unwrap();
    let grown = growth(path.to_str().unwrap(), "aliased", ["[1, 1]", "[2000, 2000]"]);
    println!("{grown} for a result of 4000000");
    assert!(grown < 3 * 4_000_000);
}
