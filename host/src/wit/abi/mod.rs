//! Has wasmtime pass values whose types are known only at run time, through its typed interface.
//!
//! The types in this folder claim to match any function, and behave as the one that is being called.
//! They use the hooks that wasmtime's own derive macros expand to, which are not stable across its
//! major versions.

#![expect(unsafe_code, reason = "wasmtime's conversion traits are unsafe to implement")]

mod export;
mod import;
mod memory;

use std::sync::Arc;

pub use export::call;
pub use import::define;
use memory::Downcast;
use parking_lot::Mutex;
use wasmtime::{Result, Store};

use super::fiber::Fiber;
use super::resources::Handles;
use super::shape::Shapes;
use super::{Arguments, World};
use crate::config::Policy;

/// What the conversions need to know while a guest is entered.
pub struct Converter {
    shapes: Arc<Shapes>,
    policy: Arc<Policy>,
    fiber: Fiber,
    downcast: Downcast,
    /// The arguments that are to be checked, and then what was found.
    checked: Mutex<Option<isolatch_core::Result<Box<Arguments>>>>,
}

tokio::task_local! {
    /// Wasmtime lifts values through a function that has no `self` to carry this.
    static CONVERTER: Arc<Converter>;
}

impl Converter {
    pub fn new<T: Handles>(store: &mut Store<T>, world: &World, policy: Arc<Policy>) -> Self {
        let downcast: Downcast = |data| data.downcast_mut::<T>().expect("it is this store's");
        Self {
            shapes: world.shapes.clone(),
            policy,
            fiber: Fiber::of(store),
            downcast,
            checked: Mutex::default(),
        }
    }

    /// Lets `work` call the exports of the store's guest, and lets the guest call its imports.
    ///
    /// # Safety
    ///
    /// The store must stay where it is for as long as `work` lasts, and `work` may enter no other.
    pub unsafe fn during<T>(self, work: impl Future<Output = T>) -> impl Future<Output = T> {
        CONVERTER.scope(Arc::new(self), work)
    }
}

/// Runs a conversion for which wasmtime has called back.
#[inline(always)]
fn on_fiber<T>(
    convert: impl FnOnce(&Converter, &dyn Fn() -> Result<()>) -> Result<T>,
) -> Result<T> {
    // A fiber can change threads, so the address of the task-local must be found afresh.
    #[inline(never)]
    fn current() -> Arc<Converter> {
        CONVERTER.get()
    }

    let converter = current();
    // SAFETY: wasmtime calls back only on the fiber, and the caller of `during` keeps the store still.
    convert(&converter, &|| unsafe { converter.fiber.pause() })
}
