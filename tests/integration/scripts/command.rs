//! Scripts and snippets through the `isolatch` command.

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{folder, run_in};
use crate::support::cluster::serve;
use crate::support::config;

const PY: &str = r#"
def add(a: int, b: int = 1) -> int:
    """Adds two numbers."""
    return a + b

def label(text: str, width=3, *more, fill: str = ".", **others):
    return [text.ljust(width, fill), more, others]

def fail():
    raise ValueError("no \x1b[2J luck")

def echo(value): return value
"#;

const JS: &str = "/** Adds two numbers. */\nexport const add = (a, b = 1) => a + b;\n\
    export function fail() {\n  throw new RangeError('no luck');\n}\nexport const echo = (value) => value;";

fn tools() -> TempDir {
    folder(&[("tools.py", PY), ("tools.js", JS), ("broken.py", "x = 1\ndef f(:\n")])
}

/// Runs `map`, and gives each row's result, or the whole of a row that has none.
fn mapped(folder: &TempDir, file: &str, arguments: &[&str], input: &str) -> Value {
    let rows = run_in(folder, &[&["map", file], arguments].concat(), input).rows();
    rows.iter().map(|row| row.get("ok").unwrap_or(row).clone()).collect()
}

#[test]
fn call_and_inspect_take_a_script() {
    let tools = tools();
    let run = |arguments: &[&str]| run_in(&tools, arguments, "");
    let long = format!("-{}", "1234567890".repeat(9));
    for (file, frame) in
        [("tools.py", r#"File "tools.py", line 10, in fail"#), ("tools.js", "fail (tools.js:4:")]
    {
        run(&["call", file, "add", "1", "2"]).prints("3\n");
        let nested = format!(r#"{{"n":[{long},18446744073709551616,1.5,"é"]}}"#);
        run(&["call", file, "echo", &nested]).prints(&format!("{nested}\n"));
        let failed = run(&["call", file, "fail"]);
        failed.fails(1, frame);
        assert!(
            failed.stderr.contains("Error: no ") && !failed.stderr.contains('\x1b'),
            "{failed:?}"
        );
        let listed = run(&["inspect", file]).stdout;
        assert!(
            listed.contains("  add(a") && listed.contains("\n      Adds two numbers.\n"),
            "{listed}"
        );
    }
    run(&["call", "tools.py", "add", &long, "0"]).prints(&format!("{long}\n"));
    run(&["call", "tools.py", "label", "12", "4", "x", "5"]).prints("[\"12..\",[\"x\",5],{}]\n");
    run(&["call", "tools.py", "add"]).fails(1, "missing a required argument: 'a'");
    run(&["call", "broken.py", "f"]).fails(2, "broken.py:2");
}

#[test]
fn map_gives_named_values_to_their_parameters_and_leaves_the_rest_to_their_defaults() {
    let tools = tools();
    let results = |file, function, input| mapped(&tools, file, &[function], input);
    for file in ["tools.py", "tools.js"] {
        assert_eq!(
            results(file, "add", "[1, 2]\n{\"b\": 5, \"a\": 1}\n{\"a\": 1}\n7\n"),
            json!([3, 6, 2, 8])
        );
        assert_eq!(results(file, "add", "b,a\n2,1\n,4\n"), json!([3, 5]));
    }
    let named = results("tools.py", "label", r#"{"text": "a", "fill": "-", "colour": "red"}"#);
    assert_eq!(named, json!([["a--", [], {"colour": "red"}]]));
    assert_eq!(results("tools.py", "label", "text,fill\n7,0\n"), json!([["700", [], {}]]));
}

#[test]
fn map_reads_cells_and_names_for_javascripts_untyped_parameters_and_its_patterns() {
    let text = "export const pair = (a, b) => [a, b];\n\
        /** @param {string} zip\n * @param {number} [options.digits=2] */\n\
        export const show = (zip, { unit = 'm', digits } = {}) => [zip, unit, digits];";
    let files = folder(&[("tools.js", text)]);
    let map = |arguments: &[&str], input| mapped(&files, "tools.js", arguments, input);
    assert_eq!(map(&["pair"], "a;b\n1,5;FALSE\n007;x,y\n"), json!([[1.5, false], ["007", "x,y"]]));
    assert!(map(&["pair"], "a,b\n\"1,500\",2\n").to_string().contains("`1,500` is ambiguous"));
    assert_eq!(map(&["pair", "--decimal", "comma"], "a;b\n1.500;2\n"), json!([[1500, 2]]));
    assert_eq!(map(&["show"], "Unit,zip,digits\nkm,12345,01\n"), json!([["12345", "km", 1]]));
    assert_eq!(
        map(&["show"], "{\"zip\": \"1\", \"unit\": \"km\"}\n[\"2\", {\"digits\": 3}]\n"),
        json!([["1", "km", null], ["2", "m", 3]])
    );
}

#[test]
fn a_program_loses_nothing_that_it_has_left_in_a_buffer() {
    let program = "import io, os, sys, zipfile\n\
        sys.stdout = io.TextIOWrapper(sys.stdout.buffer)\nprint('printed')\n\
        file = open('/out/text', 'w')\nfile.write('written')\n\
        archive = zipfile.ZipFile('/out/zip', 'w')\narchive.writestr('a', 'b')\nos._exit(5)";
    let files = folder(&[("main.py", program)]);
    let run = run_in(&files, &["run", "--dir", ".::/out:rw", "main.py"], "");
    assert_eq!((run.status, &*run.stdout, &*run.stderr), (5, "printed\n", ""));
    let read = |name| std::fs::read(files.path().join(name)).unwrap();
    assert_eq!(read("text"), b"written");
    assert!(read("zip").windows(4).any(|it| it == b"PK\x05\x06"), "the archive has no end");
}

#[test]
fn a_program_can_tell_that_it_is_one() {
    let usage = "import argparse\nfrom . import NAME\nprint(argparse.ArgumentParser().prog, NAME)";
    let files = folder(&[
        ("tool/__init__.py", "NAME = 'tea'\ndef name(): return NAME"),
        ("tool/__main__.py", usage),
        (
            "main.js",
            "process.stdout.write('', () => console.log(import.meta.url === `file://${process.argv[1]}`))",
        ),
    ]);
    run_in(&files, &["run", "tool"], "").prints("tool tea\n");
    run_in(&files, &["call", "tool", "name"], "").prints("\"tea\"\n");
    run_in(&files, &["run", "main.js"], "").prints("true\n");
}

#[test]
fn run_gives_a_script_its_arguments_its_streams_and_its_status() {
    let python = "import sys\nif __name__ == '__main__':\n    print(sys.argv, sys.stdin.read().upper(), end='')\n    \
        print('warning', file=sys.stderr)\n    sys.exit(int(sys.argv[1]))";
    let javascript = "import fs from 'node:fs';\nawait new Promise((done) => setTimeout(done, 1));\n\
        process.stdout.write(`['${process.argv.slice(1).join(\"', '\")}'] ${fs.readFileSync(0, 'utf8').toUpperCase()}`);\n\
        console.error('warning');\ntry { process.exit(Number(process.argv[2])) } finally { console.log('never') }";
    let files = folder(&[("main.py", python), ("main.js", javascript)]);
    for (file, status) in [("main.py", 0), ("main.py", 42), ("main.js", 0), ("main.js", 42)] {
        let run = run_in(&files, &["run", file, &status.to_string(), "--é"], "in\n");
        let name = if file == "main.js" { "/script/main.js" } else { file };
        let printed = format!("['{name}', '{status}', '--é'] IN\n");
        assert_eq!((run.status, run.stdout, &*run.stderr), (status, printed, "warning\n"));
    }
}

#[test]
fn a_program_that_fails_says_where() {
    let files = folder(&[
        ("raise.py", "x = 1\nraise KeyError('k')"),
        ("throw.js", "let x = 1;\nsetTimeout(() => null.field);"),
        ("reject.js", "async function main() { throw new Error('unheard') }\nmain();"),
        ("late.js", "process.stdin.on('data', () => {}).on('end', () => { process.exitCode = 3 })"),
        ("spin.py", "while True: pass"),
        ("deep.js", "(function f() { f() })()"),
    ]);
    let run = |arguments: &[&str]| run_in(&files, arguments, "");
    run(&["run", "raise.py"])
        .fails(1, "File \"raise.py\", line 2, in <module>\n    raise KeyError('k')\nKeyError");
    run(&["run", "throw.js"]).fails(1, "throw.js:2:");
    run(&["run", "reject.js"]).fails(1, "Error: unheard");
    run(&["run", "late.js"]).fails(3, "");
    run(&["run", "--timeout", "100ms", "spin.py"]).fails(124, "timeout");
    run(&["run", "deep.js"]).fails(134, "stack-overflow");
}

#[test]
fn eval_prints_the_value_and_shows_the_output() {
    let empty = folder(&[]);
    let run = run_in(&empty, &["eval", "python", "print('a\\x1b'); 2 ** n", "--with", "n=70"], "");
    run.prints("1180591620717411303424\n");
    assert_eq!(run.stderr, "a\\u{1b}\n");
    run_in(&empty, &["eval", "js", "-"], "[1, 2].map((n) => -n)").prints("[-1,-2]\n");
    run_in(&empty, &["eval", "python", "1 / 0"], "").fails(1, "app: ZeroDivisionError");
    run_in(&empty, &["eval", "ruby", "1"], "").fails(2, "`python` and `javascript`");
}

#[tokio::test]
async fn a_node_serves_a_script_and_runs_those_that_it_is_sent() {
    let tools = tools();
    let [socket, served] =
        ["node.sock", "tools.py"].map(|it| tools.path().join(it).display().to_string());
    let _node = serve(&config(), &["--socket", &socket, &served]).await;
    std::fs::write(tools.path().join("hello.js"), "console.log('hello', process.argv[2])").unwrap();
    let run = |arguments: &[&str], input| {
        run_in(&tools, &[&["--connect", &format!("unix:{socket}")], arguments].concat(), input)
    };
    for file in ["tools.py", "tools.js"] {
        run(&["call", file, "add", "1", "2"], "").prints("3\n");
        assert_eq!(run(&["map", file, "add"], "{\"a\": 4}").rows()[0]["ok"], 5);
        assert!(run(&["spawn", file, "add", "1"], "").stdout.ends_with(" 2\n"));
    }
    run(&["run", "hello.js", "node"], "").prints("hello node\n");
    run(&["eval", "python", "6 * 7"], "").prints("42\n");
}
