//! The address of a worker, as plain data.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::{Error, err};

/// The address of an isolate that stays alive. No other ever has the same.
///
/// It is plain data, which displays, parses and serialises as a string. It neither keeps the worker
/// alive nor gives any authority over it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Worker {
    /// Random, and different for each start of each host.
    pub(crate) incarnation: u64,
    pub(crate) serial: u64,
}

impl fmt::Display for Worker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{:016x}-{}", self.incarnation, self.serial))
    }
}

impl fmt::Debug for Worker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Worker({self})")
    }
}

impl FromStr for Worker {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            let (incarnation, serial) = text.split_once('-')?;
            Some(Self {
                incarnation: u64::from_str_radix(incarnation, 16).ok()?,
                serial: serial.parse().ok()?,
            })
        };
        parse().ok_or_else(|| err!(Invalid, "{text:.40} is not a worker's address"))
    }
}

impl Serialize for Worker {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Worker {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?
            .parse()
            .map_err(|why: Error| de::Error::custom(why.message()))
    }
}
