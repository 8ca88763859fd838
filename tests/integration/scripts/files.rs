//! Loading a file or a folder, and calling its functions.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use futures::{StreamExt, TryStreamExt, stream};
use isolatch::{ErrorKind, Guest, Source};

use super::{JAVASCRIPT, PYTHON, folder, host, host_with, script, set_up, source};
use crate::support::cluster::Pair;
use crate::support::{Log, config, fails};

const TOOLS_PY: &str = r#"
import asyncio
from functools import cache
from os.path import join

def add(a: int, b: int = 1) -> int:
    """Adds two numbers."""
    return a + b

async def later(text):
    await asyncio.sleep(0.001)
    return text

@cache
def cached(): return 7

def _private(): pass
class Thing: pass
"#;

const TOOLS_JS: &str = r"
/** Adds two numbers. */
export function add(a, b = 1) { return a + b; }
export async function later(text) {
  await new Promise((resolve) => setTimeout(resolve, 1));
  return text;
}
export const cached = () => 7;
function hidden() {}
export class Thing {}
export const limit = 3;
";

fn names(guest: &Guest) -> BTreeSet<String> {
    guest.functions().iter().map(|it| it.name().to_owned()).collect()
}

#[tokio::test]
async fn a_files_public_functions_are_the_guests() {
    let (host, files) = (host(), folder(&[("tools.py", TOOLS_PY), ("tools.js", TOOLS_JS)]));
    for (file, language, signature) in [
        ("tools.py", PYTHON, "(a: int, b: int = 1) -> int"),
        ("tools.js", JAVASCRIPT, "(a, b = 1)"),
    ] {
        let tools = host.load(files.path().join(file)).await.unwrap();
        assert_eq!((tools.name(), tools.language()), ("tools", Some(language)));
        assert_eq!(names(&tools), ["add", "cached", "later"].map(String::from).into());
        let add = tools.function("add").unwrap();
        assert_eq!((add.signature(), add.docs()), (signature, "Adds two numbers."));
        assert_eq!(tools.call::<i64>("add", (1, 2)).await.unwrap(), 3);
        assert_eq!(tools.call::<String>("later", ("é",)).await.unwrap(), "é");
        let sums = tools.map::<i64>("add", stream::iter(0..50).map(|n| (n,)));
        assert_eq!(sums.try_collect::<Vec<_>>().await.unwrap(), Vec::from_iter(1..51));
        fails(tools.call::<()>("ad", ()).await, ErrorKind::NotFound, &["`add`"]);
        fails(tools.call::<()>("$load", ()).await, ErrorKind::NotFound, &[]);
        assert_eq!(host.inspect(files.path().join(file)).await.unwrap().functions.len(), 3);
    }
}

#[tokio::test]
async fn a_script_is_replaced_by_one_in_either_language() {
    let tools = script(PYTHON, "def version(): return 1").await;
    fails(tools.replace(source(PYTHON, "def version(:")).await, ErrorKind::Load, &["SyntaxError"]);
    assert_eq!(tools.call::<u8>("version", ()).await.unwrap(), 1);
    tools.replace(source(JAVASCRIPT, "export const version = () => 2")).await.unwrap();
    assert_eq!(tools.call::<u8>("version", ()).await.unwrap(), 2);
}

#[tokio::test]
async fn a_failure_at_the_top_level_fails_the_load_with_its_line() {
    let host = host();
    for (language, text, words) in [
        (PYTHON, "x = 1\n\ndef f(:\n    pass\n", ["SyntaxError", "tools.py:3"]),
        (PYTHON, "x = 1\n1 / 0\n", ["ZeroDivisionError", "tools.py:2"]),
        (PYTHON, "import helpers\n", ["load its folder", "tools.py:1"]),
        (JAVASCRIPT, "let x = 1;\n\nexport function f( {\n;", ["SyntaxError", "tools.js:4"]),
        (JAVASCRIPT, "let x = 1;\nnull.field;\n", ["TypeError", "tools.js:2"]),
        (JAVASCRIPT, "import './helpers.js';\n", ["load its folder", "helpers.js"]),
    ] {
        fails(host.load(source(language, text)).await, ErrorKind::Load, &words);
    }
}

#[tokio::test]
async fn a_top_level_that_never_ends_is_a_timeout() {
    let host = host_with(|config| config.limits.timeout = crate::support::SOON);
    for (language, text) in
        [(PYTHON, "while True: pass"), (JAVASCRIPT, "setInterval(() => {}, 50)")]
    {
        fails(host.load(source(language, text)).await, ErrorKind::Timeout, &["cannot load"]);
    }
}

