//! `isolatch inspect`.

use std::path::PathBuf;

use clap::{Args, ValueHint};
use isolatch::Config;
use isolatch::unstable::text::Escaped;

use crate::failure::Failure;
use crate::launcher::Launcher;
use crate::print;

/// List a guest's functions, and the WASI interfaces that it imports
#[derive(Args)]
pub struct Inspect {
    /// The component
    #[arg(value_name = "GUEST.wasm", value_hint = ValueHint::FilePath)]
    guest: PathBuf,
}

impl Inspect {
    pub async fn run(self, config: Config, launcher: &Launcher) -> Result<(), Failure> {
        let (_, guest) = launcher.load(config, &self.guest).await?;
        let mut lines = vec!["Functions:".to_owned()];
        for function in guest.functions() {
            lines.push(format!("  {}{}", function.name(), function.signature()));
            lines.extend(function.docs().lines().map(|line| format!("      {line}")));
        }
        lines.extend([String::new(), "Imports:".to_owned()]);
        lines.extend(guest.imports().iter().map(|name| format!("  {name}")));
        print(
            lines.iter().map(|line| format!("{}\n", Escaped(line.trim_end()))).collect::<String>(),
        )
    }
}
