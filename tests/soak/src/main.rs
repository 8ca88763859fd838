//! `soak [DEEDS]`: does so many deeds, a tenth of which misbehave, and checks that nothing is left.

mod census;
mod deeds;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use census::{Census, Gauges};
use deeds::Cast;
use isolatch::{BoxError, Config, Host};
use tokio::task::JoinSet;
use tokio::time::timeout;

const POOL_SIZE: usize = 4;
/// More than the pool has slots, so that calls queue.
const CALLERS: u64 = 16;
const TIME_LIMIT: Duration = Duration::from_secs(20 * 60);
/// So many deeds are done beforehand, to fill the allocators, the pool and the log of changes to anchors.
const WARM_UP: u64 = 250_000;
/// A run up to this long adds too little to that log to need it full.
const SHORT: u64 = 5_000;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let total = std::env::args().nth(1).map_or(Ok(1_000_000), |count| count.parse())?;
    let gauges = Gauges::install()?;
    let mut config = Config::default();
    config.cache.directory = Some(Path::new(isolatch_guests::SUBJECT).with_file_name("cache"));
    (config.pool.size, config.pool.idle_timeout) = (Some(POOL_SIZE), Duration::from_secs(1));
    let host = Host::new(config)?;
    let cast = Arc::new(Cast::load(&host).await?);

    perform(&cast, if total > SHORT { WARM_UP } else { total / 20 }, CALLERS).await?;
    let before = Census::at_rest(&host, &gauges, &cast).await?;
    let start = Instant::now();
    let tally = perform(&cast, total, 0).await?;
    let (took, after) = (start.elapsed(), Census::at_rest(&host, &gauges, &cast).await?);

    println!("| Deed | Outcome | Count |\n| --- | --- | --- |");
    tally.iter().for_each(|((deed, end), count)| println!("| {deed} | {end} | {count} |"));
    let outcomes: u64 = tally.values().sum();
    println!("\n{outcomes} outcomes of {total} deeds, in {took:.0?}\n");
    if outcomes != total {
        return Err("the deeds and their outcomes do not match".into());
    }
    before.compare(&after)
}

type Tally = BTreeMap<(&'static str, &'static str), u64>;

/// Counts each deed by its name and outcome. It ends at the first outcome that is wrong.
async fn perform(cast: &Arc<Cast>, total: u64, seed: u64) -> Result<Tally, BoxError> {
    let mut callers = JoinSet::new();
    for caller in 0..CALLERS {
        let (cast, mut rng) = (cast.clone(), fastrand::Rng::with_seed(seed + caller));
        callers.spawn(async move {
            let mut tally = Tally::new();
            for _ in (caller..total).step_by(CALLERS as usize) {
                *tally.entry(cast.act(&mut rng).await?).or_default() += 1;
            }
            Ok::<_, BoxError>(tally)
        });
    }
    let mut all = Tally::new();
    let gather = async {
        while let Some(tally) = callers.join_next().await {
            tally??.into_iter().for_each(|(key, count)| *all.entry(key).or_default() += count);
        }
        Ok::<_, BoxError>(())
    };
    timeout(TIME_LIMIT, gather).await.map_err(|_| format!("it took over {TIME_LIMIT:?}"))??;
    Ok(all)
}
