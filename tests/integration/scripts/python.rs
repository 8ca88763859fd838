//! Python's standard library, and what it can reach.

use std::collections::BTreeSet;
use std::fs;

use isolatch::ErrorKind;
use isolatch::config::Dir;

use super::{PYTHON, folder, host_with, interpreter, script, web_server};
use crate::support::fails;

const IMPORT_ALL: &str = r"
import importlib, sys

def missing():
    found = []
    # Those two only open a browser and print a poem.
    for name in sys.stdlib_module_names - {'antigravity', 'this'}:
        try:
            importlib.import_module(name)
        except ImportError:
            found.append(name)
    return [name for name in found if not name.startswith('_')]

def missing_codecs():
    import codecs, encodings.aliases
    names = set(encodings.aliases.aliases.values()) - {'bz2_codec', 'mbcs'}
    return [name for name in names if not codecs.lookup(name)]
";

#[tokio::test]
async fn every_module_imports_inside_a_function_but_those_that_the_manual_lists() {
    let manual =
        fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/scripts.md")).unwrap();
    let list =
        manual.split("These modules are missing").nth(1).unwrap().split("\n\n").next().unwrap();
    let listed: BTreeSet<_> = list.split('`').skip(1).step_by(2).map(str::to_owned).collect();
    let guest = script(PYTHON, IMPORT_ALL).await;
    assert_eq!(guest.call::<BTreeSet<String>>("missing", ()).await.unwrap(), listed);
    assert_eq!(guest.call::<Vec<String>>("missing_codecs", ()).await.unwrap(), [""; 0]);
}

#[tokio::test]
async fn the_standard_library_works() {
    let python = interpreter(PYTHON).await;
    for (code, expected) in [
        ("import json, re; json.dumps(re.findall(r'\\w+', 'a é'))", r#"["a", "\u00e9"]"#),
        ("import csv; next(csv.reader(['a,\"b,c\"']))[1]", "b,c"),
        ("from decimal import Decimal as D; str(D('0.1') + D('0.2'))", "0.3"),
        (
            "from datetime import datetime as d; d.strptime('5 May 2020', '%d %B %Y').strftime('%a')",
            "Tue",
        ),
        ("import statistics; str(statistics.median([1, 9, 2]))", "2"),
        (
            "import sqlite3; sqlite3.connect(':memory:').execute('select upper(?)', 'a').fetchone()[0]",
            "A",
        ),
        ("import xml.etree.ElementTree as E; E.fromstring('<a><b>c</b></a>').findtext('b')", "c"),
        (
            "import io, zipfile\nz = zipfile.ZipFile(io.BytesIO(), 'w', zipfile.ZIP_DEFLATED)\n\
             z.writestr('a', 'text')\nz.read('a').decode()",
            "text",
        ),
        (
            "import hashlib; hashlib.sha256(b'').hexdigest()[:8] + hashlib.md5(b'').hexdigest()[:4]",
            "e3b0c442d41d",
        ),
        ("'日本'.encode('shift_jis').hex() + 'é'.encode('cp1252').hex()", "93fa967be9"),
        (
            "import dataclasses, pickle\n@dataclasses.dataclass\nclass P: x: int\nstr(pickle.loads(pickle.dumps(P(1))))",
            "P(x=1)",
        ),
        ("import sys, time; str([len(sys.argv), time.process_time() >= 0])", "[1, True]"),
        ("import threading; str(threading.Event().wait(0.001))", "False"),
        ("import unicodedata; unicodedata.name('é')", "LATIN SMALL LETTER E WITH ACUTE"),
    ] {
        assert_eq!(python.eval::<String>(code).await.unwrap(), expected, "{code}");
    }
}

#[tokio::test]
async fn sqlite_draws_other_random_numbers_in_each_call() {
    let python = interpreter(PYTHON).await;
    let code = "import sqlite3\nsqlite3.connect(':memory:').execute('select random(), hex(randomblob(8))').fetchone()";
    let draw = async || python.eval::<(i64, String)>(code).await.unwrap();
    let (one, other) = (draw().await, draw().await);
    assert!(one.0 != other.0 && one.1 != other.1 && one.1.len() == 16, "{one:?} {other:?}");
}

const ASYNCIO: &str = r"
import asyncio

async def after(seconds, value):
    await asyncio.sleep(seconds)
    return value

async def everything():
    found = await asyncio.gather(after(0.002, 'a'), after(0.001, 'b'), asyncio.to_thread(str, 'c'))
    try:
        await asyncio.wait_for(after(9999, 'never'), 0.001)
    except TimeoutError:
        found.append('late')
    async with asyncio.TaskGroup() as group:
        task = group.create_task(after(0, 'd'))
    return found + [task.result()]

at_load = asyncio.run(after(0.001, ['e']))

def blocking():
    return asyncio.run(everything()) + at_load
";

#[tokio::test]
async fn asyncio_needs_no_grant() {
    let guest = script(PYTHON, ASYNCIO).await;
    let all = ["a", "b", "c", "late", "d", "e"];
    assert_eq!(guest.call::<Vec<String>>("everything", ()).await.unwrap(), all[..5]);
    assert_eq!(guest.call::<Vec<String>>("blocking", ()).await.unwrap(), all);
}

#[tokio::test]
async fn files_and_variables_follow_the_grants() {
    let (data, out) = (folder(&[("in.txt", "text")]), folder(&[]));
    let host = host_with(|config| {
        config.grants.dirs =
            vec![Dir::read_only(data.path(), "/data"), Dir::writable(out.path(), "/out")];
        config.grants.env.insert("MODE".into(), "test".into());
    });
    let python = host.python().await.unwrap();
    let copy = "import os\nleft_open = open('/out/a', 'w')\nleft_open.write(open('/data/in.txt').read() + os.environ['MODE'])";
    python.eval::<()>(copy).await.unwrap();
    assert_eq!(fs::read_to_string(out.path().join("a")).unwrap(), "texttest");
    fails(python.eval::<()>("open('/data/new', 'w')").await, ErrorKind::App, &["PermissionError"]);
    fails(python.eval::<()>("open('/etc/passwd')").await, ErrorKind::App, &["FileNotFoundError"]);
}

#[tokio::test]
async fn urlopen_follows_the_grants() {
    let (address, other) = (web_server().await, web_server().await);
    let host = host_with(|config| config.grants.http = vec![address.parse().unwrap()]);
    let python = host.python().await.unwrap();
    let open = |url: String| {
        let code = "from urllib.request import urlopen\nwith urlopen(url, b'sent') as it: text = it.read().decode()\ntext";
        python.eval::<String>(code).with("url", url)
    };
    assert_eq!(open(format!("http://{address}/echo")).await.unwrap(), "POST sent");
    fails(open(format!("http://{address}/absent")).await, ErrorKind::App, &["HTTP Error 404"]);
    fails(open(format!("http://{other}/echo")).await, ErrorKind::App, &["`grants.http`"]);
    fails(open(format!("http://{address}/to/{other}")).await, ErrorKind::App, &["`grants.http`"]);
}
