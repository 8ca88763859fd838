//! Shares out what the whole process has only so much of: mappings, address space and descriptors.
//!
//! Once one of those is gone, any allocation or connection in the process can fail. So all hosts in
//! the process count what their guests hold. A guest may hold only a share of what the others leave,
//! so that some is always left for the next.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};

use isolatch_core::{Error, ErrorKind, Result};
use rustix::process::getrlimit;

use crate::config::{Limits, show_size};

#[derive(Clone, Copy)]
pub enum Resource {
    Mappings,
    /// In bytes.
    AddressSpace,
    Descriptors,
}

/// What all guests hold of each [`Resource`].
static HELD: [AtomicUsize; 3] = [const { AtomicUsize::new(0) }; 3];

static MAX_MAP_COUNT: LazyLock<usize> = LazyLock::new(|| {
    let setting = std::fs::read_to_string("/proc/sys/vm/max_map_count");
    setting.ok().and_then(|text| text.trim().parse().ok()).unwrap_or(usize::MAX)
});

impl Resource {
    /// What the system allows the process.
    fn limit(self) -> usize {
        let rlimit = |resource| getrlimit(resource).current.map_or(usize::MAX, |it| it as usize);
        match self {
            Self::Mappings => *MAX_MAP_COUNT,
            Self::AddressSpace => rlimit(rustix::process::Resource::As).min(1 << 47),
            Self::Descriptors => rlimit(rustix::process::Resource::Nofile),
        }
    }

    /// That, less some for the embedder, threads and compiled code.
    fn capacity(self) -> usize {
        let limit = self.limit();
        let spare = match self {
            Self::Mappings => 4096,
            Self::AddressSpace => (limit / 8).min(64 << 30),
            Self::Descriptors => (limit / 8).min(1024),
        };
        limit.saturating_sub(spare)
    }

    /// `percent` is the guest's share, if that is what it reached.
    fn refusal(self, percent: Option<usize>) -> Error {
        let limit = self.limit();
        let (what, setting) = match self {
            Self::Mappings => (
                format!(
                    "another instance would take too many of the process's {limit} memory mappings"
                ),
                "the system's `vm.max_map_count`",
            ),
            Self::AddressSpace => (
                format!(
                    "the system has no memory for another instance in its {} of address space",
                    show_size(limit as u64)
                ),
                "`ulimit -v`, if it is set",
            ),
            Self::Descriptors => (
                format!(
                    "another file or socket would take too many of the process's {limit} descriptors"
                ),
                "`ulimit -n`",
            ),
        };
        let message = match percent {
            None => format!("{what}: raise {setting}"),
            Some(percent) => format!(
                "{what}, since the guest may hold {percent}% of what others leave: raise \
                 `limits.share`, or {setting}"
            ),
        };
        Error::new(ErrorKind::Overloaded, message)
    }
}

/// What one guest holds of each [`Resource`].
pub struct Shares {
    held: [AtomicUsize; 3],
    /// `limits.share`.
    percent: Option<usize>,
}

impl Shares {
    pub fn new(limits: &Limits) -> Arc<Self> {
        Arc::new(Self { held: Default::default(), percent: limits.share })
    }

    /// Takes some, if the guest then holds no more than `auto` percent of what others leave, or
    /// else what its setting says.
    pub fn take(self: &Arc<Self>, resource: Resource, amount: usize, auto: usize) -> Result<Held> {
        let percent = self.percent.unwrap_or(auto);
        let held = Held { resource, amount, shares: Some(self.clone()) };
        let own = self.held[resource as usize].fetch_add(amount, Relaxed) + amount;
        let all = HELD[resource as usize].fetch_add(amount, Relaxed) + amount;
        let left = resource.capacity().saturating_sub(all.saturating_sub(own));
        if own as u128 * 100 > left as u128 * percent as u128 {
            return Err(resource.refusal(Some(percent).filter(|_| own <= left)));
        }
        Ok(held)
    }
}

/// The share of mappings and address space, in percent, for instances with this many memories.
///
/// The embedder may fill the process with ordinary workers. A guest may not, nor may one whose every
/// instance takes as much as many.
pub fn share_for_instances(memories: usize, asked_by_guest: bool) -> usize {
    let share = (98 / memories.max(1)).max(6);
    if asked_by_guest { share.min(50) } else { share }
}

/// Some of a resource, counted until this is dropped.
pub struct Held {
    resource: Resource,
    amount: usize,
    shares: Option<Arc<Shares>>,
}

impl Held {
    /// Takes some for the host, which counts against no guest.
    pub fn by_host(resource: Resource, amount: usize) -> Result<Self> {
        let held = Self { resource, amount, shares: None };
        if HELD[resource as usize].fetch_add(amount, Relaxed) + amount > resource.capacity() {
            return Err(resource.refusal(None));
        }
        Ok(held)
    }

    /// Joins on more that the same guest holds of the same resource.
    pub fn merge(&mut self, mut more: Self) {
        self.amount += std::mem::take(&mut more.amount);
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        HELD[self.resource as usize].fetch_sub(self.amount, Relaxed);
        if let Some(shares) = &self.shares {
            shares.held[self.resource as usize].fetch_sub(self.amount, Relaxed);
        }
    }
}
