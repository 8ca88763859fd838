//! All that is unsafe in rewinding: mappings, the scan for dirty pages, and two ways into wasmtime.

#![expect(unsafe_code, reason = "it maps memory, and uses wasmtime's hooks")]

use std::collections::BTreeMap;
use std::ffi::c_void;
use std::fs::File;
use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::{mem, ptr, slice};

use parking_lot::Mutex;
use rustix::io::{Errno, Result};
use rustix::ioctl::{Opcode, Updater, ioctl, opcode};
use rustix::mm::{self, Advice, MapFlags, MprotectFlags, ProtFlags};
use wasmtime::component::__internal::{CanonicalAbiInfo, InstanceType, InterfaceType, LiftContext};
use wasmtime::component::{self, ComponentNamedList, ComponentType, Lift};
use wasmtime::{LinearMemory, Memory, MemoryCreator, MemoryType, Store, ValRaw, bail};

use super::{CANNOT_RESERVE, Taken};

const READ_WRITE: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);
/// Wasmtime copies a guest's data into each new memory, only for an image to be mapped over that.
/// With as much as CPython has, most of the time would go on faults.
const HUGE_PAGES_FROM: usize = 16 << 20;
const PRIVATE: MapFlags = MapFlags::PRIVATE.union(MapFlags::NORESERVE);

/// Addresses that are unmapped with this.
struct Mapping(Range<usize>);

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: whatever points into the range keeps this alive.
        let _ = unsafe { mm::munmap(self.0.start as *mut c_void, self.0.len()) };
    }
}

/// A file that can never change, and its contents.
pub struct SealedFile(File, Mapping);

impl SealedFile {
    /// Takes a memfd of `length` bytes, which must not be 0.
    pub fn new(file: File, length: usize) -> Result<Self> {
        use rustix::fs::{SealFlags, fcntl_add_seals, ftruncate};

        ftruncate(&file, length as u64)?;
        fcntl_add_seals(&file, SealFlags::WRITE | SealFlags::SHRINK)?;
        // SAFETY: the kernel picks addresses that are free.
        let at = unsafe { mm::mmap(ptr::null_mut(), length, ProtFlags::READ, PRIVATE, &file, 0)? };
        Ok(Self(file, Mapping(at as usize..at as usize + length)))
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the range is readable, and the seals keep it so and keep it as it is.
        unsafe { slice::from_raw_parts(self.1.0.start as *const u8, self.1.0.len()) }
    }
}

/// The addresses of one linear memory. The first `size` bytes are accessible, and no others.
struct Reservation {
    base: usize,
    capacity: usize,
    size: AtomicUsize,
    /// The largest that it has been.
    largest: AtomicUsize,
    all: Arc<Mutex<BTreeMap<usize, Weak<Self>>>>,
    _with_guards: Mapping,
}

impl Reservation {
    fn at(&self, offsets: &Range<usize>) -> *mut c_void {
        assert!(offsets.start <= offsets.end && offsets.end <= self.capacity);
        (self.base + offsets.start) as *mut c_void
    }

    /// If it shrinks, nothing may use the memory until wasmtime has been told.
    fn resize(&self, size: usize) -> Result<()> {
        let (changed, access) = match self.size.load(Relaxed) {
            old if old <= size => (old..size, MprotectFlags::READ | MprotectFlags::WRITE),
            old => (size..old, MprotectFlags::empty()),
        };
        if size > self.largest.fetch_max(size, Relaxed) {
            // A flag keeps the kernel from joining these pages to the guard after them, only to split
            // them off at each growth. It must come before any write, or each would stay a mapping.
            // SAFETY: the range is within the reservation, and is only left out of core dumps.
            let _ = unsafe { mm::madvise(self.at(&changed), changed.len(), Advice::LinuxDontDump) };
        }
        // SAFETY: the range is within the reservation, and the caller promises the rest.
        unsafe { mm::mprotect(self.at(&changed), changed.len(), access)? };
        self.size.store(size, Relaxed);
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.all.lock().remove(&self.base);
    }
}

