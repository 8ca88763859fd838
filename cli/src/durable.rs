//! `isolatch durable`.

use std::io;
use std::path::{Path, PathBuf};

use clap::{Args, Subcommand, ValueHint};
use isolatch::node::DurableClass;
use isolatch::{Config, Error, ErrorKind, Host};

use crate::failure::{Escaped, Failure};
use crate::json::{self, Json};
use crate::launcher::Launcher;
use crate::options::Options;
use crate::{call, print, target};

/// How many keys are asked for at once.
const PAGE: usize = 10_000;

/// List, read and delete durable workers, in --state DIR or in a cluster
#[derive(Args)]
pub struct Durable {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// List the keys that have a saved state, in order
    List {
        #[command(flatten)]
        class: Class,
        /// Only those that start with this
        prefix: Option<String>,
        /// Only those that come after this key
        #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
        after: Option<String>,
        /// Only the first N
        #[arg(long, value_name = "N")]
        limit: Option<usize>,
        /// Print each as a JSON string, which any key survives
        #[arg(long)]
        json: bool,
    },
    /// Print a key's saved state as JSON
    Get {
        #[command(flatten)]
        class: Class,
        /// The key
        key: String,
    },
    /// Delete a key's state and alarm, if it has any
    Delete {
        #[command(flatten)]
        class: Class,
        /// The key
        key: String,
    },
    /// Make a guest's code that of the cluster's durable workers of its name
    Deploy {
        /// A component, or a script's file or folder
        #[arg(value_hint = ValueHint::AnyPath)]
        guest: PathBuf,
    },
}

#[derive(Args)]
struct Class {
    /// The guest's file, or just its name
    #[arg(value_hint = ValueHint::AnyPath)]
    guest: PathBuf,
    /// The name of an interface, or of a script's class
    class: String,
}

impl Durable {
    pub async fn run(self, options: &Options, launcher: &Launcher) -> Result<(), Failure> {
        let config = options.config()?;
        match self.action {
            Action::List { class, prefix, after, limit, json } => {
                let class = class.open(config, options, launcher).await?;
                list(&class, &prefix.unwrap_or_default(), after, limit.unwrap_or(usize::MAX), json)
                    .await
            }
            Action::Get { class, key } => {
                let state =
                    class.open(config, options, launcher).await?.state::<Json>(&key).await?;
                let absent = || {
                    Error::new(ErrorKind::NotFound, format!("the key {key:?} has no saved state"))
                };
                call::write(io::stdout().lock(), &state.ok_or_else(absent)?, false)
                    .map_err(Failure::Stdout)
            }
            Action::Delete { class, key } => {
                Ok(class.open(config, options, launcher).await?.delete(&key).await.map(drop)?)
            }
            Action::Deploy { guest } => {
                let client = target::connect(config, options, launcher).await?;
                Ok(client.cluster.deploy(&client.host.load(guest).await?).await?)
            }
        }
    }
}

impl Class {
    async fn open(
        self,
        config: Config,
        options: &Options,
        launcher: &Launcher,
    ) -> Result<DurableClass, Failure> {
        options.check_state(&config)?;
        let host: Host =
            match config.durable.directory.as_ref().filter(|_| options.access.url().is_none()) {
                Some(directory) => {
                    // A misspelt one would be made, and found empty.
                    directory.read_dir().map_err(|why| Failure::file("read", directory, &why))?;
                    launcher.start(config)?.clone()
                }
                None => target::connect(config, options, launcher).await?.host,
            };
        Ok(host.node().durable_class(&name_of(&self.guest), &self.class).await?)
    }
}

/// A name can have a dot in it, so only what is plainly a file loses its extension.
fn name_of(guest: &Path) -> String {
    let is_code = guest
        .extension()
        .is_some_and(|it| ["wasm", "py", "js", "mjs"].iter().any(|known| it == *known));
    let path = if guest.file_stem().is_some() {
        guest.to_owned()
    } else {
        guest.canonicalize().unwrap_or_default()
    };
    let name = path.file_stem().filter(|_| is_code || guest.exists()).unwrap_or(guest.as_os_str());
    name.to_string_lossy().into_owned()
}

async fn list(
    class: &DurableClass,
    prefix: &str,
    mut after: Option<String>,
    mut left: usize,
    is_json: bool,
) -> Result<(), Failure> {
    while left > 0 {
        let (mut page, mut lines) =
            (class.keys(prefix, after.as_deref(), left.min(PAGE)).await?, Vec::new());
        for key in &page {
            match is_json {
                true => json::write(&mut lines, key).map_err(Failure::Stdout)?,
                false => lines.extend(Escaped(key).to_string().bytes()),
            }
            lines.push(b'\n');
        }
        print(lines)?;
        left = if page.len() < PAGE { 0 } else { left - PAGE };
        after = page.pop();
    }
    Ok(())
}
