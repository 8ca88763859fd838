//! What the broker says of the stream behind a bucket.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use serde::Deserialize;
use serde_json::Value;

#[derive(Deserialize)]
pub struct Info {
    /// It stays JSON, so that a change keeps the settings that this release does not know.
    pub config: Value,
    created: String,
    state: State,
    cluster: Option<Replication>,
    #[serde(default)]
    total: usize,
}

#[derive(Deserialize)]
struct State {
    messages: u64,
    first_ts: String,
    last_seq: u64,
    #[serde(default)]
    subjects: BTreeMap<String, u64>,
}

#[derive(Deserialize)]
struct Replication {
    #[serde(default)]
    replicas: Vec<Replica>,
}

#[derive(Deserialize)]
struct Replica {
    current: bool,
}

impl Info {
    pub fn replicas(&self) -> usize {
        self.config["num_replicas"].as_u64().unwrap_or(1) as usize
    }

    pub fn revision(&self) -> u64 {
        self.state.last_seq
    }

    pub fn max_age(&self) -> Duration {
        Duration::from_nanos(self.config["max_age"].as_u64().unwrap_or(0))
    }

    /// One page of its subjects, if they were asked for, and how many there are in all.
    pub fn subjects(&self) -> (impl ExactSizeIterator<Item = &String>, usize) {
        (self.state.subjects.keys(), self.total)
    }

    /// Whether each of its replicas has all of its data.
    pub fn is_replicated(&self) -> bool {
        let followers = self.cluster.iter().flat_map(|it| &it.replicas).filter(|it| it.current);
        followers.count() + 1 >= self.replicas()
    }

    pub fn created(&self) -> Option<SystemTime> {
        humantime::parse_rfc3339(&self.created).ok()
    }

    /// Whether it has values from before it was made, as one that was restored from a backup has.
    pub fn is_restored(&self) -> bool {
        self.state.messages > 0
            && humantime::parse_rfc3339(&self.state.first_ts).ok() < self.created()
    }
}
