//! Types as the hooks of wasmtime's derive macros know them. Its public API hides those, but shows
//! them to a Rust type that is checked against a function.

#![expect(unsafe_code, reason = "wasmtime's conversion traits are unsafe to implement")]

use std::fmt;
use std::mem::MaybeUninit;

use wasmtime::component::__internal::{
    CanonicalAbiInfo, InstanceType, InterfaceType, LiftContext, LowerContext,
};
use wasmtime::component::types::ComponentFunc;
use wasmtime::component::{Lift, Lower};
use wasmtime::{Result, ValRaw};

/// Makes a type stand for the parameters or the results of a function. `$lower` has their core values.
macro_rules! stands_for_any {
    ([$($generics:tt)*] $ty:ty as $lower:ty, $typecheck:expr) => {
        // SAFETY: `Lower` is made of `ValRaw`s, and fits the functions that the type is used for. The
        // conversions follow the shape of the very function that is called, so they hand the guest
        // only numbers, and read its memory only through checked slices.
        unsafe impl<$($generics)*> wasmtime::component::ComponentType for $ty {
            type Lower = $lower;

            const ABI: CanonicalAbiInfo = CanonicalAbiInfo::ZERO;

            fn typecheck(ty: &InterfaceType, types: &InstanceType<'_>) -> Result<()> {
                $typecheck(ty, types)
            }
        }

        // SAFETY: as above.
        unsafe impl<$($generics)*> wasmtime::component::ComponentNamedList for $ty {}
    };
}

pub(super) use stands_for_any;

/// The tuple of its parameters, and that of its results.
pub fn types_of(
    function: &ComponentFunc,
    types: &InstanceType<'_>,
) -> (InterfaceType, InterfaceType) {
    let found = |check: Result<()>| {
        check.err().and_then(|why| why.downcast::<Found>().ok()).expect("the check shows it").0
    };
    (
        found(function.typecheck::<Probe<true>, Probe<false>>(types)),
        found(function.typecheck::<Probe<false>, Probe<true>>(types)),
    )
}

/// It is only ever checked, and never converted. One that `SHOWS` fails the check, with the type.
struct Probe<const SHOWS: bool>;

#[derive(Debug)]
struct Found(InterfaceType);

impl fmt::Display for Found {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.0)
    }
}

impl std::error::Error for Found {}

stands_for_any!([const SHOWS: bool] Probe<SHOWS> as ValRaw, |ty: &InterfaceType, _| {
    if SHOWS { Err(Found(*ty).into()) } else { Ok(()) }
});

// SAFETY: it writes nothing, and never succeeds.
unsafe impl<const SHOWS: bool> Lower for Probe<SHOWS> {
    fn linear_lower_to_flat<T>(
        &self,
        _: &mut LowerContext<'_, T>,
        ty: InterfaceType,
        _: &mut MaybeUninit<ValRaw>,
    ) -> Result<()> {
        Err(Found(ty).into())
    }

    fn linear_lower_to_memory<T>(
        &self,
        _: &mut LowerContext<'_, T>,
        ty: InterfaceType,
        _: usize,
    ) -> Result<()> {
        Err(Found(ty).into())
    }
}

// SAFETY: it reads nothing.
unsafe impl<const SHOWS: bool> Lift for Probe<SHOWS> {
    fn linear_lift_from_flat(
        _: &mut LiftContext<'_>,
        ty: InterfaceType,
        _: &ValRaw,
    ) -> Result<Self> {
        Err(Found(ty).into())
    }

    fn linear_lift_from_memory(
        _: &mut LiftContext<'_>,
        ty: InterfaceType,
        _: &[u8],
    ) -> Result<Self> {
        Err(Found(ty).into())
    }
}
