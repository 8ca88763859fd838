//! Builds the workspace's guests, and names their files for `lib.rs`.
//!
//! It builds them all, unless `ISOLATCH_GUESTS` names some, with commas between.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const TARGET: &str = "wasm32-wasip2";

/// Each folder in these is a guest, or holds one named `guest`.
const HOMES: [&str; 3] = ["benches/guests", "examples", "tests/guests"];
const SHARED: [&str; 9] = [
    "Cargo.lock",
    "Cargo.toml",
    "core/src",
    "examples/typed_plugin/wit",
    "guest-sdk/src",
    "macros/src",
    "tests/fixtures/0.1/wit",
    "tests/scenarios",
    "wit",
];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().ok_or("no workspace")?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    // One folder serves every build of this crate, so that clippy's does not repeat the work.
    let target_dir = out.ancestors().nth(4).ok_or("no target directory")?.join("guests");
    let profile = if env::var("PROFILE")? == "release" { "guest" } else { "guest-dev" };

    let mut cargo = Command::new(env::var("CARGO")?);
    cargo.current_dir(root).args([
        "build",
        "--target",
        TARGET,
        "--profile",
        profile,
        "--target-dir",
    ]);
    cargo.arg(&target_dir).env("CARGO_ENCODED_RUSTFLAGS", "-Ctarget-feature=+simd128");
    cargo.env_remove("RUSTC_WORKSPACE_WRAPPER");

    println!("cargo::rerun-if-env-changed=ISOLATCH_GUESTS");
    let only = env::var("ISOLATCH_GUESTS").ok();
    let is_wanted =
        |name: &String| only.as_ref().is_none_or(|it| it.split(',').any(|it| it == name));
    let mut constants = String::new();
    let mut watched = SHARED.map(|path| root.join(path)).to_vec();
    for home in HOMES {
        for entry in fs::read_dir(root.join(home))? {
            let folder = entry?.path();
            let folder =
                Some(folder.join("guest")).filter(|inner| inner.is_dir()).unwrap_or(folder);
            let Some(name) = package_name(&folder).filter(is_wanted) else { continue };
            let file = target_dir.join(TARGET).join(profile).join(&name).with_extension("wasm");
            writeln!(constants, "/// The path of the guest `{name}`.")?;
            writeln!(constants, "pub const {}: &str = {file:?};", name.to_uppercase())?;
            cargo.args(["--package", &name]);
            watched.push(folder);
        }
    }
    if constants.is_empty() {
        return Err("`ISOLATCH_GUESTS` names no guest".into());
    }
    for path in watched {
        println!("cargo::rerun-if-changed={}", path.display());
    }
    if !cargo.status()?.success() {
        return Err(
            format!("cannot build the guests; if {TARGET} is missing, run `make setup`").into()
        );
    }
    Ok(fs::write(out.join("paths.rs"), constants)?)
}

fn package_name(folder: &Path) -> Option<String> {
    let manifest = fs::read_to_string(folder.join("Cargo.toml")).ok()?;
    let name = manifest.lines().find_map(|line| line.strip_prefix("name = "))?;
    Some(name.trim_matches('"').to_owned())
}
