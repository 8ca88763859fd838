//! Calls an export whose type is known only at run time, through wasmtime's typed interface.
//!
//! The two types here claim to match any function, and behave as the one that is being called. They
//! use the hooks that wasmtime's own derive macros expand to, which are not stable across its major
//! versions.

#![expect(unsafe_code, reason = "wasmtime's conversion traits are unsafe to implement")]

use std::mem::MaybeUninit;
use std::sync::{Arc, OnceLock};

use isolatch_core::Error;
use isolatch_core::unstable::Payload;
use wasmtime::component::__internal::{
    CanonicalAbiInfo, InstanceType, InterfaceType, LiftContext, LowerContext,
};
use wasmtime::component::{
    ComponentExportIndex, ComponentNamedList, ComponentType, Instance, Lift, Lower,
};
use wasmtime::{Func, Result, Store, ValRaw, bail};

use super::arguments::{Arguments, Lowered};
use super::fiber::{Fiber, HostFuncs};
use super::lift::Lifting;
use super::lower::Memory;
use super::pace::{Pace, Stop};
use super::shape::{Kind, MAX_FLAT, Shape, number, signed_number};
use super::text::StringEncoding;
use crate::config::Policy;

/// What the conversions need to know of a call.
struct Call {
    arguments: Arguments,
    policy: Arc<Policy>,
    /// Its own `limits.memory`.
    memory: u64,
    fiber: Fiber,
    /// What [`check`] found wrong.
    refusal: OnceLock<Error>,
}

tokio::task_local! {
    /// Wasmtime lifts a result through a function that has no `self` to carry this.
    static CALL: Arc<Call>;
}

/// `memory` is the call's own `limits.memory`. The outer error is a trap.
pub async fn call(
    store: &mut Store<impl AsMut<HostFuncs> + Send>,
    (instance, export): (Instance, ComponentExportIndex),
    arguments: Arguments,
    policy: Arc<Policy>,
    memory: u64,
) -> Result<isolatch_core::Result<Payload>> {
    let function = instance.get_typed_func::<Given, Returned>(&mut *store, export)?;
    let (fiber, refusal) = (Fiber::of(store), OnceLock::new());
    let call = Arc::new(Call { arguments, policy, memory, fiber, refusal });
    let work = async {
        if !call.arguments.are_checked_for(memory) {
            check(store).await?;
        }
        match call.refusal.get() {
            Some(refusal) => Ok(Err(refusal.clone())),
            None => Ok(function.call_async(store, Given).await?.0),
        }
    };
    CALL.scope(call.clone(), work).await
}

/// Checks long arguments, in a host function so as to be on the fiber. To refuse them while they are
/// lowered would poison the store.
async fn check(store: &mut Store<impl AsMut<HostFuncs> + Send>) -> Result<()> {
    let check = store.data_mut().as_mut().check.unwrap_or_else(|| {
        Func::wrap(&mut *store, || {
            on_fiber(|Call { arguments, policy, memory, refusal, .. }, pace| {
                if let Err(error) = arguments.check(&policy.limits, *memory, pace)? {
                    refusal.get_or_init(|| error);
                }
                Ok(())
            })
        })
    });
    store.data_mut().as_mut().check = Some(check);
    check.call_async(store, &[], &mut []).await
}

