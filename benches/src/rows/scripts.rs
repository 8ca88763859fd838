//! Snippets of Python and JavaScript, evaluated from their text.

use std::time::Instant;

use isolatch::{Config, Host, Language, Source};

use super::expect;
use crate::Result;
use crate::measure::{Comparison, Figure, compare};
use crate::process::{Helper, own_kib};

const PYTHON: &str =
    "total = 0\nfor price in prices:\n    total += price\nresult = total * 2\nresult";
const JAVASCRIPT: &str = "let total = 0;\nfor (const price of prices) total += price;\ntotal * 2";
const PRICES: [u32; 3] = [5, 7, 9];
const IDLE_SESSIONS: usize = 1000;

async fn host(language: Language) -> Result<Host> {
    let host = Host::new(Config::default())?;
    host.setup(language, |_| {}).await?;
    Ok(host)
}

pub async fn python_fresh(peer: &str) -> Result<Comparison> {
    fresh(Language::Python, PYTHON, Helper::python_peer(peer, PYTHON)?).await
}

pub async fn javascript_fresh() -> Result<Comparison> {
    fresh(Language::JavaScript, JAVASCRIPT, Helper::node_peer("quickjs", &[JAVASCRIPT])?).await
}

async fn fresh(language: Language, snippet: &str, base: Helper) -> Result<Comparison> {
    let interpreter = host(language).await?.interpreter(language).await?;
    compare(async || expect(interpreter.eval(snippet).with("prices", PRICES).await?, 42), base)
        .await
}

pub async fn python_session() -> Result<Comparison> {
    let session = host(Language::Python).await?.python().await?.session().await?;
    let ours = async || expect(session.eval(PYTHON).with("prices", PRICES).await?, 42);
    compare(ours, Helper::python_peer("eryx-session", PYTHON)?).await
}

/// Prints the figures that have no base.
pub async fn report_scripts() -> Result<()> {
    println!(
        "\n| Language | A host's first load | Each later load | A new session | {IDLE_SESSIONS} idle sessions |"
    );
    println!("| --- | --- | --- | --- | --- |");
    for language in [Language::Python, Language::JavaScript] {
        host(language).await?;
        let [first, later] = loads(language).await?;
        let sessions = Helper::playing(&["idle-sessions", &language.to_string()])?.line()?;
        println!("| {language} | {first} | {later} | {sessions} |");
    }
    Ok(())
}

async fn loads(language: Language) -> Result<[Figure; 2]> {
    let text = match language {
        Language::Python => "def add(a, b):\n    return a + b",
        _ => "export const add = (a, b) => a + b;",
    };
    let mut samples = [Vec::new(), Vec::new()];
    for _ in 0..7 {
        let host = Host::new(Config::default())?;
        for samples in &mut samples {
            let start = Instant::now();
            let guest = host.load(Source::script(language, text)).await?;
            samples.push(start.elapsed().as_secs_f64() * 1e9);
            expect(guest.call("add", (20, 22)).await?, 42)?;
        }
    }
    Ok(samples.map(Figure::of))
}

/// Prints the time to start one, and the memory of them all once each has evaluated the snippet.
pub async fn idle_sessions(language: Language) -> Result<()> {
    let interpreter = Host::new(Config::default())?.interpreter(language).await?;
    let snippet = if language == Language::Python { PYTHON } else { JAVASCRIPT };
    let (before, mut sessions, mut times) = (own_memory()?, Vec::new(), Vec::new());
    for _ in 0..IDLE_SESSIONS {
        let start = Instant::now();
        let session = interpreter.session().await?;
        times.push(start.elapsed().as_secs_f64() * 1e9);
        expect(session.eval(snippet).with("prices", PRICES).await?, 42)?;
        sessions.push(session);
    }
    println!("{} | {}MiB", Figure::of(times), (own_memory()? - before) >> 10);
    Ok(())
}

/// In KiB, with its page tables. Resident memory would count the snapshot again for each session.
fn own_memory() -> Result<usize> {
    Ok(own_kib("smaps_rollup", "Pss:")? + own_kib("status", "VmPTE:")?)
}
