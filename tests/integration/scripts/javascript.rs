//! JavaScript's globals, and what it can reach.

use std::fs;

use isolatch::ErrorKind;
use isolatch::config::Dir;

use super::{JAVASCRIPT, folder, host_with, interpreter, web_server};
use crate::support::fails;

#[tokio::test]
async fn the_webs_globals_work() {
    let javascript = interpreter(JAVASCRIPT).await;
    for (code, expected) in [
        ("new TextEncoder().encode('é\\ud800').join()", "195,169,239,191,189"),
        ("new TextDecoder('shift_jis').decode(new Uint8Array([0x93, 0xfa]))", "日"),
        (
            "const d = new TextDecoder(); d.decode(new Uint8Array([195]), { stream: true }) + d.decode(new Uint8Array([169]))",
            "é",
        ),
        (
            "try { new TextDecoder('utf-8', { fatal: true }).decode(new Uint8Array([255])) } catch (e) { e.name }",
            "TypeError",
        ),
        (
            "new URL('../b c?x=1#h', 'HTTP://Bücher.example:80/a/z').href",
            "http://xn--bcher-kva.example/b%20c?x=1#h",
        ),
        (
            "const u = new URL('http://a/?x=1'); u.searchParams.append('y', 'é &'); u.port = 81; `${u}`",
            "http://a:81/?x=1&y=%C3%A9+%26",
        ),
        (
            "const p = new URLSearchParams({ b: 1, a: 2 }); p.set('b', 3); p.sort(); `${p} ${p.get('c')}`",
            "a=2&b=3 null",
        ),
        ("{ a: 1, b: 'object' }.b", "object"),
        ("{ let a = 'block'; a }", "block"),
        ("await Response.json({ a: 1 }).text()", r#"{"a":1}"#),
        ("atob(btoa('\\xff!')) + btoa('a')", "ÿ!YQ=="),
        (
            "const a = { m: new Map([[1, new Date(5)]]), e: new RangeError('x') }; a.a = a; const b = structuredClone(a);\
             [b !== a, b.a === b, +b.m.get(1), b.e instanceof RangeError].join()",
            "true,true,5,true",
        ),
        ("try { structuredClone(() => 1) } catch (e) { e.name }", "DataCloneError"),
        ("`${new Set(crypto.getRandomValues(new BigUint64Array(9))).size}`", "9"),
        (
            "const seen = []; setTimeout(() => seen.push('timer')); clearTimeout(setTimeout(() => seen.push('never')));\
             queueMicrotask(() => seen.push('micro'));\
             await new Promise((done) => { const i = setInterval(() => seen.push('tick') > 3 && done(clearInterval(i)), 1) });\
             seen.join()",
            "micro,timer,tick,tick",
        ),
    ] {
        assert_eq!(javascript.eval::<String>(code).await.unwrap(), expected, "{code}");
    }
}

#[tokio::test]
async fn the_console_shows_values_as_node_does() {
    let code = "const a = { list: [1, 'b', 2n], map: new Map([['k', null]]), f() {} }; a.a = a; console.log('%d%%', 5, a)";
    let printed = interpreter(JAVASCRIPT).await.eval::<()>(code).output().await.output;
    let shown = "5% {\n  list: [ 1, 'b', 2n ],\n  map: Map(1) { 'k' => null },\n  f: [Function: f],\n  a: [Circular]\n}\n";
    assert_eq!(printed, shown);
}

#[tokio::test]
async fn a_rejection_that_nothing_handles_is_printed_once() {
    let javascript = interpreter(JAVASCRIPT).await;
    let lost = "void Promise.reject(Object.assign(new Error('lost'), { code: 7 }));\
        await Promise.reject(1).catch(() => 2)";
    let evaluated = javascript.eval::<u8>(lost).output().await;
    assert_eq!(evaluated.result.unwrap(), 2);
    let printed = evaluated.output;
    assert!(
        printed.starts_with("Uncaught Error: lost\n") && printed.ends_with(" { code: 7 }\n"),
        "{printed}"
    );
    assert_eq!(javascript.eval::<()>("await Promise.reject(1)").output().await.output, "");
}

#[tokio::test]
async fn what_only_node_takes_gets_a_hint() {
    let javascript = interpreter(JAVASCRIPT).await;
    fails(javascript.eval::<()>("import fs from 'fs'").await, ErrorKind::App, &["`await import("]);
    fails(javascript.eval::<()>("module.exports = {}").await, ErrorKind::App, &["CommonJS"]);
}

#[tokio::test]
async fn files_follow_the_grants() {
    let (data, out) = (folder(&[("in.txt", "text")]), folder(&[]));
    let host = host_with(|config| {
        config.grants.dirs =
            vec![Dir::read_only(data.path(), "/data"), Dir::writable(out.path(), "/out")];
    });
    let javascript = host.javascript().await.unwrap();
    let with_fs =
        |code| javascript.eval::<()>(format!("const fs = await import('node:fs'); {code}"));
    with_fs("await fs.promises.writeFile('/out/a', fs.readFileSync('/data/in.txt', 'utf8'))")
        .await
        .unwrap();
    assert_eq!(fs::read_to_string(out.path().join("a")).unwrap(), "text");
    with_fs("await new Promise((done) => fs.writeFile('/out/a', '21', { flag: 'a', encoding: 'hex' }, done))")
        .await
        .unwrap();
    fails(
        with_fs("fs.writeFileSync('/out/a', '', { flag: 'wx' })").await,
        ErrorKind::App,
        &["EEXIST"],
    );
    fails(
        with_fs("fs.writeFileSync('/out/a', '', { flag: 'r+' })").await,
        ErrorKind::App,
        &["flag"],
    );
    assert_eq!(fs::read_to_string(out.path().join("a")).unwrap(), "text!");
    let list = "const fs = await import('node:fs'); fs.mkdirSync('/out/b/c', { recursive: true });\
        fs.readdirSync('/out', { recursive: true }) + fs.readdirSync('/out', { withFileTypes: true })[1].isDirectory()";
    assert_eq!(javascript.eval::<String>(list).await.unwrap(), "a,b,b/ctrue");
    fails(with_fs("fs.writeFileSync('/data/new', '')").await, ErrorKind::App, &["EACCES"]);
    fails(with_fs("fs.readFileSync('/etc/passwd')").await, ErrorKind::App, &["ENOENT"]);
}

#[tokio::test]
async fn fetch_follows_the_grants_and_the_limit_on_payloads() {
    let (address, other) = (web_server().await, web_server().await);
    let host = host_with(|config| {
        config.grants.http = vec![address.parse().unwrap()];
        config.limits.payload = 1 << 20;
    });
    let javascript = host.javascript().await.unwrap();
    let fetch = |path: String| {
        let code = "const it = await fetch(url, { method: 'put', body: 'sent' }); `${it.status} ${await it.text()}`";
        javascript.eval::<String>(code).with("url", format!("http://{path}"))
    };
    assert_eq!(fetch(format!("{address}/echo")).await.unwrap(), "200 PUT sent");
    assert_eq!(fetch(format!("{address}/to/{address}")).await.unwrap(), "200 GET ");
    assert_eq!(fetch(format!("{address}/absent")).await.unwrap(), "404 ");
    fails(fetch(format!("{address}/large")).await, ErrorKind::App, &["`limits.payload`"]);
    for path in [
        format!("{other}/echo"),
        format!("{address}/to/{other}"),
        format!("{address}@{other}/echo"),
    ] {
        fails(fetch(path).await, ErrorKind::App, &["fetch failed"]);
    }
}

#[tokio::test]
async fn a_result_with_a_method_then_is_awaited() {
    let javascript = interpreter(JAVASCRIPT).await;
    assert_eq!(javascript.eval::<u8>("({ then(done) { done(7) } })").await.unwrap(), 7);
    let refused = javascript.eval::<u8>("({ then(_, fail) { fail(new Error('no tea')) } })");
    fails(refused.await, ErrorKind::App, &["no tea"]);
}
