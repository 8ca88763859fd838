//! Stands in for a guest while values are checked: it only adds up what is asked of it.

use std::collections::BTreeMap;

use isolatch_core::err;

use super::lower::Memory;
use super::pace::Stop;
use super::resources::{Given, Passed, ResourceUse};
use super::text::StringEncoding;
use crate::config::show_size;

pub struct Counter<'a> {
    pub bytes: u64,
    limit: u64,
    passed: &'a [Passed],
    /// How many more handles the guest may hold.
    room: usize,
    /// The guest's own resources so far, and whether it takes each over.
    seen: BTreeMap<u64, bool>,
}

impl<'a> Counter<'a> {
    pub fn new(memory: u64, passed: &'a [Passed], room: usize) -> Self {
        Self { bytes: 0, limit: memory, passed, room, seen: BTreeMap::new() }
    }
}

impl Memory for &mut Counter<'_> {
    const IS_REAL: bool = false;

    fn encoding(&self) -> StringEncoding {
        StringEncoding::Utf8
    }

    fn allocate(&mut self, size: usize, _: usize) -> Result<usize, Stop> {
        self.bytes += size as u64;
        if self.bytes > self.limit {
            let limit = show_size(self.limit);
            return Err(Stop::Refused(err!(
                OutOfMemory,
                "the arguments need more than `limits.memory` of {limit}"
            )));
        }
        Ok(0)
    }

    fn write(&mut self, _: usize, _: &[u8]) {}

    fn resource(&mut self, used: &ResourceUse, attachment: usize) -> Result<u32, Stop> {
        match Passed::find(self.passed, attachment, &used.kind)? {
            Given::Own(object, _) => {
                let earlier = self.seen.insert(object, used.is_owned());
                if earlier.is_some_and(|was_owned| was_owned || used.is_owned()) {
                    let why = "the handle is passed twice, and the call takes its resource over";
                    return Err(Stop::Mismatch(why.to_owned()));
                }
            }
            Given::Imported(_) => {
                let full =
                    || err!(Limit, "the guest cannot hold more handles than `limits.handles`");
                self.room = self.room.checked_sub(1).ok_or_else(|| Stop::Refused(full()))?;
            }
        }
        Ok(0)
    }
}
