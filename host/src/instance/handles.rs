//! The handles that an isolate holds, and those to the objects that it offers.
//!
//! A `wasmtime::Error` here is a trap.

use std::sync::Arc;

use isolatch_core::unstable::RawHandle;
use isolatch_core::{Error, Handle, Result, err};
use wasmtime::component::ResourceTableError;

use super::IsolateState;

impl IsolateState {
    /// Gives the guest a reference of its own, so that the collector can tell whose each is.
    pub(super) fn hold(&self, handle: &Handle) -> wasmtime::Result<u32> {
        let handle = handle.fork();
        let mut held = self.handles.lock();
        if held.len() >= self.limits().handles {
            return Err(ResourceTableError::Full.into());
        }
        self.meters.handles.increment(1);
        Ok(held.insert(handle) as u32)
    }

    pub(super) fn held(&self, key: u32) -> wasmtime::Result<Handle> {
        let handle = self.handles.lock().get(key as usize).cloned();
        Ok(handle.ok_or(ResourceTableError::NotPresent)?)
    }

    pub(super) fn take(&self, key: u32) -> wasmtime::Result<Handle> {
        let handle = self.handles.lock().try_remove(key as usize);
        self.meters.handles.decrement(u8::from(handle.is_some()));
        Ok(handle.ok_or(ResourceTableError::NotPresent)?)
    }

    /// A handle to an object that the guest sends out. If there can be none, the object is released.
    pub(super) fn offer(self: &Arc<Self>, object: u64) -> wasmtime::Result<Result<Handle>> {
        let (limit, (objects, unread_releases)) =
            (self.limits().handles, self.mailbox.offer(object));
        let Some(environment) = self.environment.clone().filter(|_| unread_releases <= 2 * limit)
        else {
            return Err(ResourceTableError::Full.into());
        };
        let handle = if objects > limit {
            Err(self.too_many("offer more objects"))
        } else {
            environment.handle_to(self, object)
        };
        Ok(handle.inspect_err(|_| self.mailbox.release(object)))
    }

    pub(super) fn too_many(&self, what: &str) -> Error {
        let limit = self.limits().handles;
        err!(Limit, "the guest cannot {what} than `limits.handles` of {limit}")
    }
}
