//! Finds which of [`Alarm`] and [`Migrate`] a type implements.
//!
//! Method resolution prefers an implementation for `Probe<T>` to one for `&Probe<T>`, and so picks the
//! first wherever its bounds hold.

#![expect(missing_docs, reason = "the module's comment covers them all")]

use std::marker::PhantomData;
use std::sync::Arc;

use isolatch_core::unstable::BoxFuture;
use isolatch_core::{MaybeSend, MaybeSync, Result};

use super::{Alarm, Migrate, OldState};

#[doc(hidden)]
#[macro_export]
macro_rules! durable_hooks {
    ($state:ty) => {{
        #[allow(unused_imports)]
        use $crate::__private::{HasAlarm as _, HasMigration as _, Lacks as _};
        let probe = &$crate::__private::Probe::<$state>(::core::marker::PhantomData);
        $crate::__private::Hooks { alarm: probe.alarm(), migration: probe.migration() }
    }};
}

type AlarmHook<T> = Option<fn(Arc<T>) -> BoxFuture<Result<()>>>;
type Migration<T> = Option<(u32, fn(OldState) -> Result<T>)>;

pub struct Hooks<T> {
    pub alarm: AlarmHook<T>,
    pub migration: Migration<T>,
}

pub struct Probe<T>(pub PhantomData<T>);

pub trait HasAlarm<T> {
    fn alarm(&self) -> AlarmHook<T>;
}

impl<T: Alarm + MaybeSend + MaybeSync + 'static> HasAlarm<T> for Probe<T> {
    fn alarm(&self) -> AlarmHook<T> {
        Some(|state| Box::pin(async move { T::alarm(&state).await }))
    }
}

pub trait HasMigration<T> {
    fn migration(&self) -> Migration<T>;
}

impl<T: Migrate> HasMigration<T> for Probe<T> {
    fn migration(&self) -> Migration<T> {
        Some((T::VERSION, T::migrate))
    }
}

pub trait Lacks<T> {
    fn alarm(&self) -> AlarmHook<T> {
        None
    }

    fn migration(&self) -> Migration<T> {
        None
    }
}

impl<T> Lacks<T> for &Probe<T> {}
