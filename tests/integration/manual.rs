//! The manual: its tutorial, its links, and what it says of the contract.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::support::example;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(Path::new(ROOT).join(path)).unwrap()
}

fn pages() -> Vec<PathBuf> {
    let all = fs::read_dir(Path::new(ROOT).join("docs")).unwrap().map(|it| it.unwrap().path());
    all.filter(|path| path.extension().is_some_and(|it| it == "md")).collect()
}

/// Each code block's language and text.
fn blocks(page: &str) -> impl Iterator<Item = (&str, &str)> {
    page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap())
}

fn prose(page: &str) -> String {
    page.split("```").step_by(2).collect()
}

#[test]
fn the_tutorial_prints_what_it_says_at_each_step() {
    let (page, folder) = (read("docs/tutorial.md"), TempDir::new().unwrap());
    let (host, plugin) = (folder.path().join("host"), folder.path().join("plugin"));
    symlink(ROOT, folder.path().join("isolatch")).unwrap();
    for (_, text) in blocks(&page) {
        let name = text.lines().next().unwrap().trim_start_matches(['#', '/', ' ']);
        if name.starts_with("host/") || name.starts_with("plugin/") {
            let path = folder.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
    }
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join("tutorial");
    fs::create_dir_all(&target).unwrap();
    symlink(&target, plugin.join("target")).unwrap();
    let cargo = |crate_folder: &Path, arguments: &str| {
        // The project's own versions are there without a network.
        fs::copy(Path::new(ROOT).join("Cargo.lock"), crate_folder.join("Cargo.lock")).unwrap();
        let mut cargo = Command::new(env!("CARGO"));
        cargo.current_dir(crate_folder).args(arguments.split_whitespace()).arg("--offline");
        let output = cargo.env("CARGO_TARGET_DIR", &target).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && !said.contains("warning"), "{said}");
    };
    cargo(&plugin, blocks(&page).find_map(|(_, text)| text.strip_prefix("cargo ")).unwrap());
    // Building the host from its own manifest would compile wasmtime a second time.
    cargo(&host, "tree");

    let outputs: Vec<_> = blocks(&page).filter(|&(language, _)| language == "text").collect();
    assert_eq!(outputs.len(), 6);
    for (stage, (_, expected)) in outputs.into_iter().enumerate() {
        let output =
            example("tutorial").current_dir(&host).arg(stage.to_string()).output().unwrap();
        assert!(
            output.status.success() && output.stdout.ends_with(expected.as_bytes()),
            "{output:?}"
        );
    }
}

#[test]
fn each_page_opens_with_its_purpose_and_an_example_and_is_in_the_readme() {
    let readme = read("README.md");
    for path in pages() {
        let (page, name) = (read(&path), path.file_name().unwrap().to_str().unwrap());
        assert!(readme.contains(&format!("[{name}](docs/{name})")), "{name}");
        let purpose = page.lines().nth(2).unwrap();
        assert!(purpose.starts_with(char::is_alphabetic), "{name}");
        assert!(page.lines().take(30).any(|line| line.starts_with("```")), "{name}");
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading_that_are_there() {
    let anchor = |heading: &str| {
        let kept = |c: char| c.is_alphanumeric() || " -_".contains(c);
        heading
            .trim_start_matches('#')
            .trim()
            .replace(|c| !kept(c), "")
            .replace(' ', "-")
            .to_lowercase()
    };
    let others = ["README.md", "CONTRIBUTING.md"].map(|name| Path::new(ROOT).join(name));
    for path in pages().into_iter().chain(others) {
        let text = prose(&read(&path));
        let links = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let has_heading = || {
                prose(&read(&target)).lines().any(|it| it.starts_with('#') && anchor(it) == heading)
            };
            assert!(target.exists() && (heading.is_empty() || has_heading()), "{link} in {path:?}");
        }
    }
}

#[test]
fn the_architecture_has_two_diagrams_and_a_glossary_and_names_files_that_are_there() {
    let page = read("docs/architecture.md");
    let diagrams = blocks(&page).filter(|&(language, _)| language == "mermaid");
    let kinds: Vec<_> = diagrams.map(|(_, text)| text.split_whitespace().next().unwrap()).collect();
    assert_eq!(kinds, ["flowchart", "sequenceDiagram"]);
    assert!(page.contains("\n## Glossary\n"));

    let homes = ["", "host/src", "core/src", "cluster/src", "guest-sdk/src", "host/src/compile"];
    for file in prose(&page).split('`').skip(1).step_by(2).filter(|it| it.ends_with(".rs")) {
        assert!(homes.iter().any(|home| Path::new(ROOT).join(home).join(file).is_file()), "{file}");
    }
}

#[test]
fn the_fields_of_listening_are_those_of_the_contract() {
    let (page, contract) = (read("docs/observability.md"), read("wit/guest.wit"));
    let record = contract.split("record listening {").nth(1).unwrap().split('}').next().unwrap();
    assert!(page.contains("wants`") && record.contains(" wants: "));
    for named in page.split("`listening.").skip(1) {
        let field = named.split('`').next().unwrap();
        assert!(record.contains(&format!(" {field}: ")), "{field}");
    }
}
