//! Building the runtimes, and finding them.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use isolatch::{ErrorKind, Host};
use tempfile::TempDir;

use super::{JAVASCRIPT, PYTHON, SET_UP, folder, host, host_with, set_up, source};
use crate::support::command::{finish, start, with};
use crate::support::{config, fails};

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// Python's runtime, and JavaScript's.
fn runtimes() -> Vec<PathBuf> {
    set_up();
    SET_UP[0].stdout.lines().map(PathBuf::from).collect()
}

fn names_in(folder: &Path) -> Vec<String> {
    let name =
        |entry: std::io::Result<fs::DirEntry>| entry.unwrap().file_name().into_string().unwrap();
    fs::read_dir(folder).unwrap().map(name).collect()
}

#[test]
fn two_setups_at_once_show_progress_and_agree_on_runtimes_in_the_data_directory() {
    let data = Path::new(env!("CARGO_TARGET_TMPDIR")).join("isolatch/runtimes");
    assert!(runtimes().iter().all(|path| path.is_file() && path.parent() == Some(&data)));
    assert_eq!((runtimes().len(), &SET_UP[0].stdout), (2, &SET_UP[1].stdout));
    for run in &*SET_UP {
        assert!(run.stderr.contains("compiling it") && run.stderr.ends_with("ready\n"), "{run:?}");
    }
    let builds = SET_UP.iter().map(|run| run.stderr.matches("building").count());
    assert!(builds.sum::<usize>() <= 2, "each is built once: {:#?}", *SET_UP);
}

#[tokio::test]
async fn the_library_sets_up_too() {
    let steps = Arc::new(AtomicUsize::new(0));
    let heard = steps.clone();
    let path = host().setup(JAVASCRIPT, move |_| _ = heard.fetch_add(1, Ordering::Relaxed)).await;
    assert_eq!((path.unwrap(), steps.load(Ordering::Relaxed)), (runtimes()[1].clone(), 1));
}

#[tokio::test]
async fn each_runtime_is_an_ordinary_guest() {
    let host = host();
    for path in runtimes() {
        let functions = host.load(path).await.unwrap().functions();
        assert_eq!(functions.iter().map(|it| it.name()).collect::<Vec<_>>(), ["$load", "$run"]);
    }
}

#[test]
fn setup_names_each_tool_that_it_lacks() {
    let empty = TempDir::new().unwrap();
    let mut command = with(&["setup", "python", "javascript"]);
    command.env("PATH", empty.path()).env("XDG_DATA_HOME", empty.path());
    let run = finish(start(command), b"");
    for words in
        ["`python3`", "install python3-pip", "rustup target add wasm32-wasip2", "install clang"]
    {
        run.fails(2, words);
    }
}

#[test]
fn a_setup_that_is_killed_leaves_no_runtime_and_the_next_clears_up() {
    let data = TempDir::new().unwrap();
    let setup = || {
        let mut command = with(&["setup", "python"]);
        // So that pip has nowhere to fetch from.
        command.env("XDG_DATA_HOME", data.path()).env("PIP_NO_INDEX", "1");
        start(command)
    };
    let mut first = setup();
    let step = BufReader::new(first.stderr.take().unwrap()).lines().next().unwrap().unwrap();
    assert!(step.contains("fetching"), "{step}");
    first.kill().and_then(|()| first.wait()).unwrap();
    let home = data.path().join("isolatch/runtimes");
    assert!(!names_in(&home).iter().any(|name| name.ends_with(".wasm")));

    finish(setup(), b"").fails(2, "fetching componentize-py failed");
    assert_eq!(names_in(&home), [".python.lock"]);
}

#[tokio::test]
async fn a_script_without_its_runtime_gives_the_command() {
    let (empty, mut config) = (TempDir::new().unwrap(), config());
    config.runtimes.directory = Some(empty.path().into());
    config.runtimes.javascript = Some(empty.path().join("absent.wasm"));
    let host = Host::new(config).unwrap();
    fails(host.load(source(PYTHON, "")).await, ErrorKind::Load, &["run `isolatch setup python`"]);
    fails(host.javascript().await, ErrorKind::Load, &["`runtimes.javascript`", "absent.wasm"]);
}

#[tokio::test]
async fn a_setting_names_a_runtime_that_was_built_elsewhere() {
    let elsewhere = folder(&[("other.wasm", "not a component")]);
    let copy = elsewhere.path().join("copy.wasm");
    fs::copy(&runtimes()[1], &copy).unwrap();
    let host = host_with(|config| {
        config.runtimes.directory = Some(elsewhere.path().join("absent"));
        config.runtimes.javascript = Some(copy);
        config.runtimes.python = Some(elsewhere.path().join("other.wasm"));
    });
    assert_eq!(host.javascript().await.unwrap().eval::<u8>("1 + 1").await.unwrap(), 2);
    fails(host.python().await, ErrorKind::Load, &["its runtime is unusable", "other.wasm"]);
}

#[test]
fn the_published_crate_carries_every_source_of_the_runtimes_and_no_component() {
    let lines = |command: &mut Command| -> BTreeSet<String> {
        let output = command.current_dir(ROOT).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap().lines().map(str::to_owned).collect()
    };
    let list = ["package", "--list", "--allow-dirty", "--offline", "--package", "isolatch"];
    let packaged = lines(Command::new(env!("CARGO")).args(list));
    let named = ["build.rs", "python.rs", "javascript.rs"]
        .map(|name| fs::read_to_string(format!("{ROOT}/host/src/script/{name}")).unwrap())
        .concat();
    let sources: Vec<_> = packaged.iter().filter_map(|it| it.strip_prefix("runtimes/")).collect();
    assert!(sources.contains(&"javascript/lock.toml") && sources.contains(&"wit/deps/guest.wit"));
    for source in sources {
        assert!(named.contains(&format!("\"{source}\"")), "setup does not write {source}");
    }
    assert!(!packaged.iter().any(|name| name.ends_with(".wasm")));
}
