//! Exceptions, limits and output.

use std::collections::BTreeMap;
use std::time::Duration;

use isolatch::ErrorKind::{App, OutOfFuel, OutOfMemory, StackOverflow, Stalled, Timeout};

use super::{JAVASCRIPT, PYTHON, host_with, script, source};
use crate::support::{Log, SOON, fails};

#[tokio::test]
async fn an_exception_has_its_type_its_message_and_the_users_own_frames() {
    let python = "import json\n\ndef parse(text):\n    return json.loads(text)\n\n\
        async def run(text):\n    print('about to parse')\n    return parse(text)\n";
    let javascript = "class Empty extends Error {}\n\nfunction parse(text) {\n  throw new Empty('no text');\n}\n\
        export async function run(text) {\n  console.log('about to parse');\n  return [text].map(parse);\n}\n";
    for (language, text, kind, file, frames) in [
        (PYTHON, python, "JSONDecodeError", "tools.py:4", ["line 4, in parse", "line 8, in run"]),
        (JAVASCRIPT, javascript, "Empty", "tools.js:4", ["parse (tools.js:4:", "run (tools.js:8:"]),
    ] {
        let error =
            fails(script(language, text).await.call::<()>("run", ("",)).await, App, &[file]);
        let value: BTreeMap<String, String> = error.value().unwrap();
        assert_eq!(error.message(), format!("{kind}: {}", value["message"]));
        assert_eq!((&*value["type"], error.output()), (kind, "about to parse\n"));
        let own: Vec<_> =
            error.backtrace().iter().filter(|it| !it.starts_with("caused by")).collect();
        assert!(
            own.len() == 2 && own.iter().zip(frames).all(|(it, words)| it.contains(words)),
            "{error:?}"
        );
    }
}

#[tokio::test]
async fn whatever_is_thrown_is_an_app_error() {
    let host = host_with(|_| {});
    let (python, javascript) = (host.python().await.unwrap(), host.javascript().await.unwrap());
    for (interpreter, code, words) in [
        (&python, "import sys; sys.exit(3)", "SystemExit: 3"),
        (&python, "raise KeyboardInterrupt", "KeyboardInterrupt"),
        (
            &python,
            "class Odd(Exception):\n    def __str__(self): 1 / 0\nraise Odd",
            "Odd: (its __str__",
        ),
        (&python, r"raise ValueError('\ud800')", r"ud800"),
        (
            &python,
            "import asyncio\nawait asyncio.sleep(0)\nraise asyncio.CancelledError",
            "CancelledError",
        ),
        (&javascript, "throw 'plain'", "plain"),
        (&javascript, "throw { code: 7 }", "{ code: 7 }"),
        (&javascript, "throw null", "null"),
        (&javascript, "process.exit(3)", "process.exit(3)"),
        (&javascript, "await new Promise(() => setTimeout(() => null.field))", "TypeError"),
    ] {
        fails(interpreter.eval::<()>(code).await, App, &[words]);
    }
}

#[tokio::test]
async fn each_runaway_ends_with_the_kind_of_its_limit() {
    let host = host_with(|config| config.limits.memory = 64 << 20);
    let (python, javascript) = (host.python().await.unwrap(), host.javascript().await.unwrap());
    for (interpreter, code, kind) in [
        (&python, "while True: pass", Timeout),
        (&python, "while True:\n    try:\n        while True: pass\n    except: pass", Timeout),
        (
            &python,
            "import time\nwhile True:\n    try: time.sleep(9)\n    except BaseException: pass",
            Timeout,
        ),
        (&python, "import re; re.match('(a+)+$', 'a' * 99 + '!')", Timeout),
        (&python, "all = []\nwhile True: all.append(bytearray(1 << 20))", OutOfMemory),
        (&python, "all = None\nwhile True: all = [all, 1.5]", OutOfMemory),
        (&python, "def f(): f()\nf()", StackOverflow),
        (&python, "import json; json.loads('[' * 1_000_000)", StackOverflow),
        (&python, "import asyncio; await asyncio.Future()", Stalled),
        (&python, "import queue; queue.Queue().get()", Stalled),
        (&javascript, "for (;;);", Timeout),
        (&javascript, "for (;;) try { for (;;); } catch {} finally { continue; }", Timeout),
        (&javascript, "/(a+)+$/.test('a'.repeat(99) + '!')", Timeout),
        (&javascript, "var all = []; for (;;) all.push(new Uint8Array(1 << 20))", OutOfMemory),
        (&javascript, "var all; for (;;) all = { all }", OutOfMemory),
        (&javascript, "function f() { f() } f()", StackOverflow),
        (&javascript, "JSON.parse('['.repeat(1e6))", StackOverflow),
        (&javascript, "await new Promise(() => {})", Stalled),
    ] {
        let timeout = if kind == Timeout { SOON } else { Duration::MAX };
        let error = interpreter.eval::<()>(code).timeout(timeout).await.unwrap_err();
        assert_eq!(error.kind(), kind, "{code}: {error:?}");
        assert_eq!(interpreter.eval::<u8>("1 + 1").await.unwrap(), 2);
    }
}

#[tokio::test]
async fn fuel_limits_a_call_and_not_the_load() {
    let host = host_with(|config| config.limits.fuel = Some(1_000_000));
    let text = "export const one = () => 1; export function spin() { for (;;); }";
    let tools = host.load(source(JAVASCRIPT, text)).await.unwrap();
    assert_eq!(tools.call::<u8>("one", ()).await.unwrap(), 1);
    fails(tools.call::<()>("spin", ()).await, OutOfFuel, &["`limits.fuel`"]);

    // A snippet's limits only tighten, as a call's do.
    let javascript = host.interpreter(JAVASCRIPT).await.unwrap();
    let spin = javascript.eval::<()>("for (;;);").fuel(500_000).fuel(900_000);
    fails(spin.await, OutOfFuel, &["`limits.fuel` of 500000"]);
}

#[tokio::test]
async fn what_a_script_prints_is_the_calls_output() {
    let python = "import sys\ndef talk():\n    print('to', 'stdout')\n    print('to stderr', end='', file=sys.stderr)";
    let javascript =
        "export function talk() { console.log('to %s', 'stdout'); console.error('to stderr') }";
    for (language, text) in [(PYTHON, python), (JAVASCRIPT, javascript)] {
        let log = Log::capture();
        script(language, text).await.call::<()>("talk", ()).await.unwrap();
        log.wait_for("to stdout").await;
        log.wait_for("to stderr").await;
    }
}
