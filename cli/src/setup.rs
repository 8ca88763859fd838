//! `isolatch setup`.

use std::io::{self, Write};
use std::time::Instant;

use clap::Args;
use isolatch::{Config, Language};

use crate::failure::{Escaped, Failure};
use crate::launcher::Launcher;
use crate::options::plainly;
use crate::print;

/// Build and compile the runtimes that scripts need, and print where each is
///
/// Python's needs python3 with pip. JavaScript's needs cargo, its target wasm32-wasip2, and clang.
/// Each is built once, from pinned packages. It is safe to interrupt this, or to run it twice.
#[derive(Args)]
pub struct Setup {
    /// python, javascript, or both
    #[arg(value_name = "LANGUAGE", required = true, value_parser = plainly(str::parse::<Language>))]
    languages: Vec<Language>,
}

impl Setup {
    pub async fn run(self, config: Config, launcher: &Launcher) -> Result<(), Failure> {
        let (host, mut outcome) = (launcher.start(config)?, Ok(()));
        for language in self.languages {
            let start = Instant::now();
            let progress = move |step: &str| {
                let _ =
                    writeln!(io::stderr(), "{language}: [{:3}s] {step}", start.elapsed().as_secs());
            };
            match host.setup(language, progress).await {
                Ok(path) => {
                    progress("ready");
                    print(format!("{}\n", path.display()))?;
                }
                // One language's missing tool does not keep the other from being set up.
                Err(error) => {
                    let lines = error.message().lines().map(|line| format!("{}\n", Escaped(line)));
                    let _ = write!(io::stderr(), "error: {}", lines.collect::<String>());
                    outcome = Err(Failure::Status(2, None));
                }
            }
        }
        outcome
    }
}
