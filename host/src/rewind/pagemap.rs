//! Asks the kernel which pages are dirty: the process's own copies, in memory or swapped out.

use std::fs::File;
use std::hint::black_box;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustix::param::page_size;
use rustix::process::{Pid, getpid};

use super::raw;

/// The ranges that one scan can find. More room would make each scan slower.
const RANGES_PER_SCAN: usize = 16;
/// The same, once one scan has not been enough.
const RANGES_PER_LATER_SCAN: usize = 256;
const ENTRIES_PER_READ: usize = 512;

const PRESENT: u64 = 1 << 63;
const SWAPPED: u64 = 1 << 62;
const FILE: u64 = 1 << 61;

/// `/proc/self/pagemap`.
pub struct Pagemap {
    file: File,
    /// After a `fork`, the file still tells of this process.
    owner: Pid,
    method: Method,
}

#[derive(Clone, Copy)]
enum Method {
    /// Since Linux 6.7.
    Scan,
    /// An entry for each page, which is slower.
    Read,
}

impl Pagemap {
    /// `None` if no method is seen to work.
    pub fn open() -> Option<Self> {
        [Method::Scan, Method::Read].into_iter().find_map(Self::with)
    }

    fn with(method: Method) -> Option<Self> {
        let pagemap =
            Self { file: File::open("/proc/self/pagemap").ok()?, owner: getpid(), method };
        let written = black_box(Box::new(1_u8));
        let page = std::ptr::from_ref(&*written).addr() / page_size() * page_size();
        let mut found = Vec::new();
        pagemap.list(page..page + page_size(), &mut found).ok()?;
        (!found.is_empty()).then_some(pagemap)
    }

    /// Fills `dirty` with offsets into `memory`, in order, and says whether it could.
    pub(super) fn find_dirty(&self, memory: &[u8], dirty: &mut Vec<Range<usize>>) -> bool {
        let base = memory.as_ptr().addr();
        dirty.clear();
        getpid() == self.owner && self.list(base..base + memory.len(), dirty).is_ok()
    }

    fn list(&self, addresses: Range<usize>, dirty: &mut Vec<Range<usize>>) -> io::Result<()> {
        let (base, mut rest) = (addresses.start, addresses);
        let mut add = |Range { start, end }: Range<usize>| match dirty.last_mut() {
            Some(last) if last.end == start - base => last.end = end - base,
            _ => dirty.push(start - base..end - base),
        };
        while !rest.is_empty() {
            let reached = match self.method {
                Method::Scan if rest.start == base => {
                    self.scan::<RANGES_PER_SCAN>(rest.clone(), &mut add)?
                }
                Method::Scan => self.scan::<RANGES_PER_LATER_SCAN>(rest.clone(), &mut add)?,
                Method::Read => self.read(rest.clone(), &mut add)?,
            };
            if reached <= rest.start {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            rest.start = reached;
        }
        Ok(())
    }

    /// Like [`read`](Self::read), it gives the address at which it stopped.
    fn scan<const RANGES: usize>(
        &self,
        addresses: Range<usize>,
        add: impl FnMut(Range<usize>),
    ) -> io::Result<usize> {
        let mut found = [[0; 3]; RANGES];
        let reached = raw::scan(&self.file, addresses, &mut found)?;
        let found = found.into_iter().map(|[start, end, _]| start as usize..end as usize);
        found.take_while(|range| !range.is_empty()).for_each(add);
        Ok(reached)
    }

    fn read(&self, addresses: Range<usize>, add: impl FnMut(Range<usize>)) -> io::Result<usize> {
        let (page, mut entries) = (page_size(), [[0; 8]; ENTRIES_PER_READ]);
        let entries = &mut entries[..ENTRIES_PER_READ.min(addresses.len().div_ceil(page))];
        self.file.read_exact_at(entries.as_flattened_mut(), (addresses.start / page * 8) as u64)?;
        let pages = addresses.clone().step_by(page).zip(&*entries);
        let dirty = pages.filter(|&(_, &entry)| is_dirty(u64::from_ne_bytes(entry)));
        dirty.map(|(start, _)| start..start + page).for_each(add);
        Ok(addresses.start + entries.len() * page)
    }
}

fn is_dirty(entry: u64) -> bool {
    entry & (PRESENT | SWAPPED) != 0 && entry & FILE == 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_is_dirty_in_memory_and_in_swap_unless_it_is_a_files() {
        assert!(is_dirty(PRESENT) && is_dirty(SWAPPED));
        assert!(!is_dirty(0) && !is_dirty(PRESENT | FILE));
    }

    #[test]
    fn a_pagemap_that_a_fork_has_inherited_lists_nothing() {
        let (mut pagemap, memory) = (Pagemap::open().unwrap(), vec![1; 3 * page_size()]);
        let page = &memory[memory.as_ptr().align_offset(page_size())..][..page_size()];
        assert!(pagemap.find_dirty(page, &mut Vec::new()));
        pagemap.owner = rustix::process::getppid().unwrap();
        assert!(!pagemap.find_dirty(page, &mut Vec::new()));
    }
}
