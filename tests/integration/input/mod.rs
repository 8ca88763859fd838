//! The forms of input that `isolatch map` takes.

mod json;
mod tables;

use std::fs;
use std::io::{BufRead, BufReader, Write};

use isolatch_guests::{FOREIGN, MATH, ORDERS, SUBJECT};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::command::{Run, feed, finish, run, start, with};

/// Maps a function over a file of this name.
fn map_file(arguments: &[&str], name: &str, contents: impl AsRef<[u8]>) -> Run {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join(name);
    fs::write(&path, contents).unwrap();
    run(&[&["map"], arguments, &[path.to_str().unwrap()]].concat())
}

/// Each row's result, or else its message.
fn outcomes(run: &Run) -> Value {
    let outcome = |row: Value| row.get("ok").unwrap_or(&row["error"]["message"]).clone();
    run.rows().into_iter().map(outcome).collect()
}

/// Checks each row: its result, or for a string that begins with `!`, that its message has the rest.
#[track_caller]
fn gives(run: &Run, expected: &Value) {
    let (rows, expected) = (run.rows(), expected.as_array().unwrap());
    let agrees = |(row, expected): (&Value, &Value)| match expected
        .as_str()
        .and_then(|text| text.strip_prefix('!'))
    {
        Some(words) => row["error"]["message"].as_str().is_some_and(|it| it.contains(words)),
        None => row.get("ok") == Some(expected),
    };
    let is_right = rows.len() == expected.len() && rows.iter().zip(expected).all(agrees);
    assert!(is_right, "{} {}", outcomes(run), run.stderr);
}

/// Writes each piece to a pipe, and waits for its row before it writes the next.
#[track_caller]
fn converses(arguments: &[&str], turns: &[(&str, &str)]) {
    let mut process = start(with(&[&["map"], arguments].concat()));
    let mut rows = BufReader::new(process.stdout.take().unwrap()).lines();
    for (piece, words) in turns {
        process.stdin.as_ref().unwrap().write_all(piece.as_bytes()).unwrap();
        let row = rows.next().unwrap().unwrap();
        assert!(row.contains(words), "{piece:?} gave {row}");
    }
    finish(process, b"");
}

#[test]
fn no_form_waits_on_a_pipe_for_more_than_the_call_itself() {
    let add = [MATH, "add"];
    converses(&add, &[("{\"a\":1,\"b\":2}\n", ":3}"), ("[3,4]\r", ":7}"), ("\n[1,\n", "line 3")]);
    converses(&add, &[("[1, 2\n", "line 1 is not JSON"), ("[3, 4]\n", ":7}")]);
    converses(&add, &[("{\"a\": 1,\n", "line 1 is not JSON"), ("[3, 4]\n", ":7}")]);
    converses(&add, &[("[\n[1, 2]", ":3}"), (",\n{\"a\":3,\"b\":4}", ":7}")]);
    converses(&add, &[("b;a\r1;2\r", ":3}"), ("3;4\r", ":7}")]);
    converses(&add, &[("Sums\n", "line 1 is not JSON"), ("a,b\n1,2\n", ":3}")]);
    converses(&[ORDERS, "double"], &[("2\n", ":4.0}"), ("3\n", ":6.0}")]);
    converses(&[SUBJECT, "echo_text"], &[("a\n", "\"a\""), ("text\n", "\"text\"")]);
    converses(&[SUBJECT, "echo_text", "--raw"], &[("a\n", "\"a\"")]);
}

#[test]
fn raw_lines_are_never_a_table_or_json() {
    let mapped = map_file(&[SUBJECT, "echo_text", "--raw"], "a.csv", "text\n\"a\"\rb\r\n {}\n");
    gives(&mapped, &json!(["text", "\"a\"\rb", " {}"]));
    run(&["map", SUBJECT, "echo_text", "--raw", "--format", "csv"]).fails(2, "cannot be used with");
}

#[test]
fn a_workbook_is_refused_with_advice() {
    map_file(&[MATH, "add"], "sums.xlsx", b"PK\x03\x04\x14\0\n").fails(2, "save it as CSV");
}

#[test]
fn an_error_row_has_the_end_of_the_output() {
    let rows = feed(&["map", FOREIGN, "misbehave"], "sulk\n[]\n").rows();
    assert!(rows[0]["error"]["output"].as_str().unwrap().contains("asked to sulk"), "{rows:?}");
    let fields: Vec<_> = rows[1]["error"].as_object().unwrap().keys().collect();
    assert_eq!(fields, ["kind", "message"]);
}

#[test]
fn a_node_gets_the_same_arguments_and_its_loss_says_that_a_call_may_have_run() {
    let folder = TempDir::new().unwrap();
    let socket = folder.path().join("node.sock").display().to_string();
    let mut node = start(with(&["serve", "--socket", &socket]));
    let ready = BufReader::new(node.stdout.take().unwrap()).lines().next();
    let url = format!("unix:{socket}");
    let hidden = |command| [command, "--connect", &url, ORDERS, "hidden", "1.10", "2", "03"];
    let (called, spawned) = (run(&hidden("call")), run(&hidden("spawn")));
    let mapped = feed(&hidden("map")[..5], "code;price;count\n1.10;2,0;3\n");

    let mut map = start(with(&["map", "--connect", &url, SUBJECT, "nap"]));
    map.stdin.take().unwrap().write_all(b"[\"long\", 100000]\n").unwrap();
    let mut log = BufReader::new(node.stderr.take().unwrap()).lines();
    log.any(|line| line.unwrap().contains("long started"));
    node.kill().and_then(|()| node.wait()).unwrap();
    let error = &finish(map, b"").rows()[0]["error"];

    assert_eq!(ready.unwrap().unwrap(), "ready");
    called.prints("[\"1.10\",2.0,3]\n");
    assert!(spawned.stdout.ends_with(&called.stdout), "{spawned:?}");
    gives(&mapped, &json!([["1.10", 2.0, 3]]));
    assert_eq!((&error["kind"], &error["may_have_run"]), (&json!("unreachable"), &json!(true)));
}

#[test]
fn a_long_input_of_any_form_takes_bounded_memory() {
    const PADDING: usize = 1 << 20;
    const ROWS: usize = 48;
    // Compiling would take more than the input does.
    run(&["inspect", MATH]);
    let padding = " ".repeat(PADDING);
    let forms =
        [("json", "[", format!("[1,{padding}2],")), ("csv", "a,b,c\n", format!("1,2,{padding}\n"))];
    for (format, top, call) in forms {
        let mut process = start(with(&["map", MATH, "add", "--format", format]));
        let mut rows = BufReader::new(process.stdout.take().unwrap()).lines();
        let mut stdin = process.stdin.take().unwrap();
        stdin.write_all(top.as_bytes()).unwrap();
        let [early, late] = [2, ROWS].map(|count| {
            for _ in 0..count {
                stdin.write_all(call.as_bytes()).unwrap();
                assert_eq!(rows.next().unwrap().unwrap(), "{\"ok\":3}");
            }
            let status = fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
            let peak = status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap();
            peak.parse::<usize>().unwrap() << 10
        });
        drop(stdin);
        finish(process, b"");
        assert!(late < early + ROWS * PADDING / 3, "{format}: {early}, then {late}");
    }
}
