//! Puts a used instance back as it was, which is quicker than making another. It may use `stats` and
//! `compile`.
//!
//! An [`Image`] has the memories, globals and handles of an instance that has started, or has run its
//! init function. A [`Rewinder`] gives an instance of the same component that state, again and again.
//! Tables and segments are never put back: the guest's code notes when it changes one. What the host
//! keeps in a store is no concern of this folder's.

mod engine;
mod handles;
mod image;
mod memory;
mod pagemap;
mod raw;

use std::sync::Arc;

pub use engine::RewindEngine;
use futures::FutureExt;
use handles::Taken;
pub use image::Image;
use memory::RewindableMemory;
use parking_lot::Mutex;
use wasmtime::component::__internal::LowerContext;
use wasmtime::component::__internal::wasmtime_environ::component::{
    OptionsIndex, RuntimeInstanceIndex,
};
use wasmtime::{
    AsContextMut, Caller, Extern, Func, Global, Result, Store, TypedFunc, Val, bail, component,
    format_err,
};

use crate::compile::state::{self, Change};
use crate::stats::Discard;

/// How the error begins when the system has no room for a memory.
pub const CANNOT_RESERVE: &str = "cannot reserve a memory";

/// Setting more would take longer than making an instance.
const MOST_GLOBALS: usize = 100_000;

/// The parts of one instance that its calls can change.
pub struct Parts {
    instance: component::Instance,
    engine: Arc<RewindEngine>,
    memories: Vec<RewindableMemory>,
    globals: Vec<Global>,
    /// Those in which the guest's code notes a [`Change`].
    changes: Vec<Global>,
    /// Whether the guest held any when these were found.
    pub has_handles: bool,
}

impl Parts {
    /// The instance must be of `engine`, and of a component that [exposes its state](state).
    pub fn find<T: Send>(
        store: &mut Store<T>,
        instance: component::Instance,
        engine: &Arc<RewindEngine>,
    ) -> Result<Self> {
        let (memories, globals, changes) = Default::default();
        let (cores, has_handles) = look_inside(store, instance)?;
        let engine = engine.clone();
        let mut parts = Self { instance, engine, memories, globals, changes, has_handles };
        for core in cores {
            parts.changes.extend(core.get_global(&mut *store, state::CHANGES));
            for index in 0.. {
                match core.get_export(&mut *store, &state::part(index)) {
                    Some(Extern::Global(global)) => parts.globals.push(global),
                    Some(Extern::Memory(memory)) => {
                        let found = parts.engine.memories.find(store, memory);
                        let found =
                            found.ok_or_else(|| format_err!("a memory is not the host's"))?;
                        parts.memories.push(RewindableMemory::new(found));
                    }
                    _ => break,
                }
            }
            if parts.globals.len() > MOST_GLOBALS {
                bail!("its code sets more than {MOST_GLOBALS} globals");
            }
        }
        Ok(parts)
    }

    pub fn first_memory(&self) -> Option<wasmtime::Memory> {
        self.memories.first().map(RewindableMemory::memory)
    }

    /// Whether the guest has changed a table or a segment, since [`forget_changes`](Self::forget_changes).
    pub fn check<T>(&self, store: &mut Store<T>) -> Result<(), Discard> {
        self.changes.iter().try_for_each(|global| match global.get(&mut *store).i32() {
            Some(0) => Ok(()),
            Some(change) if change == Change::Segment as i32 => Err(Discard::Segment),
            _ => Err(Discard::Table),
        })
    }

    pub fn forget_changes<T>(&self, store: &mut Store<T>) -> Result<()> {
        self.changes.iter().try_for_each(|global| global.set(&mut *store, Val::I32(0)))
    }

    /// It takes the instance's handles away, so one that had any is then fit only to be dropped. The
    /// store's fuel must be set again.
    pub fn take_image<T: Send>(&self, store: &mut Store<T>) -> Result<Image> {
        let take = self.instance.get_typed_func::<(), Taken>(&mut *store, state::HANDLES)?;
        // The function is the host's own, and takes a few instructions.
        let _ = store.set_fuel(u64::MAX);
        store.set_epoch_deadline(u32::MAX.into());
        let taken = at_once(take.call_async(&mut *store, ()));
        store.set_epoch_deadline(1);

        let pagemap = self.engine.pagemap.as_ref();
        let memories = self.memories.iter().map(|memory| memory.image(store, pagemap));
        Ok(Image {
            handles: taken?.0,
            memories: memories.collect::<Result<_>>()?,
            globals: self.globals.iter().map(|global| global.get(&mut *store)).collect(),
        })
    }

