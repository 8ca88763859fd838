//! Snippets, alone and in sessions.

use std::time::Duration;

use isolatch::node::Exit;
use isolatch::{ErrorKind, Session};
use tokio::sync::mpsc;

use super::{JAVASCRIPT, PYTHON, host_with, interpreter, set_up};
use crate::support::servant::door;
use crate::support::{SOON, example, fails};

#[tokio::test]
async fn a_snippet_has_inputs_and_top_level_await_and_gives_its_last_expression() {
    let (python, javascript) = (interpreter(PYTHON).await, interpreter(JAVASCRIPT).await);
    for (interpreter, code, expected) in [
        (&python, "n + 1", Some(3)),
        (&python, "m = n * 2\nm + 1\n\n", Some(5)),
        (&python, "m = 1; m + n  # the sum", Some(3)),
        (&python, "max(\nn,\n7\n)", Some(7)),
        (&python, "text = '''\nn'''\nlen(text)", Some(2)),
        (&python, "m = 1 + \\\nn", None),
        (&python, "if n:\n    n", None),
        (&python, "n\r+1", Some(1)),
        (&python, "dict(\nm=n)['m']", Some(2)),
        (&python, "def f(): return n\nf()\n# done", Some(2)),
        (&python, "import asyncio\nm = await asyncio.sleep(0, n)\nm", Some(2)),
        (&python, "import asyncio\nawait asyncio.sleep(0, n)", Some(2)),
        (&python, "", None),
        (&javascript, "n + 1", Some(3)),
        (&javascript, "const m = await Promise.resolve(n * 2);\nm + 1 // the sum", Some(5)),
        (&javascript, "Promise.resolve(n)", Some(2)),
        (&javascript, "let m = n", None),
    ] {
        assert_eq!(
            interpreter.eval::<Option<u8>>(code).with("n", 2).await.unwrap(),
            expected,
            "{code}"
        );
    }
    for interpreter in [python, javascript] {
        interpreter.eval::<()>("kept = 1\nkept").await.unwrap();
        fails(interpreter.eval::<u8>("\nkept").await, ErrorKind::App, &["kept", "<snippet>:2"]);
        fails(
            interpreter.eval::<u8>("1\n\n)").await,
            ErrorKind::App,
            &["SyntaxError", "<snippet>:3"],
        );
    }
}

#[tokio::test]
async fn output_is_read_whole_or_streamed_while_the_snippet_runs() {
    for (language, print) in [(PYTHON, "print"), (JAVASCRIPT, "console.log")] {
        let interpreter = interpreter(language).await;
        let evaluated =
            interpreter.eval::<u8>(format!("{print}('é')\n{print}(2)\n3")).output().await;
        assert_eq!((evaluated.result.unwrap(), &*evaluated.output), (3, "é\n2\n"));
        let evaluated = interpreter.eval::<u8>(format!("{print}(1)\nabsent")).output().await;
        assert_eq!(
            (evaluated.result.unwrap_err().kind(), &*evaluated.output),
            (ErrorKind::App, "1\n")
        );

        let ((door, mut knocks), (sender, mut heard)) = (door(), mpsc::unbounded_channel());
        let eval = interpreter
            .eval::<()>(format!("{print}('before')\nawait door.enter(1)\n{print}('after')"));
        let eval =
            eval.with("door", door).on_output(move |text| sender.send(text.to_owned()).unwrap());
        let running = tokio::spawn(eval.into_future());
        assert_eq!(heard.recv().await.unwrap(), "before\n");
        knocks.next().await.admit();
        running.await.unwrap().unwrap();
        assert_eq!(heard.recv().await.unwrap(), "after\n");
    }
}

#[tokio::test]
async fn output_that_is_kept_has_a_bound() {
    let python = host_with(|config| config.limits.payload = 64 << 10).python().await.unwrap();
    let evaluated = python.eval::<()>("while True: print('x' * 1023)").output().await;
    assert_eq!(evaluated.output.len(), 64 << 10);
    fails(evaluated.result, ErrorKind::Limit, &["`limits.payload`"]);
}

async fn has_kept_its_total(session: &Session, after: &str) {
    let total = session.eval::<u8>("total").await;
    assert_eq!(total.map_err(|error| format!("after {after}: {error:?}")), Ok(1));
}

#[tokio::test]
async fn a_session_keeps_its_variables_through_exceptions_and_limits() {
    let host = host_with(|config| config.limits.memory = 64 << 20);
    let python = [
        "1 / 0",
        "def (",
        "import sys; sys.exit()",
        "{1}",
        "def f(): f()\nf()",
        "def hog():\n    all = []\n    while True: all.append([0] * 999)\nhog()",
    ];
    let javascript = [
        "null.field",
        "let (",
        "Symbol()",
        "(function f() { f() })()",
        "{ const all = []; for (;;) all.push(Array(999).fill(0)) }",
    ];
    for (language, failing) in [(PYTHON, &python[..]), (JAVASCRIPT, &javascript)] {
        let interpreter = host.interpreter(language).await.unwrap();
        let (session, other) =
            (interpreter.session().await.unwrap(), interpreter.session().await.unwrap());
        session.eval::<()>("total = start").with("start", 1).await.unwrap();
        for code in failing {
            session.eval::<u8>(*code).await.unwrap_err();
            has_kept_its_total(&session, code).await;
        }
        fails(other.eval::<u8>("total").await, ErrorKind::App, &["total"]);
        let worker = session.worker();
        drop(session);
        assert!(matches!(worker.wait().await.unwrap(), Exit::Finished));
    }
}

