//! JavaScript: its files, and how its runtime is built with cargo.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::build::{Build, Tool, ask, sources};
use super::definition::Definition;

pub(super) static DEFINITION: Definition = Definition {
    name: "javascript",
    extensions: &["js", "mjs"],
    main_files: &["main.js", "main.mjs", "index.js", "index.mjs"],
    belongs: |path, _| [".js", ".mjs", ".json"].iter().any(|end| path.ends_with(end)),
    package_file: "package.json",
    interpreter: "export { eval, session } from 'isolatch:snippets';\n",
    configured_runtime: |config| &config.javascript,
    // Cargo would leave a folder with a `Cargo.toml` out of this crate's package.
    sources: sources![
        "javascript/Cargo.lock" from "javascript/lock.toml",
        "javascript/Cargo.toml" from "javascript/manifest.toml",
        "javascript/include/malloc.h",
        "javascript/prelude/abort.js",
        "javascript/prelude/clone.js",
        "javascript/prelude/console.js",
        "javascript/prelude/durable.js",
        "javascript/prelude/encoding.js",
        "javascript/prelude/errors.js",
        "javascript/prelude/fetch.js",
        "javascript/prelude/fs.js",
        "javascript/prelude/globals.js",
        "javascript/prelude/handles.js",
        "javascript/prelude/inspect.js",
        "javascript/prelude/main.js",
        "javascript/prelude/modules.js",
        "javascript/prelude/native.js",
        "javascript/prelude/process.js",
        "javascript/prelude/signatures.js",
        "javascript/prelude/snippets.js",
        "javascript/prelude/state.js",
        "javascript/prelude/url.js",
        "javascript/src/calls.rs",
        "javascript/src/decode.rs",
        "javascript/src/dispatch.rs",
        "javascript/src/durable.rs",
        "javascript/src/encode.rs",
        "javascript/src/engine.rs",
        "javascript/src/errors.rs",
        "javascript/src/files.rs",
        "javascript/src/lib.rs",
        "javascript/src/native.rs",
        "javascript/src/opaque.rs",
        "javascript/src/web.rs",
    ],
    build,
};

const TARGET: &str = "wasm32-wasip2";

const TOOLS: [Tool; 2] = [
    Tool {
        name: "`cargo` with the target `wasm32-wasip2`",
        how_to_install: "install rustup, then `rustup target add wasm32-wasip2`",
        is_usable: || {
            let library = ask("rustc", &["--print", "target-libdir", "--target", TARGET]);
            library.is_some_and(|it| Path::new(it.trim()).is_dir())
                && ask("cargo", &["-V"]).is_some()
        },
    },
    Tool {
        name: "`clang`",
        how_to_install: "on Debian or Ubuntu, `sudo apt-get install clang`",
        is_usable: || ask("clang", &["--print-targets"]).is_some_and(|it| it.contains("wasm32")),
    },
];

fn build(build: &Build<'_>) -> Result<PathBuf, String> {
    build.require(&TOOLS)?;
    let mut fetch = Command::new("cargo");
    fetch.args(["metadata", "--locked", "--format-version", "1", "--filter-platform", TARGET]);
    let quickjs = quickjs_folder(&build.run("fetching QuickJS", "javascript", &mut fetch)?);
    let quickjs = quickjs.ok_or("cargo does not say where `rquickjs-sys` is")?;

    let mut cargo = Command::new("cargo");
    cargo.args(["build", "--locked", "--release", "--target", TARGET, "--target-dir", "../target"]);
    // That crate would download a whole SDK, unchecked. Its own copy of libc's headers nearly does.
    let headers = ["vendor/wasi-libc/include", "wasm-shim/include"].map(|it| quickjs.join(it));
    let headers = headers.into_iter().chain([build.folder.join("javascript/include")]);
    cargo.env("RQUICKJS_SYS_NO_WASI_SDK", "1").env("CC_wasm32_wasip2", "clang");
    cargo.env("C_INCLUDE_PATH", std::env::join_paths(headers).map_err(|why| why.to_string())?);
    cargo.env("CFLAGS_wasm32_wasip2", "--target=wasm32-wasi -nostdlibinc -mbulk-memory");
    // The user's flags are for their own machine.
    cargo.env_remove("CFLAGS").env("CARGO_ENCODED_RUSTFLAGS", "-Clink-arg=-zstack-size=1048576");
    build.run("building QuickJS's component", "javascript", &mut cargo)?;
    Ok(build.folder.join(format!("target/{TARGET}/release/isolatch_javascript.wasm")))
}

fn quickjs_folder(metadata: &Path) -> Option<PathBuf> {
    let metadata: serde_json::Value =
        serde_json::from_slice(&std::fs::read(metadata).ok()?).ok()?;
    let package =
        metadata["packages"].as_array()?.iter().find(|it| it["name"] == "rquickjs-sys")?;
    Some(Path::new(package["manifest_path"].as_str()?).parent()?.to_owned())
}
