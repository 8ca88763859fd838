//! What all members of a cluster on NATS have in common. The bucket of leases holds it.

use std::time::Duration;

use humantime::format_duration;
use isolatch::Result;
use isolatch::unstable::bail;

use super::info::Info;
use super::link::Link;

pub const DEFAULT_GRACE: Duration = Duration::from_secs(10);
/// The shortest grace period whose lease outlasts an election.
const SAFE_GRACE: Duration = Duration::from_secs(10);
/// A lease is renewed this many times in a grace period.
const RENEWALS: u32 = 10;
/// It lasts for that period and this many more intervals: one before an outage, and the rest for
/// reconnecting and renewing after it.
const SLACK: u32 = 4;
const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);
/// JetStream keeps no more.
const MAX_REPLICAS: usize = 5;

/// The settings of a cluster on NATS.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NatsSettings {
    /// How long a member may be out of touch before it is dead.
    pub grace: Duration,
    /// On how many of the broker's servers each of the cluster's buckets is kept.
    pub replicas: usize,
}

impl NatsSettings {
    pub(super) fn of(leases: &Info) -> Self {
        let interval = (leases.max_age() / (RENEWALS + SLACK)).max(SHORTEST_INTERVAL);
        Self { grace: interval * RENEWALS, replicas: leases.replicas() }
    }

    /// The time between two renewals of a lease.
    pub(super) fn interval(&self) -> Duration {
        self.grace / RENEWALS
    }

    /// How long a lease lasts.
    pub(super) fn term(&self) -> Duration {
        self.interval() * (RENEWALS + SLACK)
    }

    /// What an operator should know about these settings on this broker.
    pub(super) fn warnings(&self, link: &Link) -> Vec<String> {
        let (grace, safe) = (format_duration(self.grace), format_duration(SAFE_GRACE));
        let short = (self.grace < SAFE_GRACE).then(|| {
            format!(
                "the grace period of {grace} is too short for a broker of several servers: an \
                 election takes 4 to 11 s, and could end every worker. Make it {safe} or more"
            )
        });
        let single = (self.replicas == 1).then(|| {
            "the cluster has one replica on a broker of several servers, so losing that one server \
             loses the cluster and its store. Give it 3"
                .to_owned()
        });
        short.into_iter().chain(single).filter(|_| link.has_elections()).collect()
    }
}

pub fn check_grace(grace: Duration) -> Result<()> {
    if !(1..=3600).contains(&grace.as_secs()) {
        bail!(Config, "the grace period is from 1s to 1h");
    }
    Ok(())
}

pub fn check_replicas(replicas: usize) -> Result<()> {
    if !(1..=MAX_REPLICAS).contains(&replicas) {
        bail!(Config, "a cluster has from 1 to {MAX_REPLICAS} replicas");
    }
    Ok(())
}