#[tokio::test]
async fn the_top_level_runs_once_and_each_call_starts_from_it_with_new_random_numbers() {
    let python = "import os, random\nprint('loading')\nborn, seen = os.urandom(8).hex(), [random.random()]\n\
        def visit():\n    seen.append(0)\n    return born, len(seen), random.random()";
    let javascript = "console.log('loading');\nconst born = crypto.randomUUID(), seen = [Math.random()];\n\
        export const visit = () => [born, seen.push(0), Math.random()];";
    for (language, text) in [(PYTHON, python), (JAVASCRIPT, javascript)] {
        for rewind in [true, false] {
            let log = Log::capture();
            let host = host_with(|config| config.pool.rewind = rewind);
            let tools = host.load(source(language, text)).await.unwrap();
            let (mut births, mut numbers) = (BTreeSet::new(), BTreeSet::new());
            for _ in 0..20 {
                let (born, seen, number): (String, u8, f64) =
                    tools.call("visit", ()).await.unwrap();
                assert_eq!(seen, 2);
                (_, _) = (births.insert(born), numbers.insert(number.to_bits()));
            }
            assert_eq!((births.len(), numbers.len()), (1, 20));
            assert_eq!(log.text().matches("loading").count(), 1);
        }
    }
}

#[tokio::test]
async fn calls_that_follow_at_once_neither_meet_a_used_instance_nor_a_full_pool() {
    let host = host_with(|config| (config.pool.size, config.pool.queue) = (Some(1), Some(0)));
    let text = "let calls = 0; export const count = () => ++calls;";
    let tools = host.load(source(JAVASCRIPT, text)).await.unwrap();
    for calls in 1..=500 {
        assert_eq!(tools.call::<u8>("count", ()).await.unwrap(), 1);
        assert_eq!(host.pool().stats().rewinds, calls);
    }
}

#[tokio::test]
async fn loading_a_script_compiles_nothing() {
    let log = Log::capture();
    let host = host();
    for number in 0..3 {
        host.load(source(PYTHON, &format!("def f(): return {number}"))).await.unwrap();
    }
    let log = log.text();
    assert_eq!(
        (log.matches("found in the cache").count(), log.matches("compiling").count()),
        (1, 0),
        "{log}"
    );
}

#[tokio::test]
async fn a_python_folder_has_its_modules_and_packages_with_their_data() {
    let main = "import importlib.metadata, importlib.resources, os, shapes\nfrom helpers import double\n\
        def area(side): return double(shapes.square(side))\n\
        def late():\n    import plain.tool\n    return plain.tool.NAME\n\
        def data():\n    beside = os.path.join(os.path.dirname(shapes.__file__), 'unit.txt')\n    \
            resource = importlib.resources.files('shapes') / 'unit.txt'\n    \
            return open(beside).read(), resource.read_text(), importlib.metadata.version('shapes')\n\
        def walk():\n    import pathlib, pkgutil\n    root = pathlib.Path(__file__).parent\n    \
            found = [str(it.relative_to(root)) for it in root.rglob('u*.txt') if it.is_file()]\n    \
            found += [it.name for it in pkgutil.iter_modules(shapes.__path__)]\n    \
            return found + [it.value for it in importlib.metadata.entry_points(group='tools')]\n\
        def secret(): return open('/script/secret.txt').read()\n\
        def fail(): shapes.square(None)";
    let files = folder(&[
        ("main.py", main),
        ("helpers.py", "def double(n): return 2 * n"),
        ("secret.txt", "no part of the script"),
        ("plain/tool.py", "NAME = 'tool'"),
        ("shapes/__init__.py", "from .flat import square"),
        ("shapes/flat.py", "\ndef square(side): return side * side"),
        ("shapes/unit.txt", "cm"),
        ("shapes-1.2.dist-info/METADATA", "Name: shapes\nVersion: 1.2\n"),
        ("shapes-1.2.dist-info/entry_points.txt", "[tools]\nsquare = shapes:square\n"),
    ]);
    let guest = host().load(files.path()).await.unwrap();
    assert!(!names(&guest).contains("double"));
    assert_eq!(guest.call::<u32>("area", (3,)).await.unwrap(), 18);
    assert_eq!(guest.call::<String>("late", ()).await.unwrap(), "tool");
    assert_eq!(guest.call::<Vec<String>>("data", ()).await.unwrap(), ["cm", "cm", "1.2"]);
    let found: Vec<String> = guest.call("walk", ()).await.unwrap();
    assert_eq!(found, ["shapes/unit.txt", "flat", "shapes:square"]);
    let secret = guest.call::<String>("secret", ()).await;
    fails(secret, ErrorKind::App, &["FileNotFoundError", "`__init__.py`"]);
    fails(guest.call::<()>("fail", ()).await, ErrorKind::App, &["shapes/flat.py:2"]);

    let package = host().load(files.path().join("shapes")).await.unwrap();
    assert_eq!(package.call::<u32>("square", (3,)).await.unwrap(), 9);
}

