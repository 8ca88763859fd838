//! Output that does not end with its line, and where output is cut.

use isolatch::node::Acid;
use isolatch::{Bytes, Config, ErrorKind, Guest, Handle};

use crate::support::{Log, SOON, fails, load};

async fn guest_with(change: impl FnOnce(&mut Config)) -> Guest {
    load(isolatch_guests::LEFTOVERS, change).await.1
}

/// The text of each record of what was printed.
fn printed(log: &Log) -> Vec<String> {
    let text = log.text();
    let records = text.lines().filter(|line| line.contains(" stream="));
    let texts =
        records.filter_map(|line| line.split_once("isolatch::guest: ")?.1.split_once(" guest="));
    texts.map(|(text, _)| text.to_owned()).collect()
}

/// Writes to stdout `size` bytes at a time, and gives the output of the error that follows.
async fn write(guest: &Guest, text: &str, size: usize) -> String {
    let parts = text.as_bytes().chunks(size).map(|part| (false, Bytes::copy_from_slice(part)));
    let outcome = guest.call::<()>("write_in_parts", (Vec::from_iter(parts),)).await;
    fails(outcome, ErrorKind::App, &[]).output().to_owned()
}

#[tokio::test]
async fn half_a_line_is_in_the_error_however_the_call_fails() {
    let guest = guest_with(|_| {}).await;
    for (then, kind) in
        [("fail", ErrorKind::App), ("panic", ErrorKind::Panic), ("exit", ErrorKind::Trap)]
    {
        let error = fails(guest.call::<()>("print_and", ("half a line", then)).await, kind, &[]);
        assert_eq!(error.output(), "half a line");
    }
    // On a busy machine the time may be up before the guest has run.
    for timeout in (0..8).map(|doublings| SOON * (1 << doublings)) {
        let outcome = guest.call::<()>("print_and", ("half a line", "wait")).timeout(timeout).await;
        if fails(outcome, ErrorKind::Timeout, &[]).output() == "half a line" {
            return;
        }
    }
    panic!("it was in no timeout's output");
}

#[tokio::test]
async fn half_a_line_stays_with_its_call_on_a_reused_instance() {
    let guest = guest_with(|config| config.pool.reuse = 9).await;
    let log = Log::capture();
    guest.call::<()>("print_and", ("first", "return")).await.unwrap();
    assert_eq!(printed(&log), ["first"]);
    let unfinished = [(false, Bytes::copy_from_slice(&"é".as_bytes()[..1]))];
    guest.call::<()>("write_in_parts", (unfinished.to_vec(),)).await.unwrap_err();
    assert_eq!(write(&guest, "second\n", 99).await, "second\n");
    assert_eq!(printed(&log), ["first", "second"]);
}

#[tokio::test]
async fn half_a_line_stays_with_its_method() {
    let guest = guest_with(|_| {}).await;
    let log = Log::capture();
    let (worker, printer) = guest.spawn::<Handle>("printer", ("first",)).await.unwrap();
    for text in ["second", "third"] {
        printer.call::<()>("print", (text,)).await.unwrap();
    }
    assert_eq!(printed(&log), ["first", "second", "third"]);
    assert_eq!(worker.acid().await.unwrap().output().await.unwrap(), "firstsecondthird");
}

#[tokio::test]
async fn long_lines_and_the_tail_are_cut_between_characters() {
    let guest = guest_with(|_| {}).await;
    for (padding, size) in [(0, 1 << 20), (1, 4097), (2, 1001), (3, 7)] {
        let log = Log::capture();
        let padding = "x".repeat(padding);
        let text = format!("{padding}{}{padding}", "🦀".repeat(10_000));
        let output = write(&guest, &text, size).await;
        assert!(text.ends_with(&output) && (4093..=4096).contains(&output.len()), "{output}");
        assert!(printed(&log).len() == 3 && printed(&log).concat() == text);
    }
}

#[tokio::test]
async fn the_limit_on_output_cuts_between_characters() {
    let guest = guest_with(|config| config.limits.output = 10).await;
    for size in 1..=12 {
        let log = Log::capture();
        assert_eq!(write(&guest, "一二三四五", size).await, "三四五");
        assert_eq!(printed(&log), ["一二三"]);
    }
}

#[tokio::test]
async fn a_character_is_whole_though_the_other_stream_comes_between_its_bytes() {
    let guest = guest_with(|_| {}).await;
    let parts = [(false, &b"\xe4\xb8"[..]), (true, b"\xff!"), (false, b"\x80")];
    let parts = parts.map(|(is_error, part)| (is_error, Bytes::from_static(part))).to_vec();
    let error = guest.call::<()>("write_in_parts", (parts,)).await.unwrap_err();
    assert_eq!(error.output(), "\u{fffd}!一");
}

#[tokio::test]
async fn a_follower_gets_whole_characters() {
    let guest = guest_with(|_| {}).await;
    let (worker, printer) = guest.spawn::<Handle>("printer", ("一".repeat(2000),)).await.unwrap();
    let acid = worker.acid().await.unwrap();
    printer.call::<()>("write", (Bytes::from_static(b"\xe4\xba"),)).await.unwrap();
    let first = acid.output_after(0).await.unwrap();
    assert_eq!((first.missed, first.bytes, first.next), (1905, "一".repeat(1365).into(), 6000));
    printer.call::<()>("write", (Bytes::from_static(b"\x8c"),)).await.unwrap();
    assert_eq!(acid.output_after(6000).await.unwrap().bytes, "二");
}
