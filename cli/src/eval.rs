//! `isolatch eval`.

use std::io::{self, Write};

use clap::Args;
use isolatch::Language;
use isolatch::unstable::text::needs_escape;

use crate::call;
use crate::failure::Failure;
use crate::json::Json;
use crate::launcher::Launcher;
use crate::options::{Options, plainly};
use crate::target;
use crate::watch::Watch;

/// Evaluate a snippet, and print the value of its last expression as JSON
///
/// What the snippet prints goes to stderr.
#[derive(Args)]
pub struct Eval {
    /// python or javascript
    #[arg(value_parser = plainly(str::parse::<Language>))]
    language: Language,

    /// The snippet, or "-" to read it from stdin
    #[arg(allow_hyphen_values = true)]
    code: String,

    /// Give the snippet a variable. Its value is JSON, or else text
    #[arg(long = "with", value_name = "NAME=VALUE", value_parser = parse_input)]
    inputs: Vec<(String, serde_json::Value)>,

    /// With --connect, run on this node and not on the least busy
    #[arg(long, value_name = "NODE")]
    on: Option<String>,

    /// Mark the snippet as safe to run twice, and run it again up to N times if its node is lost
    #[arg(long, value_name = "N")]
    retry: Option<u32>,

    #[command(flatten)]
    pub watch: Watch,
}

impl Eval {
    pub async fn run(self, options: &Options, launcher: &Launcher) -> Result<(), Failure> {
        let config = options.config_without_state()?;
        let code = match &*self.code {
            "-" => String::from_utf8(call::read("/dev/stdin".as_ref(), config.limits.payload)?)
                .map_err(|_| Failure::Usage("the snippet is not UTF-8".to_owned()))?,
            _ => self.code,
        };
        let interpreter = if options.access.url().is_some() || self.on.is_some() {
            let client = target::connect(config, options, launcher).await?;
            let here = client.host.interpreter(self.language).await?;
            here.on(target::place(&client.cluster, here.guest(), self.on.as_deref()))
        } else {
            launcher.start(config)?.interpreter(self.language).await?
        };
        let eval = interpreter.eval::<Json>(code).on_output(show);
        let eval = self.inputs.iter().fold(eval, |eval, (name, value)| eval.with(name, value));
        let eval = options.deadline.into_iter().fold(eval, isolatch::Eval::deadline);
        let eval = self.retry.into_iter().fold(eval, isolatch::Eval::retry);
        // A node has limits of its own, which flags can only tighten.
        let eval = options.timeout.into_iter().fold(eval, isolatch::Eval::timeout);
        let result = options.memory.into_iter().fold(eval, isolatch::Eval::memory).await?;
        call::write(io::stdout().lock(), &result, false).map_err(Failure::Stdout)
    }
}

/// A snippet must not be able to send commands to the terminal.
fn show(output: &str) {
    let mut shown = String::new();
    for c in output.chars() {
        match c {
            _ if needs_escape(c) && !matches!(c, '\n' | '\t') => shown.extend(c.escape_default()),
            _ => shown.push(c),
        }
    }
    let _ = io::stderr().write_all(shown.as_bytes());
}

fn parse_input(text: &str) -> Result<(String, serde_json::Value), &'static str> {
    let both = text.split_once('=').filter(|(name, _)| !name.is_empty());
    let (name, value) = both.ok_or("should be such as \"prices=[3,4]\"")?;
    Ok((name.to_owned(), serde_json::from_str(value).unwrap_or_else(|_| value.into())))
}
