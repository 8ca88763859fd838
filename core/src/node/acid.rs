//! The service through which any worker can be examined.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Bytes, Result, interface};

/// Every worker's built-in service. The host serves it, so it answers when the guest is stuck. A
/// handle to it does not keep the worker alive.
///
/// Do not implement it: later releases may add methods.
#[interface]
pub trait Acid {
    /// Succeeds while the worker is alive.
    async fn ping(&self) -> Result<()>;

    /// What it is using.
    async fn stats(&self) -> Result<WorkerStats>;

    /// What it is doing.
    async fn stack(&self) -> Result<Stack>;

    /// Samples its stack each millisecond for up to a minute, and gives JSON for the Firefox Profiler.
    async fn cpu_profile(&self, duration: Duration) -> Result<String>;

    /// The end of what it has printed, unescaped.
    async fn output(&self) -> Result<String>;

    /// What it has printed past its first `offset` bytes, as soon as there is any.
    async fn output_after(&self, offset: u64) -> Result<Printed>;
}

/// Part of what a worker has printed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Printed {
    /// How many bytes before these are no longer kept.
    pub missed: u64,
    /// The bytes, unescaped. A node of release 0.1 may cut them inside a character.
    pub bytes: Bytes,
    /// The offset to ask from next.
    pub next: u64,
}

/// What a worker is using.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct WorkerStats {
    /// The name of its guest.
    pub guest: String,
    /// The bytes of its memories and tables.
    pub memory: u64,
    /// The CPU time that it has had.
    pub cpu_time: Duration,
    /// The calls that it has answered.
    pub calls: u64,
    /// The calls that it has begun and not answered.
    pub running: usize,
    /// The calls in its inbox.
    pub inbox: usize,
    /// The calls that wait for room in its inbox.
    pub waiting: usize,
    /// The handles that it holds.
    pub handles: usize,
    /// Its own objects that others can reach.
    pub objects: usize,
}

/// What a worker is doing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stack {
    /// Whether it is running.
    pub activity: Activity,
    /// The functions that it is in, innermost first.
    pub backtrace: Vec<String>,
    /// The methods and functions that it has called and waits on.
    pub waits_on: Vec<String>,
}

/// Whether a worker is running.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Activity {
    /// It has no task.
    #[default]
    Idle,
    /// It is computing.
    Running,
    /// It waits for a timer, a socket, a file or a reply.
    #[serde(other)]
    Blocked,
}
