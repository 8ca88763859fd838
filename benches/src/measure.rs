//! Times two pieces of work in alternation, so that the machine's moods fall on both.

use std::fmt;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::Result;

const SAMPLES: usize = 41;
/// In nanoseconds.
const SAMPLE_TIME: f64 = 20e6;

pub trait Work {
    /// The nanoseconds that so many repeats take.
    async fn time(&mut self, repeats: u32) -> Result<f64>;
}

impl<F: AsyncFnMut() -> Result<()>> Work for F {
    async fn time(&mut self, repeats: u32) -> Result<f64> {
        let start = Instant::now();
        for _ in 0..repeats {
            self().await?;
        }
        Ok(start.elapsed().as_secs_f64() * 1e9)
    }
}

/// How much longer the first work takes than the second.
pub struct Beyond<A, B>(pub A, pub B);

impl<A: Work, B: Work> Work for Beyond<A, B> {
    async fn time(&mut self, repeats: u32) -> Result<f64> {
        Ok(self.0.time(repeats).await? - self.1.time(repeats).await?)
    }
}

#[derive(Serialize, Deserialize)]
pub struct Comparison {
    pub ours: Figure,
    pub base: Figure,
}

/// Nanoseconds for one piece of work, or bytes.
#[derive(Serialize, Deserialize)]
pub struct Figure {
    pub median: f64,
    /// Half the interquartile range, as a share of the median.
    spread: f64,
    pub is_bytes: bool,
}

pub async fn compare(mut ours: impl Work, mut base: impl Work) -> Result<Comparison> {
    let repeats = (warm_up(&mut ours).await?, warm_up(&mut base).await?);
    let mut samples = (Vec::new(), Vec::new());
    for _ in 0..SAMPLES {
        samples.0.push(ours.time(repeats.0).await? / f64::from(repeats.0));
        samples.1.push(base.time(repeats.1).await? / f64::from(repeats.1));
    }
    Ok(Comparison { ours: Figure::of(samples.0), base: Figure::of(samples.1) })
}

/// Gives how many repeats make a sample.
async fn warm_up(work: &mut impl Work) -> Result<u32> {
    work.time(1).await?;
    let mut repeats = 1;
    loop {
        let took = work.time(repeats).await?;
        if took >= 5.0 * SAMPLE_TIME {
            return Ok((f64::from(repeats) * SAMPLE_TIME / took).ceil() as u32);
        }
        repeats *= 2;
    }
}

impl Figure {
    pub fn of(mut samples: Vec<f64>) -> Self {
        samples.sort_by(f64::total_cmp);
        let [low, median, high] = [1, 2, 3].map(|quarter| samples[samples.len() * quarter / 4]);
        Self { median, spread: (high - low) / 2.0 / median, is_bytes: false }
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_bytes {
            write!(f, "{:.1}KiB", self.median / 1024.0)?;
        } else {
            write!(f, "{:.2?}", Duration::from_nanos(self.median as u64))?;
        }
        write!(f, " ±{:.0}%", 100.0 * self.spread)
    }
}
