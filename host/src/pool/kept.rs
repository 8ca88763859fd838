//! An instance that stays with one durable worker from call to call.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use parking_lot::Mutex;

use super::Version;
use crate::instance::Isolate;

/// Holds an instance between calls. Dropping it gives that back to the pool, rewound.
pub struct KeptInstance {
    pub version: Arc<Version>,
    /// `None` before the first call, during each, and after one that did not end cleanly.
    pub(super) isolate: Mutex<Option<Box<Isolate>>>,
}

impl KeptInstance {
    pub fn new(version: Arc<Version>) -> Arc<Self> {
        Arc::new(Self { version, isolate: Mutex::default() })
    }

    pub(super) fn take(&self) -> Option<Box<Isolate>> {
        self.isolate.lock().take()
    }

    /// What counts against its `limits.memory`, or `None` if the next call takes a fresh instance.
    pub fn memory(&self) -> Option<u64> {
        self.isolate.lock().as_ref().map(|it| it.shared().memory.load(Ordering::Relaxed))
    }
}

impl Drop for KeptInstance {
    fn drop(&mut self) {
        let Version { code, idle, pool, .. } = &*self.version;
        if let Some(mut isolate) = self.isolate.get_mut().take().filter(|_| code.rewinds()) {
            let (now, _runtime) = (Instant::now(), pool.0.runtime.enter());
            // If that fails, the instance is only dropped.
            let _ = isolate.rewind(now).and_then(|()| idle.put_rewound(isolate, now));
        }
    }
}
