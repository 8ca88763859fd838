//! The code tool of an AI agent: it runs a model's Python snippets, one after another, in one session.
//!
//! The snippets can call two of the host's async functions and nothing else. One loops for ever and
//! one raises, and the session keeps its variables through both.

use std::time::Duration;

use isolatch::{Config, Error, Evaluated, Handle, Host, Language, Result, Session, interface};
use serde_json::Value;

#[interface]
trait Shop {
    async fn search(&self, word: String) -> Result<Vec<String>>;
    async fn price(&self, item: String) -> Result<u32>;
}

struct Catalogue;

const ITEMS: [(&str, u32); 3] = [("green tea", 450), ("black tea", 380), ("coffee", 720)];

impl Shop for Catalogue {
    async fn search(&self, word: String) -> Result<Vec<String>> {
        let names = ITEMS.iter().map(|(name, _)| (*name).to_owned());
        Ok(names.filter(|name| name.contains(&word)).collect())
    }

    async fn price(&self, item: String) -> Result<u32> {
        let found = ITEMS.iter().find(|(name, _)| *name == item);
        found.map(|(_, cents)| *cents).ok_or_else(|| Error::app(format!("we sell no {item}")))
    }
}

/// What a model might write, turn by turn.
const SNIPPETS: [&str; 5] = [
    "teas = await shop.search('tea')\nprint(len(teas), 'found')\nteas",
    "import asyncio\nprices = await asyncio.gather(*map(shop.price, teas))",
    "while True:\n    pass",
    "print('checking')\nprices[2]",
    "dict(zip(teas, prices))",
];

/// Runs one snippet, and gives the text that the model is to read.
async fn run_tool(session: &Session, code: &str) -> String {
    let eval = session.eval::<Value>(code).timeout(Duration::from_secs(2));
    let Evaluated { result, output, .. } = eval.output().await;
    match result {
        Ok(value) => format!("{output}=> {value}"),
        Err(error) => {
            let frames = error.backtrace().iter().map(|frame| format!("\n   {frame}"));
            format!(
                "{output}!! {}: {}{}",
                error.kind(),
                error.message(),
                frames.collect::<String>()
            )
        }
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let host = Host::new(Config::default())?;
    host.setup(Language::Python, |step| eprintln!("setup: {step}")).await?;
    let session = host.python().await?.session().await?;
    session.eval::<()>("").with("shop", Handle::<dyn Shop>::new(Catalogue)).await?;
    for code in SNIPPETS {
        println!(">>> {}", code.replace('\n', "\n... "));
        println!("{}\n", run_tool(&session, code).await);
    }
    Ok(())
}
