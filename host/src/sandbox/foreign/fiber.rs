//! Lets the host's own conversions yield, as a guest does.
//!
//! Wasmtime converts arguments and results inside plain functions, on the store's fiber. The only
//! public way to suspend that is to call an async host function, so a pause is a call to one.

#![expect(unsafe_code, reason = "wasmtime's conversion hooks are given no way to yield")]

use std::future::poll_fn;
use std::sync::atomic::{AtomicPtr, Ordering};
use std::task::Poll;

use wasmtime::{Func, Result, Store};

use crate::sandbox::state::State;

/// Each is made when it is first needed, and only once, since a store never frees one.
#[derive(Default)]
pub struct HostFuncs {
    pause: Option<Func>,
    pub(super) check: Option<Func>,
}

/// The fiber of a store that is in a call.
pub struct Fiber(AtomicPtr<Store<State>>);

impl Fiber {
    pub fn of(store: &mut Store<State>) -> Self {
        Self(AtomicPtr::new(store))
    }

    /// Gives up the thread until the call is polled again. It fails if the call is dropped instead.
    ///
    /// # Safety
    ///
    /// It must be called on the fiber, by host code that wasmtime is waiting for, and the store
    /// must not have moved.
    pub unsafe fn pause(&self) -> Result<()> {
        // SAFETY: all that borrows the store is further up this stack, and waits for the caller. The
        // hook for results is handed only parts of the store, hence the pointer. What follows runs
        // no guest code, and so touches none of those parts: memory, handles and the instance.
        let store = unsafe { &mut *self.0.load(Ordering::Relaxed) };
        let pause = store.data().foreign.pause;
        let pause =
            pause.unwrap_or_else(|| Func::wrap_async(&mut *store, |_, ()| Box::new(once())));
        store.data_mut().foreign.pause = Some(pause);
        // SAFETY: the function takes and gives nothing. The checked `call` refuses an async store.
        unsafe { pause.call_unchecked(store, &mut []) }
    }
}

/// Yields once.
fn once() -> impl Future<Output = ()> {
    let mut has_yielded = false;
    poll_fn(move |cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}
