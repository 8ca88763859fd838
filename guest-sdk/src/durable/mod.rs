//! What the code of a durable worker can use: its key, its alarm, and the migration of its state.
//!
//! [`export!`](crate::export) makes a type durable, and [`Guest::durable`](crate::Guest::durable)
//! gives a handle to one of its workers.
//!
//! ```
//! use std::sync::Mutex;
//! use std::time::{Duration, SystemTime};
//!
//! use isolatch_guest::{Result, durable, export, interface};
//! use serde::{Deserialize, Serialize};
//!
//! #[interface]
//! trait Cart {
//!     async fn add(&self, item: String) -> Result<()>;
//! }
//!
//! #[derive(Default, Serialize, Deserialize)]
//! struct Basket(Mutex<Vec<String>>);
//!
//! impl Cart for Basket {
//!     async fn add(&self, item: String) -> Result<()> {
//!         self.0.lock().unwrap().push(item);
//!         durable::set_alarm(SystemTime::now() + Duration::from_hours(24))
//!     }
//! }
//!
//! impl durable::Alarm for Basket {
//!     async fn alarm(&self) -> Result<()> {
//!         self.0.lock().unwrap().clear();
//!         Ok(())
//!     }
//! }
//!
//! export!(durable = [Basket as dyn Cart]);
//! # fn main() {}
//! ```

pub(crate) mod class;
pub(crate) mod hooks;

use std::cell::RefCell;
use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use isolatch_core::unstable::durable::Saved;
use isolatch_core::unstable::{bail, err};
use isolatch_core::{MaybeSend, Result};
use serde::de::DeserializeOwned;

thread_local! {
    /// The durable worker that this instance is.
    static WORKER: RefCell<Option<Worker>> = const { RefCell::new(None) };
}

struct Worker {
    key: String,
    /// In milliseconds since 1970.
    alarm: Option<u64>,
    can_take_alarm: bool,
}

/// Implemented by a durable type that sets alarms.
pub trait Alarm {
    /// Runs at least once, at or after the time that was [set](set_alarm), like any other call. The
    /// alarm is cleared first. If it fails, it runs again later.
    fn alarm(&self) -> impl Future<Output = Result<()>> + MaybeSend;
}

/// Implemented by a durable type whose saved form has changed.
pub trait Migrate: Sized {
    /// The version of the present form. That of a type without this trait is 1.
    const VERSION: u32;

    /// Reads a state of an earlier version. The result is saved once a call changes it.
    ///
    /// # Errors
    ///
    /// An error fails the call, and leaves the saved state as it was.
    fn migrate(old: OldState) -> Result<Self>;
}

/// A state that earlier code has saved.
pub struct OldState(Saved);

impl OldState {
    /// That code's [`Migrate::VERSION`].
    pub fn version(&self) -> u32 {
        self.0.version
    }

    /// Reads it as the type that it had then.
    ///
    /// # Errors
    ///
    /// [`Mismatch`](crate::ErrorKind::Mismatch) if it is not a `T`.
    pub fn decode<T: DeserializeOwned>(self) -> Result<T> {
        self.0.decode()
    }
}

impl fmt::Debug for OldState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OldState").field("version", &self.version()).finish_non_exhaustive()
    }
}

/// The key of this durable worker, or `None` if the code does not run in one.
pub fn key() -> Option<String> {
    WORKER.with_borrow(|worker| Some(worker.as_ref()?.key.clone()))
}

/// The time that this worker's alarm is set for.
pub fn alarm() -> Option<SystemTime> {
    alarm_in_milliseconds().map(|alarm| UNIX_EPOCH + Duration::from_millis(alarm))
}

/// Sets this worker's one alarm, which is saved with the call's other changes.
///
/// # Errors
///
/// [`Invalid`](crate::ErrorKind::Invalid) outside a durable worker whose type implements [`Alarm`].
pub fn set_alarm(time: SystemTime) -> Result<()> {
    let nanoseconds = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
    WORKER.with_borrow_mut(|worker| {
        let worker =
            worker.as_mut().ok_or_else(|| err!(Invalid, "only a durable worker has an alarm"))?;
        if !worker.can_take_alarm {
            bail!(Invalid, "a type that sets an alarm must implement `durable::Alarm`");
        }
        worker.alarm = Some(nanoseconds.div_ceil(1_000_000).try_into().unwrap_or(u64::MAX));
        Ok(())
    })
}

/// Clears this worker's alarm, if it has one.
pub fn clear_alarm() {
    WORKER.with_borrow_mut(|worker| worker.iter_mut().for_each(|worker| worker.alarm = None));
}

fn alarm_in_milliseconds() -> Option<u64> {
    WORKER.with_borrow(|worker| worker.as_ref()?.alarm)
}