    /// Gives the instance the image's state. After an error, its store must only be dropped.
    pub fn start_from<T: Send>(
        mut self,
        store: &mut Store<T>,
        image: Arc<Image>,
    ) -> Result<Rewinder> {
        for (memory, image) in self.memories.iter_mut().zip(&image.memories) {
            memory.map(store, image)?;
        }
        let (instance, same, limit) = (self.instance, image.clone(), store.max_component_handles());
        let restore_handles =
            with_hooks(store, instance, move |cx| same.handles.restore(cx, limit))?;
        self.forget_changes(store)?;
        self.set_globals(store, &image)?;
        let rewinder = Rewinder { parts: self, image, restore_handles };
        rewinder.rewind_handles(store).map(|()| rewinder)
    }

    fn set_globals<T>(&self, store: &mut Store<T>, image: &Image) -> Result<()> {
        let mut globals = self.globals.iter().zip(&image.globals);
        globals.try_for_each(|(global, value)| global.set(&mut *store, *value))
    }
}

/// Rewinds one instance.
pub struct Rewinder {
    parts: Parts,
    image: Arc<Image>,
    restore_handles: TypedFunc<(), ()>,
}

impl Rewinder {
    /// Whether the guest has changed only what can be put back.
    pub fn check<T>(&self, store: &mut Store<T>) -> Result<(), Discard> {
        self.parts.check(store)?;
        if store.gc_heap_capacity() > 0 { Err(Discard::GcHeap) } else { Ok(()) }
    }

    /// Puts its memories and globals back. After an error, the store must only be dropped.
    pub fn rewind<T>(&mut self, store: &mut Store<T>) -> Result<()> {
        let Parts { memories, engine, .. } = &mut self.parts;
        for (memory, image) in memories.iter_mut().zip(&self.image.memories) {
            memory.restore(store, image, engine.pagemap.as_ref())?;
        }
        self.parts.set_globals(store, &self.image)
    }

    /// Whether a rewound instance holds any.
    pub fn starts_with_handles(&self) -> bool {
        !self.image.handles.is_empty()
    }

    /// Puts its handles back, which takes a switch to the store's fiber.
    pub fn rewind_handles<T: Send>(&self, store: &mut Store<T>) -> Result<()> {
        at_once(self.restore_handles.call_async(store, ()))
    }

    /// For an instance that will not be rewound again: gives back what only earlier calls used.
    pub fn finish<T>(self, store: &mut Store<T>) -> Result<()> {
        self.parts.memories.iter().try_for_each(|memory| memory.release_unused(store))
    }

    /// The most bytes that a rewound instance keeps for its next call.
    pub fn kept(&self) -> usize {
        self.parts.memories.iter().map(RewindableMemory::kept).sum()
    }

    /// Gives those back to the system.
    pub fn release<T>(&mut self, store: &mut Store<T>) -> Result<()> {
        let mut memories = self.parts.memories.iter_mut().zip(&self.image.memories);
        memories.try_for_each(|(memory, image)| memory.release(store, image))
    }
}

/// Gives all of the core instances in a component's instance, however deeply its components nest, and
/// whether it has any handle.
fn look_inside<T: Send>(
    store: &mut Store<T>,
    instance: component::Instance,
) -> Result<(Vec<wasmtime::Instance>, bool)> {
    let found = Arc::new(Mutex::new((Vec::new(), false)));
    let same = found.clone();
    let find = with_hooks(store, instance, move |cx| {
        let (cores, has_handles) = &mut *same.lock();
        *has_handles = handles::any(cx);
        for index in (0..).map(RuntimeInstanceIndex::from_u32) {
            let core = raw::core_instance(instance, cx.instance().instance(index).as_u32());
            if core.get_export(&mut cx.store, state::HANDLES).is_some() {
                break;
            }
            cores.push(core);
        }
        Ok(())
    })?;
    at_once(find.call_async(store, ()))?;
    Ok(std::mem::take(&mut *found.lock()))
}

/// Makes a function of work that needs wasmtime's hooks, which may be used only on a store's fiber.
fn with_hooks<T: Send>(
    store: &mut Store<T>,
    instance: component::Instance,
    work: impl Fn(&mut LowerContext<'_, T>) -> Result<()> + Send + Sync + 'static,
) -> Result<TypedFunc<(), ()>> {
    let function = Func::wrap(&mut *store, move |mut caller: Caller<'_, T>| {
        // The options are for strings and lists, and there are none.
        work(&mut LowerContext::new(caller.as_context_mut(), OptionsIndex::from_u32(0), instance))
    });
    function.typed(store)
}

/// For a call that runs none of the guest's code, and so never waits.
fn at_once<T>(call: impl Future<Output = Result<T>>) -> Result<T> {
    call.now_or_never().unwrap_or_else(|| bail!("a call of the host's own waited"))
}
