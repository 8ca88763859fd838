//! Where durable workers are kept: the host's own database, or a cluster's broker.

use std::ops::{Add, Neg};
use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use isolatch_core::unstable::durable::Name;
use isolatch_core::{Result, bail};
use serde::{Deserialize, Serialize};

use super::guest::DurableGuest;
use crate::config::{DurableConfig, show_size};

/// How many alarms a storage need give at once.
pub const ALARMS_AT_ONCE: usize = 1024;

/// Keeps a record of bytes for each durable worker.
pub trait Storage: Send + Sync {
    /// Makes this host the only one that can change a worker's record, and gives that if there is one.
    fn claim(self: Arc<Self>, name: Arc<Name>) -> BoxFuture<'static, Result<Claimed>>;

    /// In order, the first keys with a record that start with the key of `prefix`, and come `after`.
    fn keys<'a>(
        &'a self,
        prefix: &'a Name,
        after: Option<&'a str>,
        limit: usize,
    ) -> BoxFuture<'a, Result<Vec<String>>>;

    /// The earliest alarms that this host is to run, of those up to a time. Some may have been cleared.
    fn alarms(&self, until: u64) -> BoxFuture<'_, Result<Vec<(u64, Name)>>>;

    /// Random bytes that last as long as the records do, and that no guest can learn.
    fn secret(&self) -> BoxFuture<'_, Result<[u8; 32]>>;

    /// The code of the guest of this name, if that is kept with the records.
    fn guest<'a>(&'a self, _name: &'a str) -> Option<BoxFuture<'a, Result<Arc<DurableGuest>>>> {
        None
    }
}

/// A claim, and the record as it was then.
pub type Claimed = (Box<dyn Claim>, Option<Bytes>);

/// The right to change one worker's record. After any error it is dropped.
pub trait Claim: Send {
    /// Puts a change on stable storage, whole or not at all, unless the claim has been lost.
    fn commit(&mut self, change: Commit) -> BoxFuture<'_, Result<()>>;

    /// Checks that the claim has not been lost, if it could have been.
    fn confirm(&mut self) -> Option<BoxFuture<'_, Result<()>>> {
        None
    }
}

/// What is to become of a worker's record.
pub struct Commit {
    /// `None` deletes it.
    pub record: Option<Bytes>,
    /// The time of the alarm in that, in milliseconds since 1970.
    pub alarm: Option<u64>,
    /// The most that the worker's guest may have saved after it, unless it takes no more than before.
    pub most: Usage,
}

/// What records take, or by how much that changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// How many there are.
    pub keys: i64,
    /// Their bytes, with those of their keys.
    pub bytes: i64,
    /// How many have an alarm.
    pub alarms: i64,
}

impl Usage {
    /// That of a worker with a record of this size, or with none.
    pub fn of(name: &Name, size: Option<usize>, alarm: Option<u64>) -> Self {
        let bytes = size.map_or(0, |size| size + name.key.len()) as i64;
        Self { keys: size.is_some().into(), bytes, alarms: alarm.is_some().into() }
    }

    pub(super) fn allowed_by(config: &DurableConfig) -> Self {
        Self {
            keys: config.keys as i64,
            bytes: config.total_size as i64,
            alarms: config.alarms as i64,
        }
    }

    /// Applies a function to each measure of two.
    pub fn zip(self, other: Self, with: impl Fn(i64, i64) -> i64) -> Self {
        Self {
            keys: with(self.keys, other.keys),
            bytes: with(self.bytes, other.bytes),
            alarms: with(self.alarms, other.alarms),
        }
    }

    /// Fails if a guest that has this much would grow past its settings.
    pub fn check_growth(self, growth: Self, most: Self, guest: &str) -> Result<()> {
        let after = self + growth;
        let (setting, most) = if growth.keys > 0 && after.keys > most.keys {
            ("keys", most.keys.to_string())
        } else if growth.bytes > 0 && after.bytes > most.bytes {
            ("total_size", show_size(most.bytes as u64))
        } else if growth.alarms > 0 && after.alarms > most.alarms {
            ("alarms", most.alarms.to_string())
        } else {
            return Ok(());
        };
        bail!(Limit, "guest `{guest}` cannot save more than `durable.{setting}` of {most}")
    }
}

impl Add for Usage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.zip(other, i64::saturating_add)
    }
}

impl Neg for Usage {
    type Output = Self;

    fn neg(self) -> Self {
        Self::default().zip(self, i64::saturating_sub)
    }
}
