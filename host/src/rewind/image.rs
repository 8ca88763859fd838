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

/// As long as the largest page that Linux has.
static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

/// All of an instance that its calls can change, and that can be put back.
pub struct Image {
    pub(super) memories: Vec<MemoryImage>,
    pub(super) globals: Vec<Val>,
    pub(super) handles: HandleImage,
}

impl Image {
    /// How many it keeps open.
    pub fn files(&self) -> usize {
        self.memories.iter().filter(|memory| memory.data.is_some()).count()
    }
}

pub(super) struct MemoryImage {
    pub size: usize,
    /// The pages from the first to the last that is not all zeros, and where they start. Instances
    /// share those that they do not write.
    pub data: Option<(usize, SealedFile)>,
}

impl MemoryImage {
    pub fn of(memory: &[u8], pagemap: Option<&Pagemap>) -> io::Result<Self> {
        let runs = runs_with_data(memory, pagemap);
        let (Some(first), Some(last)) = (runs.first(), runs.last()) else {
            return Ok(Self { size: memory.len(), data: None });
        };
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let file = File::from(memfd_create("isolatch-image", flags)?);
        for run in &runs {
            file.write_all_at(&memory[run.clone()], (run.start - first.start) as u64)?;
        }
        let file = SealedFile::new(file, last.end - first.start)?;
        Ok(Self { size: memory.len(), data: Some((first.start, file)) })
    }

    /// The page at this offset, which may be past the end.
    pub fn page(&self, offset: usize, length: usize) -> &[u8] {
        let data = self.data.as_ref();
        data.and_then(|(start, file)| {
            file.bytes().get(offset.checked_sub(*start)?..)?.get(..length)
        })
        .unwrap_or(&ZEROS[..length])
    }
}

/// The memory must have no image mapped into it, so that a page with data is a dirty one.
fn runs_with_data(memory: &[u8], pagemap: Option<&Pagemap>) -> Vec<Range<usize>> {
    let (page, mut dirty, mut runs) = (page_size(), Vec::new(), Vec::<Range<usize>>::new());
    if !pagemap.is_some_and(|pagemap| pagemap.find_dirty(memory, &mut dirty)) {
        dirty.clear();
        dirty.push(0..memory.len());
    }
    let pages = dirty.into_iter().flat_map(|range| range.step_by(page));
    for start in pages.filter(|&start| memory[start..][..page] != ZEROS[..page]) {
        match runs.last_mut() {
            Some(run) if run.end == start => run.end += page,
            _ => runs.push(start..start + page),
        }
    }
    runs
}
