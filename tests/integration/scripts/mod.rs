//! Python and JavaScript, as files and as snippets.

mod command;
mod eval;
mod failures;
mod files;
mod handles;
mod javascript;
mod python;
mod setup;
mod values;

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use isolatch::{Config, Guest, Host, Interpreter, Language, Source};
use tempfile::TempDir;

use crate::support::command::{Run, finish, start, with};
use crate::support::config;

const PYTHON: Language = Language::Python;
const JAVASCRIPT: Language = Language::JavaScript;

/// Two runs of `isolatch setup` that began together. They leave the runtimes that all tests use.
static SET_UP: LazyLock<[Run; 2]> = LazyLock::new(|| {
    let both = [(); 2].map(|()| start(with(&["setup", "python", "javascript"])));
    both.map(|process| finish(process, b""))
});

pub fn set_up() {
    assert!(SET_UP.iter().all(|run| run.status == 0), "{:#?}", *SET_UP);
}

fn host_with(change: impl FnOnce(&mut Config)) -> Host {
    set_up();
    let mut config = config();
    change(&mut config);
    Host::new(config).unwrap()
}

fn host() -> Host {
    host_with(|_| {})
}

/// The guest `tools`, whose file tracebacks call `tools.py` or `tools.js`.
fn source(language: Language, text: &str) -> Source {
    Source::script(language, text).named("tools")
}

async fn script(language: Language, text: &str) -> Guest {
    host().load(source(language, text)).await.unwrap()
}

async fn interpreter(language: Language) -> Interpreter {
    host().interpreter(language).await.unwrap()
}

/// A folder with these files.
fn folder(files: &[(&str, &str)]) -> TempDir {
    set_up();
    let folder = tempfile::Builder::new().prefix("script").tempdir().unwrap();
    for (name, text) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    folder
}

/// Runs the command in a folder.
fn run_in(folder: impl AsRef<Path>, arguments: &[&str], input: &str) -> Run {
    let mut command = with(arguments);
    command.current_dir(folder);
    finish(start(command), input.as_bytes())
}

/// Starts one, and gives its address. `/echo` gives the request's method and body, `/to/ADDRESS`
/// redirects to another's, and `/large` gives two mebibytes.
async fn web_server() -> String {
    use axum::extract::Path;
    use axum::http::Method;
    use axum::response::Redirect;
    use axum::routing::any;

    let redirect = async |Path(to): Path<String>| Redirect::to(&format!("http://{to}/echo"));
    let routes = axum::Router::new()
        .route("/echo", any(async |method: Method, body: String| format!("{method} {body}")))
        .route("/large", any(async || vec![0; 2 << 20]))
        .route("/to/{address}", any(redirect));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(axum::serve(listener, routes).into_future());
    address
}
