//! Python: its files, and how its runtime is built with componentize-py.

use std::path::PathBuf;
use std::process::Command;

use super::build::{Build, Tool, ask, sources};
use super::definition::Definition;

pub(super) static DEFINITION: Definition = Definition {
    name: "python",
    extensions: &["py"],
    main_files: &["main.py", "__init__.py", "__main__.py"],
    belongs: |path, in_package| {
        path.ends_with(".py")
            || path.contains(".dist-info/")
            || in_package && !path.ends_with(".so") && !path.ends_with(".pyc")
    },
    package_file: "__init__.py",
    interpreter: "from isolatch_runtime.snippets import eval, session\n\
        __all__ = ['eval', 'session']\n",
    configured_runtime: |config| &config.python,
    sources: sources![
        "python/app.py",
        "python/isolatch.py",
        "python/isolatch_runtime/__init__.py",
        "python/isolatch_runtime/calls.py",
        "python/isolatch_runtime/cbor.py",
        "python/isolatch_runtime/dispatch.py",
        "python/isolatch_runtime/durable.py",
        "python/isolatch_runtime/errors.py",
        "python/isolatch_runtime/files.py",
        "python/isolatch_runtime/handles.py",
        "python/isolatch_runtime/http.py",
        "python/isolatch_runtime/inbox.py",
        "python/isolatch_runtime/interrupts.py",
        "python/isolatch_runtime/loop.py",
        "python/isolatch_runtime/memory.py",
        "python/isolatch_runtime/modules.py",
        "python/isolatch_runtime/output.py",
        "python/isolatch_runtime/parameters.py",
        "python/isolatch_runtime/script.py",
        "python/isolatch_runtime/snippets.py",
        "python/isolatch_runtime/state.py",
        "python/isolatch_runtime/stdlib.py",
        "python/isolatch_runtime/wasi.py",
        "python/precompile.py",
        "python/requirements.txt",
    ],
    build,
};

const PYTHON: Tool = Tool {
    name: "`python3`, 3.9 or later, with pip",
    how_to_install: "on Debian or Ubuntu, `sudo apt-get install python3-pip`",
    is_usable: || {
        ask("python3", &["-c", "import pip, sys; sys.exit(sys.version_info < (3, 9))"]).is_some()
    },
};

const COMPONENTIZE: &str =
    "import sys; sys.path.insert(0, '../tools'); import componentize_py; componentize_py.script()";

fn build(build: &Build<'_>) -> Result<PathBuf, String> {
    build.require(&[PYTHON])?;
    let mut pip = Command::new("python3");
    pip.args(["-m", "pip", "install", "--require-hashes", "--only-binary", ":all:", "--no-user"]);
    pip.args(["--no-deps", "--requirement", "requirements.txt", "--target", "../tools"]);
    build.run("fetching componentize-py", "python", pip.env("PIP_REQUIRE_VIRTUALENV", "0"))?;

    // Without an environment of its own, it would take in the packages of the user's.
    let environment = build.folder.join("environment");
    std::fs::create_dir_all(environment.join("lib/python3/site-packages"))
        .map_err(|why| why.to_string())?;
    let steps = [
        ("compiling the standard library", "precompile", "nothing"),
        ("building CPython's component", "app", "runtime"),
    ];
    for (step, module, world) in steps {
        let mut componentize = Command::new("python3");
        componentize.args(["-I", "-c", COMPONENTIZE, "--wit-path", "../wit", "--world", world]);
        componentize.args(["componentize", module, "--output", "../python.wasm"]);
        build.run(step, "python", componentize.env("VIRTUAL_ENV", &environment))?;
    }
    Ok(build.folder.join("python.wasm"))
}
