//! What the packages say of themselves, and what the demo builds.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

fn stdout(command: &mut Command) -> String {
    let output = command.current_dir(ROOT).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn each_published_package_can_be_found_and_documents_all_its_features() {
    let metadata =
        stdout(Command::new(env!("CARGO")).args(["metadata", "--no-deps", "--format-version=1"]));
    let metadata: Value = serde_json::from_str(&metadata).unwrap();
    let packages = metadata["packages"].as_array().unwrap();
    let published: Vec<_> = packages.iter().filter(|it| it["publish"].is_null()).collect();
    assert_eq!(published.len(), 6);
    for package in published {
        let count = |list| package[list].as_array().unwrap().len();
        assert!(package["description"].is_string(), "{}", package["name"]);
        assert!((1..=5).contains(&count("keywords")) && (1..=5).contains(&count("categories")));
        assert_eq!(package["metadata"]["docs"]["rs"]["all-features"], true);
    }
}

#[test]
fn the_demo_builds_only_the_guest_that_it_runs() {
    let recipe = stdout(Command::new("make").args(["--dry-run", "demo"]));
    assert!(recipe.contains("--package isolatch-examples --example thumbnails"), "{recipe}");
    let only = recipe.split("ISOLATCH_GUESTS=").nth(1).unwrap().split(' ').next().unwrap();

    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join("demo");
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--offline", "--package", "isolatch-guests", "--target-dir"]).arg(&target);
    stdout(cargo.env("ISOLATCH_GUESTS", only));
    let built = target.join("guests/wasm32-wasip2/guest-dev").read_dir().unwrap();
    let names = built.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    assert_eq!(
        names.filter(|name| name.ends_with(".wasm")).collect::<Vec<_>>(),
        ["thumbnailer.wasm"]
    );
}
