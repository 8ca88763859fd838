//! The shape of the source, as `docs/architecture.md` describes it.

mod imports;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use imports::Crate;
use tempfile::TempDir;

const CRATES: [&str; 6] = ["cli", "cluster", "core", "guest-sdk", "host", "macros"];

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(root().join(path)).unwrap()
}

/// The Rust files under a folder, by their paths from the repository's root.
fn sources(folder: impl AsRef<Path>) -> Vec<PathBuf> {
    let entries = fs::read_dir(root().join(&folder)).unwrap();
    let paths = entries.map(|entry| folder.as_ref().join(entry.unwrap().file_name()));
    let files = paths.flat_map(|it| if root().join(&it).is_dir() { sources(it) } else { vec![it] });
    files.filter(|path| path.extension().is_some_and(|it| it == "rs")).collect()
}

/// The files of these crates that hold `text` outside their comments.
fn files_with(crates: &[&str], text: &str) -> BTreeSet<String> {
    let has =
        |path: &PathBuf| read(path).lines().any(|it| it.split("//").next().unwrap().contains(text));
    let all = crates.iter().flat_map(|name| sources(format!("{name}/src")));
    all.filter(has).map(|path| path.display().to_string()).collect()
}

/// The first column of the page's table that has this heading.
fn first_column(heading: &str) -> Vec<String> {
    let page = read("docs/architecture.md");
    let rows = page.lines().skip_while(|line| !line.starts_with(heading)).skip(2);
    let rows = rows.take_while(|line| line.starts_with('|'));
    rows.map(|row| row.split('`').nth(1).unwrap().to_owned()).collect()
}

#[test]
fn rewinding_has_its_unsafe_code_in_one_file() {
    let files = files_with(&["host"], "unsafe ");
    let files: Vec<_> = files.iter().filter(|path| path.contains("rewind")).collect();
    assert_eq!(files, ["host/src/rewind/raw.rs"]);
}

#[test]
fn each_folder_of_the_host_uses_only_those_before_it() {
    let order = first_column("| In `host/src/`");
    let entries = fs::read_dir(root().join("host/src")).unwrap();
    let found: BTreeSet<_> =
        entries.map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
    let listed = order.iter().map(|name| name.trim_end_matches('/')).chain(["lib.rs"]);
    assert_eq!(found, listed.map(str::to_owned).collect());

    let place = |name: &str| order.iter().position(|it| it.split(['/', '.']).next() == Some(name));
    let imports = Crate::read(&root().join("host/src/lib.rs")).imports_between_siblings();
    // `__private` only gathers what macros expand to.
    let is_folder = |name: &Vec<String>| name.len() == 1 && name[0] != "__private";
    let between_folders: Vec<_> = imports.iter().filter(|(from, _)| is_folder(from)).collect();
    assert!(between_folders.len() > order.len());
    for (from, to) in between_folders {
        assert!(place(&to[0]).unwrap() < place(&from[0]).unwrap(), "{from:?} imports {to:?}");
    }

    for name in &order {
        let file = read(format!("host/src/{}", name.replace('/', "/mod.rs")));
        let head = file.split("\nuse ").next().unwrap().replace("\n//!", "");
        assert!(head.contains("It may use `") || head.contains("It uses no other"), "{name}");
    }
}

#[test]
fn no_modules_import_one_another_in_any_crate() {
    let circles = CRATES.map(|name| {
        let file = if name == "cli" { "src/main.rs" } else { "src/lib.rs" };
        (name, Crate::read(&root().join(name).join(file)).circular_imports())
    });
    assert!(circles.iter().all(|(_, imports)| imports.is_empty()), "{circles:#?}");
}

#[test]
fn a_circle_is_found_through_a_re_export_and_a_child() {
    let folder = TempDir::new().unwrap();
    let circles = |b: &str| {
        let a = "mod a { pub struct A; mod inner { use super::A; use crate::B; } }";
        let file = folder.path().join("lib.rs");
        fs::write(&file, format!("pub use b::B; {a} mod b {{ {b} }}")).unwrap();
        Crate::read(&file).circular_imports()
    };
    assert_eq!(circles("pub struct B(super::a::A);"), ["a > b", "b > a"]);
    assert_eq!(circles("pub struct B;"), [""; 0]);
}

#[test]
fn no_name_is_a_metaphor() {
    let metaphors = "abroad berth birth births bury conceive gift gifts grave lineage lodge \
        mourn quickness seat seats shelf spell tenant vacate visiting visitor";
    for path in
        ["cli", "cluster", "guest-sdk", "host"].iter().flat_map(|it| sources(format!("{it}/src")))
    {
        let source = read(&path);
        // What is in quotes may be a name in a released format. Serde has visitors of its own.
        let code =
            source.lines().filter(|_| !source.contains("de::{") || !source.contains("Visitor"));
        for piece in code.flat_map(|line| line.split("//").next().unwrap().split('"').step_by(2)) {
            // The one call of wasmparser's method of that name.
            let piece = piece.replace("validator.visitor(", "");
            let spaced = piece.replace(|c: char| !c.is_alphabetic(), " ").to_lowercase();
            let found =
                spaced.split(' ').find(|word| metaphors.split_whitespace().any(|it| it == *word));
            assert_eq!(found, None, "{}", path.display());
        }
    }
}

#[test]
fn the_caller_is_on_the_thread_only_for_a_host_objects_method() {
    assert_eq!(files_with(&CRATES, "METHOD_CALLER"), ["core/src/handle/context.rs".into()].into());
    assert_eq!(read("core/src/handle/call.rs").matches("method_caller()").count(), 1);
    assert_eq!(files_with(&CRATES, "method_caller()").len(), 2);
    // Wasmtime's hooks for converting values have no argument that could carry what this one does.
    assert_eq!(files_with(&CRATES, "task_local!"), ["host/src/wit/abi/mod.rs".into()].into());
}

#[test]
fn a_plain_call_is_one_short_function_among_six_files() {
    let files = first_column("| On a call's way");
    assert!((1..=6).contains(&files.len()) && files.iter().all(|file| root().join(file).is_file()));
    let source = read("host/src/pool/call.rs");
    let body = source.split("fn run(").nth(1).unwrap().split("\n    }\n").next().unwrap();
    let steps = ["// Check", "// Admit", "// Take an instance, and run", "// Release"];
    assert!(steps.map(|step| body.find(step).unwrap()).is_sorted());
    assert!(body.lines().count() <= 50);
}

#[test]
fn only_macros_use_what_is_private() {
    let of_macros = "core/src/lib.rs guest-sdk/src/exports.rs guest-sdk/src/lib.rs \
        guest-sdk/src/durable/hooks.rs \
        guest-sdk/src/outcome.rs host/src/lib.rs macros/src/function.rs macros/src/interface.rs \
        macros/src/lib.rs macros/src/bindgen/client.rs macros/src/bindgen/types.rs";
    assert_eq!(
        files_with(&CRATES, "__private"),
        of_macros.split_whitespace().map(Into::into).collect()
    );
    for hidden in ["fn __", ".__", "macro_rules! __"] {
        assert_eq!(files_with(&CRATES, hidden), BTreeSet::new(), "{hidden}");
    }
    for shared in ["core/src/unstable/mod.rs", "host/src/gateway.rs"] {
        assert!(read(shared).starts_with("//! **Unstable.**"), "{shared}");
    }
}