#[tokio::test]
async fn a_session_outlives_a_timeout() {
    let python = [
        "while True: pass",
        "while True: print(1)",
        "while True:\n    try:\n        while True: pass\n    except: pass",
        "import re; re.match('(a+)+$', 'a' * 99 + '!')",
        "import time; time.sleep(9999)",
        "import asyncio; await asyncio.sleep(9999)",
        "await asyncio.Future()",
        "asyncio.run(asyncio.sleep(9999))",
        "await asyncio.sleep(0)\nwhile True: pass",
        "while True:\n    try: await asyncio.sleep(0)\n    except BaseException: pass",
        "async def spin():\n    while True: pass\nawait asyncio.gather(spin(), spin())",
    ];
    let javascript = [
        "for (;;);",
        "for (;;) console.log(1)",
        "for (;;) try { for (;;); } catch {}",
        "/(a+)+$/.test('a'.repeat(99) + '!')",
        "await new Promise((done) => setTimeout(done, 1e9))",
        "await new Promise(() => {})",
        "for (;;) await 0",
        "await new Promise(() => setInterval(() => { for (;;); }))",
    ];
    for (language, endless) in [(PYTHON, &python[..]), (JAVASCRIPT, &javascript)] {
        let session = interpreter(language).await.session().await.unwrap();
        session
            .eval::<()>(if language == PYTHON {
                "import asyncio; total = 1"
            } else {
                "let total = 1"
            })
            .await
            .unwrap();
        for code in endless {
            let error =
                session.eval::<()>(*code).timeout(SOON).on_output(|_| {}).await.unwrap_err();
            assert!(
                error.kind() == ErrorKind::Timeout && !error.message().contains("ended"),
                "{code}: {error:?}"
            );
            has_kept_its_total(&session, code).await;
        }
    }
}

#[tokio::test]
async fn a_session_outlives_the_configured_timeout_and_a_dropped_snippet() {
    let host = host_with(|config| config.limits.timeout = Duration::from_secs(2));
    for (language, spin) in
        [(PYTHON, "print(1)\nwhile True: pass"), (JAVASCRIPT, "console.log(1); for (;;);")]
    {
        let session = host.interpreter(language).await.unwrap().session().await.unwrap();
        session.eval::<()>("total = 1").await.unwrap();
        fails(session.eval::<()>(spin).await, ErrorKind::Timeout, &["2s"]);
        has_kept_its_total(&session, "the timeout").await;
        let late = session.eval::<()>(spin).retry(1).deadline(SOON).await;
        fails(late, ErrorKind::Timeout, &["deadline"]);
        has_kept_its_total(&session, "the deadline").await;

        let (sender, mut heard) = mpsc::unbounded_channel();
        let spinning = session.eval::<()>(spin).on_output(move |_| sender.send(()).unwrap());
        tokio::select! {
            outcome = spinning.into_future() => panic!("{outcome:?}"),
            _ = heard.recv() => has_kept_its_total(&session, "the drop").await,
        }
    }
}

#[tokio::test]
async fn a_snippet_that_cannot_be_interrupted_ends_its_session_and_says_so() {
    for (language, code) in [
        (PYTHON, "import itertools; sum(itertools.repeat(0))"),
        (JAVASCRIPT, "for (;;) new Promise(() => { for (;;); })"),
    ] {
        let session = interpreter(language).await.session().await.unwrap();
        let outcome = session.eval::<()>(code).timeout(Duration::from_secs(2)).await;
        fails(
            outcome,
            ErrorKind::Timeout,
            &["could not be interrupted", "session or worker has ended"],
        );
        fails(session.eval::<u8>("1").await, ErrorKind::Unreachable, &["could not be interrupted"]);
    }
}

#[test]
fn code_tool_keeps_its_state_through_a_loop_and_an_exception() {
    set_up();
    let output = example("code_tool").output().unwrap();
    let printed = String::from_utf8(output.stdout).unwrap();
    let answers: Vec<_> = printed.lines().filter(|it| it.starts_with(['=', '!'])).collect();
    let expected = [
        r#"=> ["green tea","black tea"]"#,
        "=> null",
        "!! timeout: the call ran past `limits.timeout` of 2s",
        "!! app: IndexError: list index out of range",
        r#"=> {"green tea":450,"black tea":380}"#,
    ];
    assert_eq!(answers, expected, "{printed}");
    assert!(printed.contains("2 found\n=>") && printed.contains("checking\n!!"), "{printed}");
}
