//! `isolatch spawn`.

use clap::Args;
use serde_json::json;

use super::format::Format;
use crate::call::Invocation;
use crate::failure::Failure;
use crate::launcher::Launcher;
use crate::options::Options;
use crate::print;

/// Start a worker on a node, and print its address and its function's result
///
/// The worker lives on only if it has a service or a background task. An anchor does not keep it
/// alive, and the handles in its result are released. With --keep it prints each worker's address.
#[derive(Args)]
pub struct Spawn {
    #[command(flatten)]
    invocation: Invocation,

    /// Register the worker under this path. It can be repeated
    #[arg(long, value_name = "PATH")]
    anchor: Vec<String>,

    /// Have the cluster keep N such workers under the one --anchor, until `withdraw`
    #[arg(long, value_name = "N", requires = "anchor", conflicts_with_all = ["on", "retry"])]
    keep: Option<usize>,

    #[command(flatten)]
    format: Format,
}

impl Spawn {
    pub async fn run(self, options: &Options, launcher: &Launcher) -> Result<(), Failure> {
        let callee = self.invocation.target.place(options.config()?, options, launcher).await?;
        let arguments = self.invocation.arguments(&callee.guest)?;
        if let Some(count) = self.keep {
            let [anchor] = &self.anchor[..] else {
                return Err(Failure::Usage("`--keep` takes one `--anchor`".to_owned()));
            };
            if options.timeout.is_some() || options.memory.is_some() {
                return Err(Failure::Usage(
                    "workers that are kept have their nodes' limits: give those to `serve`"
                        .to_owned(),
                ));
            }
            let workers = callee.keep(count, anchor, arguments).await?;
            return workers.iter().try_for_each(|it| self.format.line(&json!({"address": it}), it));
        }
        let spawn = callee.spawn(arguments);
        let (worker, result) =
            self.anchor.into_iter().fold(spawn, |spawn, path| spawn.anchor(path)).await?;
        let (start, end) = if self.format.json {
            (format!(r#"{{"address":"{worker}","result":"#), "}\n")
        } else {
            (format!("{worker} "), "\n")
        };
        let mut line = start.into_bytes();
        result.write_to(&mut line).map_err(Failure::Stdout)?;
        line.extend(end.as_bytes());
        print(line)
    }
}
