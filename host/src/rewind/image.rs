//! The state that instances are rewound to.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::param::page_size;
use wasmtime::Val;

use super::handles::HandleImage;
use super::pagemap::Pagemap;
use super::raw::SealedFile;

/// A memory that is one mapping is quicker to scan than one of three. But a page of zeros in a file
/// stays for as long as the image does, once any instance has touched it.
const MOST_ZEROS_IN_FILE: usize = 2 << 20;

/// All of an instance that its calls can change, and that can be put back.
pub struct Image {
    pub(super) memories: Vec<MemoryImage>,
    pub(super) globals: Vec<Val>,
    pub(super) handles: HandleImage,
}

impl Image {
    /// How many it keeps open.
    pub fn files(&self) -> usize {
        self.memories.iter().filter(|memory| memory.file.is_some()).count()
    }
}

pub(super) struct MemoryImage {
    pub size: usize,
    /// The pages from the first to the last that is not all zeros.
    data: Range<usize>,
    /// One that covers those, and the offset at which it starts. Instances share the pages of it that
    /// they do not write.
    pub file: Option<(usize, SealedFile)>,
}

impl MemoryImage {
    pub fn of(memory: &[u8], pagemap: Option<&Pagemap>) -> io::Result<Self> {
        let (size, runs) = (memory.len(), runs_with_data(memory, pagemap));
        let (Some(first), Some(last)) = (runs.first(), runs.last()) else {
            return Ok(Self { size, data: 0..0, file: None });
        };
        let data = first.start..last.end;
        let covered = if size - data.len() <= MOST_ZEROS_IN_FILE { 0..size } else { data.clone() };
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let file = File::from(memfd_create("isolatch-image", flags)?);
        for run in runs {
            file.write_all_at(&memory[run.clone()], (run.start - covered.start) as u64)?;
        }
        Ok(Self { size, data, file: Some((covered.start, SealedFile::new(file, covered.len())?)) })
    }

    /// The page at this offset, if it has data.
    pub fn page(&self, offset: usize, length: usize) -> Option<&[u8]> {
        let (start, file) = self.file.as_ref().filter(|_| self.data.contains(&offset))?;
        Some(&file.bytes()[offset - start..][..length])
    }
}

pub(super) fn is_zero(page: &[u8]) -> bool {
    /// As long as the largest page that Linux has.
    static ZEROS: [u8; 64 << 10] = [0; 64 << 10];
    *page == ZEROS[..page.len()]
}

/// The memory must have no image mapped into it, so that a page with data is a dirty one.
fn runs_with_data(memory: &[u8], pagemap: Option<&Pagemap>) -> Vec<Range<usize>> {
    let (page, mut dirty, mut runs) = (page_size(), Vec::new(), Vec::<Range<usize>>::new());
    if !pagemap.is_some_and(|pagemap| pagemap.find_dirty(memory, &mut dirty)) {
        dirty.clear();
        dirty.push(0..memory.len());
    }
    let pages = dirty.into_iter().flat_map(|range| range.step_by(page));
    for start in pages.filter(|&start| !is_zero(&memory[start..][..page])) {
        match runs.last_mut() {
            Some(run) if run.end == start => run.end += page,
            _ => runs.push(start..start + page),
        }
    }
    runs
}