/// Runs a conversion for which wasmtime has called back.
// A fiber can change threads, so the address of the task-local must be found afresh.
#[inline(never)]
fn on_fiber<T>(convert: impl FnOnce(&Call, Pace<'_>) -> Result<T>) -> Result<T> {
    let call = CALL.get();
    // SAFETY: wasmtime calls back only on the fiber, and `call` borrows the store until that ends.
    convert(&call, Pace::new(&|| unsafe { call.fiber.pause() }))
}

/// Stands for the arguments of the current call.
struct Given;

struct Returned(isolatch_core::Result<Payload>);

macro_rules! matches_any_type {
    ($($ty:ty as $lower:ty),*) => {$(
        // SAFETY: `Lower` is made of `ValRaw`s, and is at least as long as any function's parameters
        // or results. The conversions follow the shape of the very function that is called, so they
        // hand the guest only numbers, and read its memory only through checked slices.
        unsafe impl ComponentType for $ty {
            type Lower = $lower;

            const ABI: CanonicalAbiInfo = CanonicalAbiInfo::SCALAR4;

            fn typecheck(_: &InterfaceType, _: &InstanceType<'_>) -> Result<()> {
                Ok(())
            }
        }

        // SAFETY: as above.
        unsafe impl ComponentNamedList for $ty {}
    )*};
}

matches_any_type!(Given as [ValRaw; MAX_FLAT], Returned as ValRaw);

// SAFETY: it initialises the whole of `flat`.
unsafe impl Lower for Given {
    fn linear_lower_to_flat<T>(
        &self,
        cx: &mut LowerContext<'_, T>,
        _: InterfaceType,
        flat: &mut MaybeUninit<Self::Lower>,
    ) -> Result<()> {
        let flat = flat.write([ValRaw::u64(0); MAX_FLAT]);
        on_fiber(|Call { arguments, .. }, pace| {
            match arguments.lower(cx, pace).map(Ok).or_else(Stop::into_outcome)?? {
                Lowered::Memory(address) => flat[0] = ValRaw::u32(address.try_into()?),
                Lowered::Flat(bytes) => flatten(&arguments.signature.parameters, &bytes, flat),
            }
            Ok(())
        })
    }

    fn linear_lower_to_memory<T>(
        &self,
        _: &mut LowerContext<'_, T>,
        _: InterfaceType,
        _: usize,
    ) -> Result<()> {
        bail!("arguments are always lowered flat")
    }
}

impl<T> Memory for &mut LowerContext<'_, T> {
    const IS_REAL: bool = true;

    fn encoding(&self) -> StringEncoding {
        self.options().string_encoding
    }

    fn allocate(&mut self, size: usize, align: usize) -> Result<usize, Stop> {
        Ok(self.realloc(0, 0, align as u32, size)?)
    }

    fn write(&mut self, address: usize, bytes: &[u8]) {
        // `realloc` checks the bounds, and a memory never shrinks.
        self.as_slice_mut()[address..][..bytes.len()].copy_from_slice(bytes);
    }
}

/// Turns a value's layout in memory into core values. Each is widened with zeros, which is how the
/// ABI lets the cases of a variant share them.
fn flatten(shape: &Shape, bytes: &[u8], flat: &mut [ValRaw]) {
    let widened = |at, size| ValRaw::u64(number(&bytes[at..], size));
    match &shape.kind {
        Kind::Integer { signed: true } if shape.size < 4 => {
            flat[0] = ValRaw::u64((signed_number(bytes, shape.size) as u32).into());
        }
        Kind::String | Kind::Bytes | Kind::List(_) => {
            flat[..2].copy_from_slice(&[widened(0, 4), widened(4, 4)])
        }
        Kind::Record(fields) | Kind::Tuple(fields) => {
            let mut used = 0;
            for field in fields {
                flatten(&field.shape, &bytes[field.offset..], &mut flat[used..]);
                used += field.shape.flat;
            }
        }
        Kind::Choice(choice) => {
            flat[0] = widened(0, choice.tag);
            if let (_, Some(shape)) = &choice.cases[number(bytes, choice.tag) as usize] {
                flatten(shape, &bytes[choice.offset..], &mut flat[1..]);
            }
        }
        _ => flat[0] = widened(0, shape.size),
    }
}

// SAFETY: it reads one `ValRaw`, which lowering initialised even if the function gives no result.
unsafe impl Lift for Returned {
    fn linear_lift_from_flat(
        cx: &mut LiftContext<'_>,
        _: InterfaceType,
        core: &ValRaw,
    ) -> Result<Self> {
        let (memory, encoding) = (cx.memory(), cx.options().string_encoding);
        on_fiber(|Call { arguments, policy, .. }, pace| {
            let Some(shape) = &arguments.signature.result else { return Ok(Self(Payload::of(()))) };
            let lifting = Lifting::new(memory, encoding, &policy.limits, pace);
            lifting.result(shape, core.get_u64()).map(Ok).or_else(Stop::into_outcome).map(Self)
        })
    }

    fn linear_lift_from_memory(
        _: &mut LiftContext<'_>,
        _: InterfaceType,
        _: &[u8],
    ) -> Result<Self> {
        bail!("a result is always lifted flat")
    }
}
