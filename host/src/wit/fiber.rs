//! Lets the host's own conversions yield, as a guest does.
//!
//! Wasmtime converts arguments and results inside plain functions, on the store's fiber. The only
//! public way to suspend that is to call an async host function, so a pause is a call to one.

#![expect(unsafe_code, reason = "wasmtime's conversion hooks are given no way to yield")]

use std::sync::atomic::{AtomicPtr, Ordering};

use wasmtime::{Func, Result, Store};

use super::resources::Handles;
use crate::threads::yield_once;

/// The fiber of a store that is in a call.
pub struct Fiber {
    store: AtomicPtr<()>,
    /// [`pause`] for the type of the store's data.
    pause: unsafe fn(*mut ()) -> Result<()>,
}

impl Fiber {
    pub fn of<T: Handles>(store: &mut Store<T>) -> Self {
        Self { store: AtomicPtr::new(std::ptr::from_mut(store).cast()), pause: pause::<T> }
    }

    /// Gives up the thread until the call is polled again. It fails if the call is dropped instead.
    ///
    /// # Safety
    ///
    /// It must be called on the fiber, by host code that wasmtime is waiting for, and the store
    /// must not have moved.
    pub unsafe fn pause(&self) -> Result<()> {
        // SAFETY: `of` paired the function with a store of its type. The caller promises the rest.
        unsafe { (self.pause)(self.store.load(Ordering::Relaxed)) }
    }
}

/// `store` must be a `Store<T>`, and all must hold that [`Fiber::pause`] asks.
unsafe fn pause<T: Handles>(store: *mut ()) -> Result<()> {
    // SAFETY: all that borrows the store is further up this stack, and waits for the caller. The
    // hook for results is handed only parts of the store, hence the pointer. What follows runs
    // no guest code, and so touches none of those parts: memory, handles and the instance.
    let store = unsafe { &mut *store.cast::<Store<T>>() };
    let pause = store.data_mut().state().pause;
    let pause =
        pause.unwrap_or_else(|| Func::wrap_async(&mut *store, |_, ()| Box::new(yield_once())));
    store.data_mut().state().pause = Some(pause);
    // SAFETY: the function takes and gives nothing. The checked `call` refuses an async store.
    unsafe { pause.call_unchecked(store, &mut []) }
}
