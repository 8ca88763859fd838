//! The `isolatch` command.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::Child;

use isolatch::Config;
use isolatch_guests::{FOREIGN, MATH, RAW, SUBJECT};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::command::{feed, finish, run, start, with};

fn file(folder: &TempDir, name: &str, contents: impl AsRef<[u8]>) -> String {
    let path = folder.path().join(name);
    fs::write(&path, contents).unwrap();
    path.display().to_string()
}

#[test]
fn call_takes_json_or_else_a_string() {
    run(&["call", MATH, "add", "-1", "9223372036854775807"]).prints("9223372036854775806\n");
    run(&["call", SUBJECT, "echo_text", "plain words"]).prints("\"plain words\"\n");
    run(&["call", SUBJECT, "echo_text", "\"@12\\u009b\""]).prints("\"@12\\u009b\"\n");
    run(&["call", FOREIGN, "shapes#flip", r#"{"x": 1, "y-axis": 2}"#])
        .prints("{\"x\":2,\"y-axis\":1,\"note\":null}\n");
}

#[test]
fn call_reads_and_writes_bytes() {
    let folder = TempDir::new().unwrap();
    let (input, output) =
        (format!("@{}", file(&folder, "in", [0, 1, 255])), file(&folder, "out", "old"));
    run(&["call", FOREIGN, "reverse", &input]).prints("[255,1,0]\n");
    run(&["call", SUBJECT, "crash", "--output", &output]).fails(1, "melted");
    assert_eq!(fs::read(&output).unwrap(), b"old");
    run(&["call", FOREIGN, "reverse", &input, "--output", &output]).prints("");
    assert_eq!(fs::read(&output).unwrap(), [255, 1, 0]);
    run(&["call", FOREIGN, "reverse", "@no/such"]).fails(2, "cannot read no/such");
    run(&["call", FOREIGN, "reverse", "@/dev/zero"]).fails(1, "`limits.payload`");
}

#[test]
fn an_integer_stands_for_a_float_at_any_depth() {
    let echo = |figures| run(&["call", SUBJECT, "echo_floats", "1", figures, "-2"]);
    echo(r#"[{"Circle": 3}, {"Line": [0.5, 4]}, {"Tile": {"side": 5, "count": 6}}]"#).prints(
        "[1.0,[{\"Circle\":3.0},{\"Line\":[0.5,4.0]},{\"Tile\":{\"side\":5.0,\"count\":6}}],-2.0]\n",
    );
    echo(r#"[{"Circle": "3"}]"#).fails(1, "argument 2");
    echo(r#"[{"Tile": {"side": 5, "count": 6.5}}]"#).fails(1, "expected integer");
}

#[test]
fn a_file_stands_for_a_string_if_it_is_utf8() {
    let folder = TempDir::new().unwrap();
    let text = format!("@{}", file(&folder, "text", "grün\n"));
    let binary = format!("@{}", file(&folder, "binary", [255]));
    run(&["call", SUBJECT, "echo_text", &text]).prints("\"grün\\n\"\n");
    run(&["call", SUBJECT, "echo_optional_text", &text]).prints("\"grün\\n\"\n");
    run(&["call", SUBJECT, "echo_text", &binary]).fails(1, "the bytes are not UTF-8");
    run(&["call", SUBJECT, "echo_optional_text", &binary]).fails(1, "mismatch");
}

#[test]
fn a_result_that_json_cannot_hold_is_still_printed() {
    let most = u128::MAX;
    let json = format!(r#"{{"7":[1,2],"{{[1,a]:null}}":"-inf","[3]":{most},",":[[],{{}}]}}"#);
    run(&["call", SUBJECT, "oddities"]).prints(&(json + "\n"));
}

#[test]
fn only_results_go_to_stdout() {
    let printed = run(&["call", SUBJECT, "print", "out\u{1b}[2J", "err"]);
    printed.prints("null\n");
    assert!(
        printed.stderr.contains(r"out\u{1b}[2J") && printed.stderr.contains("err"),
        "{printed:?}"
    );
}

#[test]
fn the_exit_status_tells_a_failed_call_from_bad_usage() {
    let folder = TempDir::new().unwrap();
    run(&["call", SUBJECT, "crash"]).fails(1, "panic: the reactor melted");
    run(&["call", MATH, "sub"]).fails(1, "`add`");
    run(&["call", MATH]).fails(2, "<FUNCTION>");
    run(&["call", "no.wasm", "add"]).fails(2, "no.wasm");
    run(&["inspect", &file(&folder, "empty.wasm", "")]).fails(2, "it is empty");
    run(&["map", MATH, "add", "no/such"]).fails(2, "no/such");
    run(&["map", MATH, "add", &folder.path().display().to_string()]).fails(2, "cannot read");
    run(&["call", MATH, "add", "--config", &file(&folder, "bad.toml", "[pol]")])
        .fails(2, "bad.toml:1");
    run(&["call", MATH, "add", "--timeout", "5"]).fails(2, "with a unit");
    run(&["call", MATH, "add", "--jobs", "0"]).fails(2, "`pool.size`");
    run(&["call", MATH, "add", "--dir", "here"]).fails(2, "data::/data");
}

#[test]
fn flags_set_limits_and_win_over_the_config_file() {
    let folder = TempDir::new().unwrap();
    let config = file(&folder, "pool.toml", "[guests.subject.limits]\ntimeout = \"20ms\"");
    run(&["call", SUBJECT, "spin", "it", "--config", &config]).fails(1, "of 20ms");
    run(&["--config", &config, "call", SUBJECT, "spin", "it", "--timeout", "30ms"])
        .fails(1, "of 30ms");
    run(&["call", SUBJECT, "hoard", "--memory", "8 MiB"]).fails(1, "of 8MiB");
    let counts = feed(&["map", SUBJECT, "count", "--jobs", "1", "--reuse", "2"], "[]\n[]\n[]");
    counts.prints("{\"ok\":1}\n{\"ok\":2}\n{\"ok\":1}\n");
}

#[test]
fn a_directory_is_read_only_unless_said() {
    let folder = TempDir::new().unwrap();
    let (note, grant) =
        (file(&folder, "note", "old"), format!("{}::/data", folder.path().display()));
    run(&["call", SUBJECT, "file", "read", "/data/note", "", "--dir", &grant]).prints("\"old\"\n");
    run(&["call", SUBJECT, "file", "write", "/data/note", "new", "--dir", &grant]).fails(1, "app");
    run(&["call", SUBJECT, "file", "write", "/data/note", "new", "--dir", &(grant + ":rw")])
        .prints("\"\"\n");
    assert_eq!(fs::read_to_string(note).unwrap(), "new");
}

#[test]
fn map_prints_a_row_for_each_line_in_order() {
    let input =
        b"[\"slow\", 200]\n\n  \n[\"fast\", 0]\n[oops\n7\n\xff\n[\"stuck\", 100000]\n[\"last\", 0]";
    let mapped = feed(&["map", SUBJECT, "nap", "--timeout", "2s"], input);
    let error = |kind, message| json!({"error": {"kind": kind, "message": message}});
    let late = "the call ran past `limits.timeout` of 2s";
    let rows = [
        json!({"ok": "slow"}),
        json!({"ok": "fast"}),
        error("mismatch", "line 5 is not JSON: expected value at column 2"),
        error("mismatch", "line 6 should be a JSON array of arguments, such as [1, 2]"),
        error("mismatch", "line 7 is neither UTF-8 nor UTF-16"),
        json!({"error": {"kind": "timeout", "message": late, "output": "stuck started\n"}}),
        json!({"ok": "last"}),
    ];
    assert_eq!((mapped.rows(), mapped.status), (rows.to_vec(), 1));
    assert!(mapped.stderr.ends_with("error: 4 of 7 calls failed\n"));
}

#[test]
fn map_gives_the_line_number_of_wrong_arguments() {
    let rows = feed(&["map", MATH, "add"], "\n[1]").rows();
    assert!(
        rows[0]["error"]["message"].as_str().unwrap().starts_with("line 2: argument 2"),
        "{rows:?}"
    );
}

#[test]
fn map_accepts_a_byte_order_mark_crlf_and_utf16() {
    let folder = TempDir::new().unwrap();
    let text = "\u{feff}grün\r\n\r\n[1]\r\n";
    let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    for input in [text.as_bytes().to_vec(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        let path = file(&folder, "input", input);
        run(&["map", SUBJECT, "echo_text", "--raw", &path])
            .prints("{\"ok\":\"grün\"}\n{\"ok\":\"[1]\"}\n");
    }
}

#[test]
fn map_goes_on_past_an_overlong_line_and_never_overloads_its_pool() {
    let folder = TempDir::new().unwrap();
    let config = file(&folder, "pool.toml", "pool.queue = 0\nlimits.payload = 1024");
    let input = format!("{}\n{}", "x".repeat(100_000), "[1, 2]\n".repeat(500));
    let rows = feed(&["map", MATH, "add", "--config", &config], input).rows();
    assert_eq!(rows[0]["error"]["message"], "line 1 is longer than `limits.payload`");
    assert_eq!(rows[1..], vec![json!({"ok": 3}); 500]);
}

#[test]
fn map_waits_for_a_slot_that_a_cancelled_call_still_holds() {
    let folder = TempDir::new().unwrap();
    for section in ["pool", "guests.subject.pool"] {
        for setting in ["queue = 0", "queue_timeout = \"1ms\""] {
            let config = file(&folder, "pool.toml", format!("[{section}]\n{setting}"));
            let flags = ["--raw", "--jobs", "1", "--timeout", "20ms", "--config", &config];
            let command = [&["map", SUBJECT, "spin_while_async"][..], &flags].concat();
            let rows = feed(&command, "a\nb").rows();
            assert_eq!(rows[1]["error"]["kind"], "timeout", "{section}.{setting}");
        }
    }
}

#[test]
fn map_checks_the_function_before_it_reads_a_line() {
    feed(&["map", MATH, "sub"], "[1, 2]").fails(2, "no function `sub`; the guest has `add`");
    run(&["map", MATH, "sub"]).fails(2, "no function `sub`");
    feed(&["map", FOREIGN, "shapes#negate"], "[1]").prints("{\"ok\":-1}\n");
    feed(&["map", SUBJECT, "count", "--reuse", "9"], "[]").prints("{\"ok\":1}\n");
}

#[test]
fn map_starts_no_call_while_large_results_wait_behind_a_slow_one() {
    let mut process = start(with(&["map", SUBJECT, "zeros_later", "--jobs", "2"]));
    let input = format!("[2000, 0]\n{}", "[0, 40000000]\n".repeat(6));
    process.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let log = BufReader::new(process.stderr.as_mut().unwrap()).lines().map(Result::unwrap);
    let early = log.take_while(|line| !line.contains(" 0 ended"));
    let started = early.filter(|line| line.contains("40000000 started")).count();
    process.kill().and_then(|()| process.wait()).unwrap();
    assert!(started <= 2, "{started}");
}

#[test]
fn a_result_takes_about_as_much_memory_as_its_json() {
    const ITEMS: usize = 4 << 20;
    // Compiling would take more than the result does.
    run(&["inspect", SUBJECT]);
    let mut process = start(with(&["map", SUBJECT, "nulls"]));
    let mut rows = BufReader::new(process.stdout.take().unwrap()).lines();
    let [small, large] = [1, ITEMS].map(|items| {
        writeln!(process.stdin.as_ref().unwrap(), "[{items}]").unwrap();
        assert_eq!(rows.next().unwrap().unwrap().len(), 5 * items + 8);
        let status = fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
        let peak = status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap();
        peak.parse::<usize>().unwrap() << 10
    });
    finish(process, b"").prints("");
    assert!(large < small + 16 * ITEMS, "{small}, then {large}");
}

#[test]
fn map_streams_endless_input_and_ends_quietly_on_a_closed_pipe() {
    let mut process = start(with(&["map", MATH, "add"]));
    let (mut stdin, stdout) = (process.stdin.take().unwrap(), process.stdout.take().unwrap());
    let mut rows = BufReader::new(stdout).lines();
    stdin.write_all(b"[1, 2]\n").unwrap();
    assert_eq!(rows.next().unwrap().unwrap(), "{\"ok\":3}");
    drop(rows);
    while stdin.write_all(b"[1, 2]\n").is_ok() {}
    let ended = finish(process, b"");
    assert_eq!((ended.status, ended.stderr.as_str()), (0, ""));
}

#[test]
fn map_runs_calls_in_parallel_and_ctrl_c_cancels_them() {
    let mut process = start(with(&["map", SUBJECT, "spin", "--raw", "--timeout", "1h"]));
    let mut stdin = process.stdin.take().unwrap();
    stdin.write_all(b"a\nb\nc\n").unwrap();
    let log = BufReader::new(process.stderr.as_mut().unwrap()).lines();
    assert_eq!(log.filter(|line| line.as_ref().unwrap().contains("started")).take(3).count(), 3);
    kill_process(Pid::from_child(&process), Signal::INT).unwrap();
    finish(process, b"").fails(130, "interrupted");
}

/// Starts `call`, and then `map`, on a function that runs until it is cancelled.
fn call_and_map(function: &str, argument: &str, timeout: &str, check: impl Fn(Child)) {
    let folder = TempDir::new().unwrap();
    let config = file(&folder, "pool.toml", "limits.grace = \"1h\"");
    let input = file(&folder, "input", format!("[{argument}]"));
    for (command, last) in [("call", argument), ("map", &input)] {
        let mut command = with(&[command, SUBJECT, function, last]);
        command.args(["--config", &config, "--timeout", timeout]);
        check(start(command));
    }
}

fn interrupt_after(process: &mut Child, words: &str) {
    // Unbuffered, so that what follows stays in the pipe.
    let mut log = BufReader::with_capacity(1, process.stderr.as_mut().unwrap()).lines();
    assert!(log.any(|line| line.unwrap().contains(words)));
    kill_process(Pid::from_child(process), Signal::INT).unwrap();
}

#[test]
fn a_guest_that_times_out_runs_its_complete_gate_before_the_command_ends() {
    call_and_map("slow_to_clean_up", "200", "1s", |process| {
        let ended = finish(process, b"");
        assert!(ended.status == 1 && ended.stderr.contains("cleaned up"), "{ended:?}");
    });
}

#[test]
fn ctrl_c_lets_a_guest_run_its_complete_gate() {
    call_and_map("endless_circuit", "false", "1h", |mut process| {
        interrupt_after(&mut process, "grandchild started");
        finish(process, b"").fails(130, "complete: Cancelled");
    });
}

#[test]
fn a_second_ctrl_c_cuts_the_grace_short() {
    call_and_map("endless_circuit", "true", "1h", |mut process| {
        interrupt_after(&mut process, "grandchild started");
        interrupt_after(&mut process, "clean-up started");
        finish(process, b"").fails(130, "interrupted");
    });
}

#[test]
fn map_shows_progress_only_on_a_terminal() {
    let folder = TempDir::new().unwrap();
    let input = file(&folder, "input", "[1, 2]\n");
    assert_eq!(run(&["map", MATH, "add", &input]).stderr, "");
    let drawn = crate::support::on_a_terminal(with(&["map", MATH, "add", &input]));
    assert!(drawn.contains("100% 1 done, 0 failed"), "{drawn:?}");
}

#[test]
fn inspect_lists_functions_and_imports() {
    let listed = run(&["inspect", MATH]).stdout;
    assert!(
        listed.starts_with("Functions:\n  add(a: i64, b: i64) -> i64\n      Adds two numbers.\n"),
        "{listed}"
    );
    assert!(listed.contains("\nImports:\n") && listed.contains("\n  wasi:io/poll@0.2."));
    let foreign = "  tests:foreign/shapes@0.3.0#divide(a: s64, b: s64) -> result<s64, record { code: u16, reason: string }>\n";
    assert!(run(&["inspect", FOREIGN]).stdout.contains(foreign));
    assert!(run(&["inspect", RAW]).stdout.contains(r"\u{1b}[2J"));
}

#[test]
fn config_prints_the_defaults_with_comments() {
    let printed = run(&["config"]).stdout;
    assert!(
        printed.contains(
            "# How long a call may take, from when it starts to run.\ntimeout = \"30s\"\n"
        )
    );
    assert_eq!(printed.parse::<Config>().unwrap(), Config::default());
}

#[test]
fn there_is_help_and_there_are_completions() {
    let help = run(&["--help"]).stdout;
    assert!(
        ["Exit status", "Examples", "--timeout"].iter().all(|words| help.contains(words)),
        "{help}"
    );
    for shell in ["bash", "zsh", "fish"] {
        assert!(run(&["completions", shell]).stdout.contains("inspect"));
    }
}

#[test]
fn debug_traces_a_guests_circuits_and_at_level_two_its_calls() {
    let traced = |level| run(&["call", MATH, "add4", "1", "2", "3", "4", "--debug", level]);
    let (brief, full) = (traced("1"), traced("2"));
    brief.prints("10\n");
    assert!(brief.stderr.lines().count() == 4 && brief.stderr.contains("sum2 = 7"), "{brief:?}");
    assert!(full.stderr.contains("math.add4> CallStarted"), "{full:?}");
    assert!(feed(&["map", MATH, "add", "--debug", "2"], "[1, 2]").stderr.contains("CallCompleted"));
    traced("3").fails(2, "--debug");
}

#[test]
fn a_profile_is_written_even_when_calls_fail() {
    let folder = TempDir::new().unwrap();
    let (page, trace) = (file(&folder, "p.html", ""), file(&folder, "p.json", "stale"));
    run(&["call", SUBJECT, "crash", "--profile", &page]).fails(1, "error");
    assert!(fs::read_to_string(page).unwrap().contains("subject.crash"));

    assert_eq!(feed(&["map", MATH, "add", "--profile", &trace], "[1, 2]\n[3, []]").status, 1);
    let trace: Value = serde_json::from_slice(&fs::read(trace).unwrap()).unwrap();
    let row = &trace["otherData"]["statistics"]["rows"][0];
    assert_eq!((&row["time"]["count"], &row["failed"]), (&json!(2), &json!(1)));
}

#[test]
fn a_profile_is_written_after_ctrl_c() {
    let folder = TempDir::new().unwrap();
    let trace = file(&folder, "p.json", "");
    let mut process =
        start(with(&["call", SUBJECT, "spin", "x", "--debug=2", "--profile", &trace]));
    let mut stderr = BufReader::new(process.stderr.take().unwrap()).lines();
    assert!(stderr.any(|line| line.unwrap().contains("CallStarted")));
    kill_process(Pid::from_child(&process), Signal::INT).unwrap();
    assert_eq!(process.wait().unwrap().code(), Some(130));
    assert!(fs::read_to_string(trace).unwrap().contains("subject.spin"));
}

#[test]
fn a_profile_that_cannot_be_written_is_refused_before_the_call() {
    let to = |path| run(&["call", MATH, "add", "1", "2", "--profile", path]);
    to("profile.txt").fails(2, ".html or .json");
    to("no/such/folder/p.html").fails(2, "cannot write no/such/folder/p.html");
}
