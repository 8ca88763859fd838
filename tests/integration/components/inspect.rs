//! `isolatch inspect`, on components that could not be loaded too, and what is refused.

use std::fs;

use isolatch::{ErrorKind, Host};
use isolatch_guests::{IMPORTER, MATH};
use serde_json::{Value, json};
use tempfile::{NamedTempFile, TempDir};

use crate::support::command::{finish, run, start, with};
use crate::support::{component, config, fails, preview1_program};

#[test]
fn it_marks_the_imports_that_the_host_provides() {
    let listed = run(&["inspect", IMPORTER]).stdout;
    assert!(listed.contains("\n  sum(a: s64, b: s64) -> s64\n  "), "{listed}");
    assert!(listed.contains("\n  add (missing)\n      add(a: s64, b: s64) -> s64\n"), "{listed}");
    assert!(listed.contains("#file(note: note, beside: borrow<note>) -> string\n"), "{listed}");
    let mut wasi = listed.lines().filter(|line| line.starts_with("  wasi:")).peekable();
    assert!(wasi.peek().is_some() && wasi.all(|line| line.ends_with(" (provided)")), "{listed}");
}

#[test]
fn it_prints_json() {
    let listed = run(&["inspect", "--json", MATH]).rows().remove(0);
    let add =
        json!({"name": "add", "signature": "(a: i64, b: i64) -> i64", "docs": "Adds two numbers."});
    assert_eq!(listed["functions"][0], add);
    assert!(listed["imports"].as_array().unwrap().iter().all(|import| import["provided"] == true));
    let imports = run(&["inspect", "--json", IMPORTER]).rows().remove(0)["imports"].take();
    let is_missing = |import: &&Value| import["provided"] == false;
    assert_eq!(imports.as_array().unwrap().iter().filter(is_missing).count(), 4);
}

#[test]
fn it_succeeds_whatever_a_component_imports() {
    for (import, is_provided) in [
        (r#""m" (core module)"#, false),
        (r#""i" (instance (export "j" (instance (export "f" (func)))))"#, false),
        (r#""wasi:keyvalue/store@0.2.0-draft" (instance (export "f" (func)))"#, false),
        (r#""wasi:io/poll@0.2.99" (instance (export "future" (func)))"#, false),
        (r#""r" (type (sub resource))"#, true),
        (r#""a:b/types" (instance)"#, true),
    ] {
        let file = NamedTempFile::new().unwrap();
        fs::write(&file, component(&format!("(component (import {import}))"))).unwrap();
        let path = file.path().to_str().unwrap();
        assert_eq!(
            run(&["inspect", "--json", path]).rows()[0]["imports"][0]["provided"],
            is_provided,
            "{import}"
        );
        let wit = run(&["inspect", "--wit", path]);
        assert!(wit.status == 0 || wit.status == 2 && !wit.stderr.contains("panicked"), "{wit:?}");
    }
}

#[tokio::test]
async fn a_missing_function_is_missing_in_each_version_of_its_interface() {
    let import =
        |version| format!(r#"(import "wasi:io/poll@{version}" (instance (export "f" (func))))"#);
    let twice = component(&format!("(component {} {})", import("0.2.0"), import("0.2.3")));
    let found = Host::new(config()).unwrap().inspect(twice).await.unwrap();
    assert_eq!(found.imports.iter().map(|it| it.is_provided).collect::<Vec<_>>(), [false, false]);
}

#[test]
fn it_prints_the_world_as_wit_and_compiles_nothing() {
    let cache = TempDir::new().unwrap();
    let wit = |file| {
        let mut command = with(&["inspect", "--wit", file]);
        command.env("XDG_CACHE_HOME", cache.path());
        finish(start(command), b"").stdout
    };
    let importer = wit(IMPORTER);
    for words in [
        "import tests:importer/desk@1.0.0;",
        "export sum: func(a: s64, b: s64) -> s64;",
        "resource note {",
    ] {
        assert!(importer.contains(words), "{importer}");
    }
    assert!(wit(preview1_program()).contains("export wasi:cli/run@0.2."));
    assert_eq!(fs::read_dir(&cache).unwrap().count(), 0);
}

#[tokio::test]
async fn what_cannot_run_gets_advice_of_its_own() {
    let host = Host::new(config()).unwrap();
    for text in [
        r#"(component (import "wasi:cli/environment@0.3.0" (instance (export "f" (func)))))"#,
        r#"(component (import "f" (func async)))"#,
        r#"(component (type (stream u8)))"#,
        r#"(component (type (future)))"#,
        r#"(component (core func (canon waitable-set.new)))"#,
        r#"(component (core func (canon context.get i32 0)))"#,
        r#"(component (core module $m (func (export "f") (result i32) unreachable)
             (func (export "c") (param i32 i32 i32) (result i32) unreachable))
           (core instance $i (instantiate $m))
           (func async (canon lift (core func $i "f") async (callback (core func $i "c")))))"#,
    ] {
        fails(
            host.load(component(text)).await,
            ErrorKind::Load,
            &["needs WASI 0.3", "wasm32-wasip2"],
        );
    }
    for (text, words) in [
        (r#"(module (import "env" "abort" (func)))"#, "imports from `env`, which is not WASI"),
        (r#"(module (func (export "add")))"#, "is not for WASI"),
        (
            r#"(module (import "wasi_snapshot_preview1" "sched_yield" (func (result i32))))"#,
            "no `_start`",
        ),
        (
            r#"(module (import "wasi_snapshot_preview1" "nap" (func)) (func (export "_start")))"#,
            "nap",
        ),
    ] {
        fails(host.load(component(text)).await, ErrorKind::Load, &["core module", words]);
    }
    for text in ["(module)", "\u{feff};; a comment\n(component)", "\n  ( component $c)"] {
        fails(host.load(text.as_bytes()).await, ErrorKind::Load, &["`.wat`", "wasm-tools parse"]);
    }
}
