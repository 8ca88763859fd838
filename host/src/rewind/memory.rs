//! Puts one memory back as its image has it.
//!
//! A dirty page is overwritten and kept, so that the next call need not fault it in. But the kernel
//! then lists it as dirty for good. So once comparing pages that no call changes has cost as much as
//! faulting all of them in again would, all are given back.

use std::ops::Range;

use rustix::param::page_size;
use wasmtime::{Result, Store};

use super::image::{MemoryImage, is_zero};
use super::pagemap::Pagemap;
use super::raw::HostMemory;

/// How many pages can be compared in the time of one fault.
const COMPARISONS_PER_FAULT: usize = 16;
/// So few unchanged pages cost too little to count, or to look for.
const UNCHANGED_IGNORED: usize = 16;
/// The pages that a large call has grown into are kept for so many smaller ones.
const SMALLER_CALLS: u32 = 32;

pub struct RewindableMemory {
    host: HostMemory,
    dirty: Vec<Range<usize>>,
    /// How many of those bytes are kept.
    kept: usize,
    /// Comparisons that have found no change.
    wasted: usize,
    /// The largest size whose pages may still be kept.
    largest: usize,
    /// The calls since one last grew halfway to that.
    smaller_calls: u32,
}

impl RewindableMemory {
    pub fn new(host: HostMemory) -> Self {
        Self { host, dirty: Vec::new(), kept: 0, wasted: 0, largest: 0, smaller_calls: 0 }
    }

    pub fn memory(&self) -> wasmtime::Memory {
        self.host.memory
    }

    pub fn image<T>(&self, store: &Store<T>, pagemap: Option<&Pagemap>) -> Result<MemoryImage> {
        Ok(MemoryImage::of(self.host.memory.data(store), pagemap)?)
    }

    /// Replaces all that it holds. The store's limiter is asked if that makes it grow.
    pub fn map<T>(&mut self, store: &mut Store<T>, image: &MemoryImage) -> Result<()> {
        let memory = self.host.memory;
        let missing = image.size.saturating_sub(memory.data_size(&*store)) as u64;
        let pages = missing / memory.page_size(&*store);
        memory.grow(&mut *store, pages)?;
        self.host.map(store, 0..memory.data_size(&*store), None)?;
        if let Some((start, file)) = &image.file {
            self.host.map(store, *start..start + file.bytes().len(), Some((file, 0)))?;
        }
        self.largest = image.size;
        self.host.shrink(store, image.size)
    }

    pub fn restore<T>(
        &mut self,
        store: &mut Store<T>,
        image: &MemoryImage,
        pagemap: Option<&Pagemap>,
    ) -> Result<()> {
        let bytes = self.host.memory.data_mut(&mut *store);
        let size = bytes.len();
        self.largest = self.largest.max(size);
        let is_smaller = 2 * (size - image.size) < self.largest - image.size;
        self.smaller_calls = if is_smaller { self.smaller_calls + 1 } else { 0 };
        let is_listed = pagemap.is_some_and(|pagemap| pagemap.find_dirty(bytes, &mut self.dirty));
        let dirty = self.dirty.iter().map(Range::len).sum::<usize>();
        let is_worth_keeping = self.wasted <= COMPARISONS_PER_FAULT * (dirty / page_size())
            && self.smaller_calls < SMALLER_CALLS;
        if is_listed && is_worth_keeping {
            let compares = dirty > UNCHANGED_IGNORED * page_size();
            let unchanged = overwrite(bytes, &self.dirty, image, compares);
            self.wasted += unchanged.saturating_sub(UNCHANGED_IGNORED);
            self.kept = dirty + (self.largest - size);
        } else {
            self.release(store, image)?;
        }
        if size > image.size { self.host.shrink(store, image.size) } else { Ok(()) }
    }

    /// The most bytes that it keeps beside its image.
    pub fn kept(&self) -> usize {
        self.kept
    }

    /// Gives back the pages past its end, and leaves what the guest can see as it is.
    pub fn release_unused<T>(&self, store: &mut Store<T>) -> Result<()> {
        let size = self.host.memory.data_size(&*store);
        Ok(self.host.release(store, size..self.largest.max(size))?)
    }

    /// Gives back every page of its own.
    pub fn release<T>(&mut self, store: &mut Store<T>, image: &MemoryImage) -> Result<()> {
        self.host.release(store, 0..self.largest)?;
        (self.kept, self.wasted, self.largest) = (0, 0, image.size);
        Ok(())
    }
}

/// If it `compares`, it leaves the pages that have not changed, and gives how many those were.
fn overwrite(
    memory: &mut [u8],
    dirty: &[Range<usize>],
    image: &MemoryImage,
    compares: bool,
) -> usize {
    let (length, mut unchanged) = (page_size(), 0);
    for start in dirty.iter().flat_map(|range| range.clone().step_by(length)) {
        let page = &mut memory[start..][..length];
        match image.page(start, length) {
            Some(original) if compares && page == original => unchanged += 1,
            None if compares && is_zero(page) => unchanged += 1,
            Some(original) => page.copy_from_slice(original),
            None => page.fill(0),
        }
    }
    unchanged
}
