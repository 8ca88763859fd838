//! All of a guest's durable workers of one class.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::handle::durable::{self, DELETE, KEYS, MANAGE, STATE};
use crate::handle::{Payload, Reader, call};
use crate::{Call, Handle};

/// A guest's durable workers of one class, which is the name of an interface or of a script's class.
///
/// A guest can list, read and delete only its own, unless it has `grants.manage`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DurableClass {
    pub(crate) guest: Handle,
    pub(crate) class: String,
}

impl DurableClass {
    /// An untyped handle to the worker of this key.
    pub fn worker(&self, key: &str) -> Handle {
        durable::handle(&self.guest, &self.class, key)
    }

    /// A page of the keys that have a saved state and start with `prefix`, in the order of their bytes.
    ///
    /// It has up to `limit` of those that come `after` a key, such as the last of the page before.
    ///
    /// # Errors
    ///
    /// [`Limit`](crate::ErrorKind::Limit) for a `limit` above 10,000.
    pub fn keys(&self, prefix: &str, after: Option<&str>, limit: usize) -> Call<Vec<String>> {
        self.manager(prefix).call(KEYS, (after, limit))
    }

    /// The state that is saved under a key. No code of the guest's runs, so it is not migrated.
    pub fn state<T: DeserializeOwned>(&self, key: &str) -> Call<Option<T>> {
        call(&self.manager(key), STATE, Ok(Payload::default()), |payload| {
            let mut reader = Reader::new(payload);
            reader.result::<bool>()?.then(|| reader.result()).transpose()
        })
    }

    /// Deletes a key's state, alarm and idempotency keys, and gives whether it had any. The key's
    /// next call starts a new worker.
    pub fn delete(&self, key: &str) -> Call<bool> {
        self.manager(key).call(DELETE, ())
    }

    fn manager(&self, key: &str) -> Handle {
        durable::through(&self.guest, MANAGE, &self.class, key)
    }
}
