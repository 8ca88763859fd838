//! An engine whose memories are the host's own, so that it can lower their sizes again.

use std::ops::Range;
use std::sync::Arc;

use wasmtime::component::__internal::wasmtime_environ::obj::ELF_WASM_ENGINE;
use wasmtime::component::__internal::wasmtime_environ::object::read::elf::ElfFile64;
use wasmtime::component::__internal::wasmtime_environ::object::{
    Endianness, Object, ObjectSection,
};
use wasmtime::{Config, Engine, Result, format_err};

use super::pagemap::Pagemap;
use super::raw::HostMemories;

/// What the rewindable instances of one engine share.
pub struct RewindEngine {
    pub engine: Engine,
    pub(super) memories: Arc<HostMemories>,
    /// `None` where the kernel cannot list dirty pages.
    pub(super) pagemap: Option<Pagemap>,
    /// How compiled code says that it is for this engine.
    label: Vec<u8>,
}

impl RewindEngine {
    pub fn new(mut config: Config) -> Result<Self> {
        let memories = Arc::new(HostMemories::default());
        config.with_host_memory(memories.clone()).memory_init_cow(false);
        let engine = Engine::new(config.parallel_compilation(false))?;
        let empty = engine.precompile_component(&wasm_encoder::Component::HEADER)?;
        let label = empty[find_label(&empty)?].to_vec();
        Ok(Self { engine, memories, pagemap: Pagemap::open(), label })
    }

    /// Makes code fit this engine that fits one with the same `config`, to spare a second compile.
    ///
    /// Wasmtime cannot map its own images into the host's memories, so those are off here, and it
    /// refuses code that was compiled with them on. Yet that code works either way: it copies the
    /// data into any memory that has no image.
    pub fn adopt(&self, mut code: Vec<u8>) -> Result<Vec<u8>> {
        let Range { start, end } = find_label(&code)?;
        if end - start != self.label.len() {
            return Err(format_err!("the code is for an engine with other settings"));
        }
        code[start..end].copy_from_slice(&self.label);
        Ok(code)
    }
}

/// The section of compiled code that has its engine's settings.
fn find_label(code: &[u8]) -> Result<Range<usize>> {
    let file = ElfFile64::<Endianness>::parse(code).ok();
    let range = file.and_then(|file| file.section_by_name(ELF_WASM_ENGINE)?.file_range());
    let (start, length) = range.ok_or_else(|| format_err!("the code does not name its engine"))?;
    Ok(start as usize..(start + length) as usize)
}
