//! Sums up any number of durations in bounded memory.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

/// Some durations. The percentiles are within 1%, and the rest is exact. With none, all is zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// How many there were.
    pub count: u64,
    /// Their sum.
    pub total: Duration,
    /// The shortest.
    pub min: Duration,
    /// Half took no longer.
    pub p50: Duration,
    /// 9 in 10 took no longer.
    pub p90: Duration,
    /// 99 in 100 took no longer.
    pub p99: Duration,
    /// The longest.
    pub max: Duration,
}

/// A histogram rounds, so what must be exact is kept beside it.
pub struct Durations {
    /// Many are, as a call's time in the queue is. They are not in the histogram.
    zeros: u64,
    histogram: Histogram<u64>,
    total: Duration,
    min: Duration,
    max: Duration,
}

impl Default for Durations {
    fn default() -> Self {
        let histogram = Histogram::new(2).expect("the precision is valid");
        Self { zeros: 0, histogram, total: Duration::ZERO, min: Duration::MAX, max: Duration::ZERO }
    }
}

impl Durations {
    pub fn record(&mut self, duration: Duration) {
        if duration.is_zero() {
            return self.zeros += 1;
        }
        // Only `record` grows the histogram, and it cannot grow to the very largest numbers.
        if self.histogram.record(nanoseconds(duration)).is_err() {
            self.histogram.saturating_record(u64::MAX);
        }
        self.total = self.total.saturating_add(duration);
        self.min = self.min.min(duration);
        self.max = self.max.max(duration);
    }

    pub fn summary(&self) -> Summary {
        let Self { zeros, total, min, max, .. } = *self;
        let (mut histogram, min) =
            (self.histogram.clone(), if zeros > 0 { Duration::ZERO } else { min });
        histogram.saturating_record_n(0, zeros);
        if histogram.is_empty() {
            return Summary::default();
        }
        let [p50, p90, p99] = [0.5, 0.9, 0.99]
            .map(|share| Duration::from_nanos(histogram.value_at_quantile(share)).clamp(min, max));
        Summary { count: histogram.len(), total, min, p50, p90, p99, max }
    }
}

pub fn nanoseconds(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

#[cfg(test)]
#[test]
fn durations_of_zero_count_like_any_others() {
    let (mut durations, long) = (Durations::default(), Duration::from_nanos(100));
    assert_eq!(durations.summary(), Summary::default());
    durations.record(long);
    assert_eq!((durations.summary().count, durations.summary().min), (1, long));
    (0..3).for_each(|_| durations.record(Duration::ZERO));
    let Summary { count, total, min, p50, p99, .. } = durations.summary();
    assert_eq!((count, total, min, p50, p99), (4, long, Duration::ZERO, Duration::ZERO, long));
}