/// What wasmtime holds of a reservation.
struct Reserved(Arc<Reservation>);

// SAFETY: the memory is aligned to pages, has its guards, and never moves.
unsafe impl LinearMemory for Reserved {
    fn byte_size(&self) -> usize {
        self.0.size.load(Relaxed)
    }

    fn byte_capacity(&self) -> usize {
        self.0.capacity
    }

    fn grow_to(&mut self, size: usize) -> wasmtime::Result<()> {
        if size > self.0.capacity {
            bail!("the memory cannot grow past its reservation");
        }
        Ok(self.0.resize(size)?)
    }

    fn as_ptr(&self) -> *mut u8 {
        self.0.base as *mut u8
    }
}

/// Makes the memories of one engine, and finds them again by their addresses.
#[derive(Default)]
pub struct HostMemories(Arc<Mutex<BTreeMap<usize, Weak<Reservation>>>>);

impl HostMemories {
    fn reserve(&self, size: usize, capacity: usize, guard: usize) -> Result<Reserved> {
        let length = Some(capacity + 2 * guard).filter(|_| size <= capacity).ok_or(Errno::NOMEM)?;
        // SAFETY: the kernel picks addresses that are free.
        let at =
            unsafe { mm::mmap_anonymous(ptr::null_mut(), length, ProtFlags::empty(), PRIVATE)? };
        let (base, _with_guards) =
            (at as usize + guard, Mapping(at as usize..at as usize + length));
        let all = self.0.clone();
        let reservation = Arc::new(Reservation {
            base,
            capacity,
            size: 0.into(),
            largest: 0.into(),
            all,
            _with_guards,
        });
        reservation.resize(size)?;
        if size >= HUGE_PAGES_FROM {
            // SAFETY: the range is within the reservation, and keeps its contents.
            let _ = unsafe { mm::madvise(reservation.at(&(0..size)), size, Advice::LinuxHugepage) };
        }
        self.0.lock().insert(base, Arc::downgrade(&reservation));
        Ok(Reserved(reservation))
    }

    pub(super) fn find<T>(&self, store: &Store<T>, memory: Memory) -> Option<HostMemory> {
        let reservation = self.0.lock().get(&(memory.data_ptr(store) as usize))?.upgrade()?;
        Some(HostMemory { memory, reservation })
    }
}

// SAFETY: each memory is new, so it is zeroed, and has the reservation and guards that were asked for.
unsafe impl MemoryCreator for HostMemories {
    fn new_memory(
        &self,
        _: MemoryType,
        size: usize,
        _: Option<usize>,
        capacity: Option<usize>,
        guard: usize,
    ) -> std::result::Result<Box<dyn LinearMemory>, String> {
        let reserved = self.reserve(size, capacity.unwrap_or(size), guard);
        Ok(Box::new(reserved.map_err(|why| format!("{CANNOT_RESERVE}: {why}"))?))
    }
}

/// A memory whose pages the host can replace. Each method borrows the store, so nothing else is
/// using them. After an error, the store must only be dropped.
pub struct HostMemory {
    pub memory: Memory,
    reservation: Arc<Reservation>,
}

impl HostMemory {
    /// Makes what is past `size` trap again. Those pages keep their contents.
    pub fn shrink<T>(&self, store: &mut Store<T>, size: usize) -> wasmtime::Result<()> {
        assert!(size <= self.memory.data_size(&*store));
        self.reservation.resize(size)?;
        // This makes wasmtime ask for the size again.
        self.memory.grow(store, 0).map(drop)
    }

