//! `isolatch top`.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use clap::Args;
use futures::{StreamExt, stream};
use indicatif::{HumanBytes, ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use isolatch::Worker;
use isolatch::config::parse_duration;
use isolatch::node::{Acid, WorkerStats};
use serde::Serialize;
use tokio::time::{sleep, timeout};

use super::choice::{AT_ONCE, Chosen, Filter};
use super::format::{Format, print_json, table};
use crate::access::Client;
use crate::failure::Failure;
use crate::options::plainly;
use crate::print;

/// A share of the CPU takes two readings, and nobody should wait long for the first table.
const FIRST_INTERVAL: Duration = Duration::from_millis(200);
/// A node that is out of touch would otherwise hold the table up for the whole grace period.
const WAIT_LIMIT: Duration = Duration::from_secs(3);
const HEADS: [&str; 10] =
    ["ADDRESS", "NODE", "GUEST", "CPU%", "TIME", "MEMORY", "CALLS", "RUNNING", "QUEUED", "HANDLES"];

/// Show what workers are using, the busiest first: live on a terminal, and otherwise once
#[derive(Args)]
pub struct Top {
    #[command(flatten)]
    filter: Filter,

    /// How often a terminal is redrawn
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = plainly(parse_duration))]
    interval: Duration,

    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    worker: Chosen,
    /// Absent if the worker's node did not answer.
    #[serde(flatten)]
    usage: Option<Usage>,
}

#[derive(Serialize)]
struct Usage {
    cpu_percent: f64,
    cpu_seconds: f64,
    memory: u64,
    calls: u64,
    running: usize,
    queued: usize,
    handles: usize,
    objects: usize,
}

/// Each worker's CPU time, and when that was.
type Readings = HashMap<Worker, (Duration, Instant)>;

impl Top {
    pub async fn run(self, client: &Client) -> Result<(), Failure> {
        let mut readings = Readings::new();
        self.measure(client, &mut readings).await?;
        sleep(FIRST_INTERVAL).await;
        let mut rows = self.measure(client, &mut readings).await?;
        if self.format.json {
            return print_json(&rows);
        }
        // A bar that is only its message redraws in place, and stops at the terminal's last line.
        let screen = ProgressBar::with_draw_target(None, ProgressDrawTarget::stdout())
            .with_style(ProgressStyle::with_template("{msg}").expect("the template is valid"))
            .with_finish(ProgressFinish::AndClear);
        loop {
            let text = table(HEADS, rows.iter().map(Row::cells));
            if screen.is_hidden() {
                return print(text);
            }
            screen.set_message(text.trim_end().to_owned());
            sleep(self.interval.max(FIRST_INTERVAL)).await;
            rows = self.measure(client, &mut readings).await?;
        }
    }

    async fn measure(&self, client: &Client, readings: &mut Readings) -> Result<Vec<Row>, Failure> {
        let answers = stream::iter(self.filter.living(client).await?).map(async |worker| {
            let stats =
                timeout(WAIT_LIMIT, async { worker.address.acid().await?.stats().await }).await;
            (worker, stats, Instant::now())
        });
        let (earlier, mut rows) = (std::mem::take(readings), Vec::new());
        for (worker, stats, now) in answers.buffered(AT_ONCE).collect::<Vec<_>>().await {
            let usage = match stats {
                Ok(Ok(stats)) => {
                    readings.insert(worker.address, (stats.cpu_time, now));
                    let share = earlier.get(&worker.address).map_or(0.0, |&(time, then)| {
                        stats.cpu_time.saturating_sub(time).div_duration_f64(now - then)
                    });
                    Some(Usage::new(&stats, share))
                }
                // It has ended since it was listed.
                Ok(Err(_)) => continue,
                Err(_) => {
                    client.note_unanswered(&worker.node);
                    None
                }
            };
            rows.push(Row { worker, usage });
        }
        let busy = |row: &Row| row.usage.as_ref().map_or(f64::MAX, |usage| usage.cpu_percent);
        rows.sort_by(|a, b| busy(b).total_cmp(&busy(a)));
        Ok(rows)
    }
}

impl Usage {
    fn new(stats: &WorkerStats, share: f64) -> Self {
        let WorkerStats { memory, calls, running, handles, objects, .. } = *stats;
        Self {
            cpu_percent: (1000.0 * share).round() / 10.0,
            cpu_seconds: stats.cpu_time.as_secs_f64(),
            queued: stats.inbox + stats.waiting,
            memory,
            calls,
            running,
            handles,
            objects,
        }
    }
}

impl Row {
    fn cells(&self) -> [String; HEADS.len()] {
        let Chosen { address, node, guest, .. } = &self.worker;
        let figures = self.usage.iter().flat_map(|usage| {
            [
                format!("{:.0}", usage.cpu_percent),
                format!("{:.2}s", usage.cpu_seconds),
                HumanBytes(usage.memory).to_string().replace(' ', ""),
                usage.calls.to_string(),
                usage.running.to_string(),
                usage.queued.to_string(),
                usage.handles.to_string(),
            ]
        });
        let mut cells =
            [address.to_string(), node.clone(), guest.clone()].into_iter().chain(figures);
        std::array::from_fn(|_| cells.next().unwrap_or_default())
    }
}
