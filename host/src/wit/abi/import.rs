//! Serves a function that a guest imports.

use std::mem::MaybeUninit;
use std::sync::Arc;

use isolatch_core::unstable::{Attachment, Payload, Reply};
use wasmtime::component::__internal::{
    CanonicalAbiInfo, InstanceType, InterfaceType, LiftContext, LowerContext,
};
use wasmtime::component::{Lift, LinkerInstance, Lower};
use wasmtime::{Result, ValRaw, bail, ensure};

use super::memory::GuestMemory;
use super::on_fiber;
use crate::wit::Signature;
use crate::wit::answer::Answer;
use crate::wit::flat::{EMPTY_LAYOUT, flatten, unflatten};
use crate::wit::hooks::stands_for_any;
use crate::wit::lift::{Lifted, Lifting};
use crate::wit::lower::Place;
use crate::wit::pace::Pace;
use crate::wit::resources::{Handles, Taken};
use crate::wit::shape::MAX_FLAT;

/// Begins a call for an import, from its arguments.
type Serve<T> = Box<dyn Fn(&mut T, Payload) -> Reply + Send + Sync>;

/// Defines an import. The guest may call it only [during](super::Converter::during) its converter.
pub fn define<T: Handles>(
    linker: &mut LinkerInstance<'_, T>,
    import: &Arc<Signature>,
    serve: Serve<T>,
) -> Result<()> {
    // Wasmtime hands a hook as many core values as its type asks for, and panics if there are fewer.
    macro_rules! by_core_values {
        ($($count:literal)*) => {
            match (import.parameters.flat, import.result.as_ref().map(|result| result.flat)) {
                $(($count, Some(1)) => define_as::<T, $count, 1>,
                  ($count, _) => define_as::<T, $count, 0>,)*
                (_, Some(1)) => define_as::<T, 0, 1>,
                _ => define_as::<T, 0, 0>,
            }
        };
    }
    by_core_values!(1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16)(linker, import.clone(), serve)
}

fn define_as<T: Handles, const PARAMETERS: usize, const RESULTS: usize>(
    linker: &mut LinkerInstance<'_, T>,
    import: Arc<Signature>,
    serve: Serve<T>,
) -> Result<()> {
    let name = import.function.clone();
    linker.func_wrap_async(&name, move |mut store, Leaving::<PARAMETERS>(arguments)| {
        let data = store.data_mut();
        let (reply, import) =
            (with_handles(arguments, data).map(|it| serve(data, it)), import.clone());
        Box::new(async move {
            let outcome = match reply? {
                Reply::Ready(outcome) => outcome,
                Reply::Later(outcome) => outcome.await,
            };
            Ok(Answered::<RESULTS>(Answer::new(import, outcome, store.data_mut())?))
        })
    })
}

/// Puts in the handles that an import's resources stand for.
#[inline(always)]
fn with_handles(Lifted { outcome, resources }: Lifted, data: &impl Handles) -> Result<Payload> {
    let mut arguments = outcome?;
    for (attachment, resource) in resources {
        arguments.attachments[attachment] = Attachment::Handle(match resource {
            Taken::Imported { key, is_owned: true } => data.take(key)?,
            Taken::Imported { key, is_owned: false } => data.held(key)?,
            Taken::Exported(..) => bail!("an import cannot take a resource that its guest exports"),
        });
    }
    Ok(arguments)
}

/// The arguments of an import that takes `N` core values, or with 0 takes none or an address.
struct Leaving<const N: usize>(Lifted);

/// The result of one that gives `N` core values.
struct Answered<const N: usize>(Answer);

fn takes<const N: usize, const MOST: usize>(
    ty: &InterfaceType,
    types: &InstanceType<'_>,
) -> Result<()> {
    let count = types.types.canonical_abi(ty).flat_count(MOST).unwrap_or(0);
    ensure!(count == N, "it is imported twice, with different types");
    Ok(())
}

stands_for_any!([const N: usize] Leaving<N> as [ValRaw; N], takes::<N, MAX_FLAT>);
stands_for_any!([const N: usize] Answered<N> as [ValRaw; N], takes::<N, 1>);

// SAFETY: it reads only the core values that the function has.
unsafe impl<const N: usize> Lift for Leaving<N> {
    fn linear_lift_from_flat(
        cx: &mut LiftContext<'_>,
        ty: InterfaceType,
        flat: &[ValRaw; N],
    ) -> Result<Self> {
        lift(cx, ty, Arguments::Flat(flat)).map(Self)
    }

    fn linear_lift_from_memory(
        cx: &mut LiftContext<'_>,
        ty: InterfaceType,
        start: &[u8],
    ) -> Result<Self> {
        // The slice is as long as this type's `ABI` says, which is empty.
        let address = start.as_ptr().addr() - cx.memory().as_ptr().addr();
        lift(cx, ty, Arguments::Memory(address)).map(Self)
    }
}

/// Where an import's arguments are.
enum Arguments<'a> {
    Flat(&'a [ValRaw]),
    /// At an address that wasmtime has checked.
    Memory(usize),
}

#[inline(always)]
fn lift(cx: &mut LiftContext<'_>, ty: InterfaceType, from: Arguments<'_>) -> Result<Lifted> {
    on_fiber(|converter, pause| {
        let (parameters, mut layout) = (converter.shapes.of_tuple(ty), EMPTY_LAYOUT);
        let bytes = match from {
            Arguments::Flat(flat) => {
                unflatten(&parameters, flat, &mut layout)?;
                &layout
            }
            Arguments::Memory(address) => &cx.memory()[address..],
        };
        let (what, limits) = ("the arguments of an import", &converter.policy.limits);
        Lifting::new(cx, what, limits, Pace::new(pause)).arguments(&parameters, bytes)
    })
}

// SAFETY: it initialises the whole of `flat`.
unsafe impl<const N: usize> Lower for Answered<N> {
    fn linear_lower_to_flat<T>(
        &self,
        cx: &mut LowerContext<'_, T>,
        ty: InterfaceType,
        flat: &mut MaybeUninit<[ValRaw; N]>,
    ) -> Result<()> {
        lower(&self.0, cx, ty, Place::Flat(0), flat.write([ValRaw::u64(0); N]))
    }

    fn linear_lower_to_memory<T>(
        &self,
        cx: &mut LowerContext<'_, T>,
        ty: InterfaceType,
        address: usize,
    ) -> Result<()> {
        lower(&self.0, cx, ty, Place::Memory(address), &mut [])
    }
}

#[inline(always)]
fn lower<T>(
    answer: &Answer,
    cx: &mut LowerContext<'_, T>,
    ty: InterfaceType,
    at: Place,
    flat: &mut [ValRaw],
) -> Result<()> {
    on_fiber(|converter, pause| {
        let (results, mut layout) = (converter.shapes.of_tuple(ty), EMPTY_LAYOUT);
        let Some(shape) = results.only_field() else { return Ok(()) };
        let memory = GuestMemory { cx, passed: &answer.passed, downcast: converter.downcast };
        answer.lower(shape, at, memory, &mut layout, &converter.policy.limits, pause)?;
        if !flat.is_empty() {
            flatten(shape, &layout, flat);
        }
        Ok(())
    })
}