#[tokio::test]
async fn a_javascript_folder_has_its_modules_and_packages() {
    let index = "import { double } from './lib/helpers.js'; import square from '@acme/shapes';\n\
        import { unit } from '@acme/shapes/units/metric'; import old from 'old';\n\
        import data from './data.json' with { type: 'json' };\n\
        export const all = async () => [double(square(3)), unit, old, data.n, (await import('./lib/late.js')).n];";
    let exports = r#"{"exports": {".": {"node": "./no.js", "browser": {"require": "./no.cjs", "import": "./esm/main.js"}}, "./units/*": "./esm/*.js"}}"#;
    let files = folder(&[
        ("index.js", index),
        ("data.json", r#"{"n": 4}"#),
        ("lib/helpers.js", "export const double = (n) => 2 * n;"),
        ("lib/late.js", "import { double } from '../lib/helpers.js'; export const n = double(3);"),
        ("node_modules/@acme/shapes/package.json", exports),
        ("node_modules/@acme/shapes/esm/main.js", "export default (side) => side * side;"),
        ("node_modules/@acme/shapes/esm/metric.js", "export const unit = 100;"),
        ("node_modules/old/package.json", r#"{"main": "cjs.js", "module": "esm.js"}"#),
        ("node_modules/old/esm.js", "export default 1;"),
    ]);
    let guest = host().load(files.path()).await.unwrap();
    assert_eq!(guest.call::<Vec<u32>>("all", ()).await.unwrap(), [18, 100, 1, 4, 6]);
}

#[tokio::test]
async fn a_folder_is_read_as_a_strangers() {
    let (host, outside) = (host(), folder(&[("secret.py", "KEY = 1")]));
    let odd = |make: &dyn Fn(&Path)| {
        let files = folder(&[("main.py", "")]);
        make(files.path());
        files
    };
    let link = |to: &Path, at: &Path| std::os::unix::fs::symlink(to, at).unwrap();
    let pipe =
        |at: &Path| rustix::fs::mkfifoat(rustix::fs::CWD, at, rustix::fs::Mode::RWXU).unwrap();
    for (files, words) in [
        (odd(&|at| link(&outside.path().join("secret.py"), &at.join("a.py"))), "led outside"),
        (odd(&|at| link(Path::new("."), &at.join("again"))), "nest more than"),
        (odd(&|at| pipe(&at.join("a.py"))), "not a regular file"),
        (odd(&|at| fs::remove_file(at.join("main.py")).unwrap()), "`main.py`"),
    ] {
        fails(host.load(files.path()).await, ErrorKind::Load, &[words]);
    }
}

#[tokio::test]
async fn a_script_and_a_session_run_on_another_node() {
    set_up();
    let config = config();
    let (name, Pair { host, cluster, .. }) = &(config.node.name.clone(), Pair::start(config).await);
    for (language, text) in [(PYTHON, TOOLS_PY), (JAVASCRIPT, TOOLS_JS)] {
        let tools = cluster.on(name, &host.load(source(language, text)).await.unwrap());
        assert_eq!(tools.call::<i64>("add", (1, 2)).await.unwrap(), 3);

        let here = host.interpreter(language).await.unwrap();
        let session = here.on(cluster.on(name, here.guest())).session().await.unwrap();
        session.eval::<()>("total = 2").await.unwrap();
        let print = if language == PYTHON { "print(1); total" } else { "console.log(1); total" };
        let evaluated = session.eval::<u8>(print).output().await;
        assert_eq!((evaluated.result.unwrap(), &*evaluated.output), (2, "1\n"));
    }
    assert_eq!(host.pool().stats().succeeded, 0, "nothing ran here");
}

#[tokio::test]
async fn a_script_as_nodes_send_it_loads_and_a_damaged_one_is_refused() {
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/0.2/script.bin");
    let (host, bytes) = (host(), fs::read(fixture).unwrap());
    let guest = host.load(Source::from(&bytes)).await.unwrap();
    assert_eq!(guest.call::<i64>("add", (1, 2)).await.unwrap(), 3);
    fails(host.load(&bytes[..bytes.len() - 9]).await, ErrorKind::Load, &["damaged script"]);
    let mut later = bytes;
    later[17] = 2;
    fails(host.load(later).await, ErrorKind::Load, &["format 2", "upgrade"]);
}
