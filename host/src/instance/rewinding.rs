//! What the rewindable instances of one version of a guest share.

use std::sync::{Arc, OnceLock};

use super::engine::{Engines, Rewindable};
use super::linked::Linked;
use crate::compile::{Footprint, state};
use crate::config::Policy;
use crate::limits::shares::Held;
use crate::rewind::{Image, RewindEngine};
use crate::stats::Discard;
use crate::wasi::KeptResources;

pub struct Rewinding {
    pub linked: Arc<Linked>,
    pub engine: Arc<RewindEngine>,
    /// Whether instances start from the state after the init function.
    pub is_snapshot: bool,
    /// A snapshot is taken at load. Otherwise the first instance sets this, once it has started.
    pub start: OnceLock<Result<StartState, Discard>>,
}

/// The state in which each call finds its instance.
pub struct StartState {
    pub image: Arc<Image>,
    pub resources: KeptResources,
    /// A script is interrupted by setting these bits at these addresses of its memory.
    pub interrupt: Arc<[(u32, u8)]>,
    /// For the files of the image.
    pub _descriptors: Held,
}

impl Rewinding {
    /// `link` links the code for that engine. An error says why no instance could be rewound.
    pub fn new(
        engines: &Engines,
        (policy, footprint): (&Policy, &Footprint),
        is_snapshot: bool,
        link: impl FnOnce(&Rewindable) -> Result<Arc<Linked>, String>,
    ) -> Result<Self, String> {
        let engine = engines.rewindable.as_ref().map_err(Clone::clone)?;
        if footprint.memories_64 > 0 && policy.limits.memory > 4 << 30 {
            return Err("a 64-bit memory that can grow past 4GiB would have to move".to_owned());
        }
        let linked = link(engine)?;
        let exposed = linked.pre.component().get_export_index(None, state::HANDLES);
        exposed.ok_or("the component has no room for one more core instance")?;
        Ok(Self { linked, engine: engine.shared.clone(), is_snapshot, start: OnceLock::new() })
    }

    /// Why no more such instances should be made, if that has been found.
    pub fn obstacle(&self) -> Option<Discard> {
        self.start.get()?.as_ref().err().copied()
    }
}
