//! `isolatch settings`.

use std::time::Duration;

use clap::Args;
use isolatch::config::parse_duration;
use serde_json::json;

use super::format::{Format, print_json, table};
use crate::failure::{Failure, note};
use crate::options::{Options, plainly};
use crate::print;

/// Show the settings of a cluster on NATS, after changing those that are given
#[derive(Args)]
pub struct Settings {
    /// How long a member may be out of touch, from 1s to 1h
    #[arg(long, value_name = "DURATION", value_parser = plainly(parse_duration))]
    grace: Option<Duration>,

    /// How many of the broker's servers keep the cluster's state, from 1 to 5
    #[arg(long, value_name = "N")]
    replicas: Option<usize>,

    #[command(flatten)]
    format: Format,
}

impl Settings {
    pub async fn run(self, options: &Options) -> Result<(), Failure> {
        let broker = options.access.broker()?.connect().await?;
        if let Some(replicas) = self.replicas {
            broker.set_replicas(replicas).await?;
        }
        if let Some(grace) = self.grace {
            let partly = |_: &_| {
                self.replicas
                    .iter()
                    .for_each(|it| note(format_args!("only the replicas were set, to {it}")))
            };
            broker.set_grace(grace).await.inspect_err(partly)?;
        }
        let settings = broker.settings().await?;
        broker.warnings(&settings).iter().for_each(|it| note(format_args!("warning: {it}")));
        let (grace, replicas) = (settings.grace.as_secs_f64(), settings.replicas);
        if self.format.json {
            return print_json(&json!({"grace_seconds": grace, "replicas": replicas}));
        }
        print(table(
            ["GRACE", "REPLICAS"],
            [[format!("{grace}s"), replicas.to_string()]].into_iter(),
        ))
    }
}