    /// Puts zeros at `offsets`, or else a private copy of a file from some position on.
    pub fn map<T>(
        &self,
        store: &mut Store<T>,
        offsets: Range<usize>,
        file: Option<(&SealedFile, usize)>,
    ) -> Result<()> {
        assert!(offsets.end <= self.memory.data_size(store));
        assert!(file.is_none_or(|(file, from)| from + offsets.len() <= file.bytes().len()));
        let (at, length, flags) =
            (self.reservation.at(&offsets), offsets.len(), PRIVATE | MapFlags::FIXED);
        // SAFETY: the range is this memory's, and stays accessible, since the file covers it.
        unsafe {
            match file {
                _ if length == 0 => return Ok(()),
                Some((file, from)) => {
                    mm::mmap(at, length, READ_WRITE, flags, &file.0, from as u64)?
                }
                None => mm::mmap_anonymous(at, length, READ_WRITE, flags)?,
            };
            // One write would make all of a huge page dirty. Not every kernel has them.
            let _ = mm::madvise(at, length, Advice::LinuxNoHugepage);
        }
        Ok(())
    }

    /// Gives pages back to the system. They are then as they were mapped.
    pub fn release<T>(&self, store: &mut Store<T>, offsets: Range<usize>) -> Result<()> {
        assert_eq!(self.memory.data_ptr(store) as usize, self.reservation.base);
        // SAFETY: the range is this memory's, and only its contents change.
        unsafe { mm::madvise(self.reservation.at(&offsets), offsets.len(), Advice::LinuxDontNeed) }
    }
}

/// Has `PAGEMAP_SCAN` fill `found` with the start and the end of ranges of dirty pages, as far as
/// there is room. Gives the address at which it stopped.
pub fn scan(pagemap: &File, addresses: Range<usize>, found: &mut [[u64; 3]]) -> Result<usize> {
    const SCAN: Opcode = opcode::read_write::<[u64; 12]>(b'f', 16);
    const FILE: u64 = 1 << 2;
    const PRESENT: u64 = 1 << 3;
    const SWAPPED: u64 = 1 << 4;

    let (start, end) = (addresses.start as u64, addresses.end as u64);
    let (list, room) = (found.as_mut_ptr() as u64, found.len() as u64);
    // The fields of `struct pm_scan_arg`. The masks ask for what is not a file's, and is present or swapped.
    let mut query = [96, 0, start, end, 0, list, room, 0, FILE, FILE, PRESENT | SWAPPED, 0];
    // SAFETY: the kernel writes only to the query, and to as many `struct page_region`s as `found` has.
    unsafe { ioctl(pagemap, Updater::<SCAN, _>::new(&mut query))? };
    Ok(query[4] as usize)
}

/// The core instance that has this index in the store of a component's instance.
pub fn core_instance(component: component::Instance, index: u32) -> wasmtime::Instance {
    #[repr(C)]
    struct Parts {
        store: u64,
        index: u32,
    }

    // SAFETY: both types have this layout, which wasmtime's C API fixes. Each use checks the index.
    unsafe {
        let Parts { store, .. } = mem::transmute::<component::Instance, Parts>(component);
        mem::transmute::<Parts, wasmtime::Instance>(Parts { store, index })
    }
}

// SAFETY: it reads neither core values nor memory, so it fits any function's results.
unsafe impl ComponentType for Taken {
    type Lower = ValRaw;

    const ABI: CanonicalAbiInfo = CanonicalAbiInfo::ZERO;

    fn typecheck(_: &InterfaceType, _: &InstanceType<'_>) -> wasmtime::Result<()> {
        Ok(())
    }
}

// SAFETY: as above.
unsafe impl ComponentNamedList for Taken {}

// SAFETY: as above.
unsafe impl Lift for Taken {
    fn linear_lift_from_flat(
        cx: &mut LiftContext<'_>,
        results: InterfaceType,
        _: &ValRaw,
    ) -> wasmtime::Result<Self> {
        Self::all(cx, results)
    }

    fn linear_lift_from_memory(
        cx: &mut LiftContext<'_>,
        results: InterfaceType,
        _: &[u8],
    ) -> wasmtime::Result<Self> {
        Self::all(cx, results)
    }
}
