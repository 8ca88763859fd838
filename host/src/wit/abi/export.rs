//! Calls a function that a guest exports.

use std::mem::MaybeUninit;

use isolatch_core::unstable::{Attachment, Payload};
use wasmtime::component::__internal::{
    CanonicalAbiInfo, InstanceType, InterfaceType, LiftContext, LowerContext,
};
use wasmtime::component::{ComponentExportIndex, Instance, Lift, Lower};
use wasmtime::{Func, Result, Store, ValRaw, bail};

use super::memory::GuestMemory;
use super::{CONVERTER, Converter, on_fiber};
use crate::wit::arguments::Arguments;
use crate::wit::flat::{EMPTY_LAYOUT, flatten};
use crate::wit::hooks::stands_for_any;
use crate::wit::lift::{Lifted, Lifting};
use crate::wit::lower::Place;
use crate::wit::pace::{Pace, Stop};
use crate::wit::resources::{Handles, Object, Taken};
use crate::wit::shape::MAX_FLAT;

/// `memory` is the call's own `limits.memory`. The outer error is a trap.
///
/// It must be awaited [during](super::Converter::during) the store's converter.
pub async fn call<T: Handles>(
    store: &mut Store<T>,
    (instance, export): (Instance, ComponentExportIndex),
    mut arguments: Box<Arguments>,
    memory: u64,
) -> Result<isolatch_core::Result<Payload>> {
    if arguments.prepare(store.data_mut(), memory) {
        arguments = match check(store, arguments).await? {
            Ok(checked) => checked,
            Err(refusal) => return Ok(Err(refusal)),
        };
    }
    let function = instance.get_typed_func::<Arriving<'_>, Returned>(&mut *store, export)?;
    let Returned(lifted) = function.call_async(&mut *store, Arriving(&arguments)).await?;
    for key in std::mem::take(&mut store.data_mut().state().lent) {
        store.data().take(key)?;
    }
    if lifted.resources.is_empty() {
        return Ok(lifted.outcome);
    }
    Box::pin(hand_out(store, lifted)).await
}

/// Checks arguments in a host function, so as to be on the fiber. To refuse them while they are
/// lowered would poison the store.
async fn check<T: Handles>(
    store: &mut Store<T>,
    arguments: Box<Arguments>,
) -> Result<isolatch_core::Result<Box<Arguments>>> {
    let check = store.data_mut().state().check.unwrap_or_else(|| {
        Func::wrap(&mut *store, || {
            on_fiber(|Converter { checked, policy, .. }, pause| {
                let Some(Ok(arguments)) = checked.lock().take() else { return Ok(()) };
                let found = arguments.check(&policy.limits, Pace::new(pause))?;
                *checked.lock() = Some(found.map(|_| arguments));
                Ok(())
            })
        })
    });
    store.data_mut().state().check = Some(check);
    CONVERTER.with(|converter| *converter.checked.lock() = Some(Ok(arguments)));
    check.call_async(store, &[], &mut []).await?;
    Ok(CONVERTER.with(|it| it.checked.lock().take()).expect("the check leaves its outcome"))
}

/// Makes handles of a result's resources. Those of a call that has failed are dropped.
async fn hand_out<T: Handles>(
    store: &mut Store<T>,
    Lifted { mut outcome, resources }: Lifted,
) -> Result<isolatch_core::Result<Payload>> {
    for (attachment, resource) in resources {
        let handle = match resource {
            Taken::Imported { key, .. } => Ok(store.data().take(key)?),
            Taken::Exported(resource, _) if outcome.is_err() => {
                resource.resource_drop_async(&mut *store).await?;
                continue;
            }
            Taken::Exported(resource, kind) => {
                let object = store.data_mut().state().add(Object::Resource(resource, kind));
                store.data().offer(object)?
            }
        };
        outcome = outcome.and_then(|mut result| {
            result.attachments[attachment] = Attachment::Handle(handle?);
            Ok(result)
        });
    }
    Ok(outcome)
}

struct Arriving<'a>(&'a Arguments);

struct Returned(Lifted);

stands_for_any!([] Arriving<'_> as [ValRaw; MAX_FLAT], |_, _| Ok(()));
stands_for_any!([] Returned as ValRaw, |_, _| Ok(()));

// SAFETY: it initialises the whole of `flat`.
unsafe impl Lower for Arriving<'_> {
    fn linear_lower_to_flat<T>(
        &self,
        cx: &mut LowerContext<'_, T>,
        ty: InterfaceType,
        flat: &mut MaybeUninit<Self::Lower>,
    ) -> Result<()> {
        let (Self(arguments), flat) = (self, flat.write([ValRaw::u64(0); MAX_FLAT]));
        on_fiber(|converter, pause| {
            // In a composed component, only the type that is given here has the right tables.
            let own = arguments.signature.takes_resources().then(|| converter.shapes.of(ty));
            let parameters = own.as_ref().unwrap_or(&arguments.signature.parameters);
            let (passed, downcast) = (&arguments.passed, converter.downcast);
            let memory = GuestMemory { cx, passed, downcast };
            let mut layout = EMPTY_LAYOUT;
            let lowered = arguments.lower(parameters, memory, &mut layout, Pace::new(pause));
            match lowered.map(Ok).or_else(Stop::into_outcome)?? {
                Place::Memory(address) => flat[0] = ValRaw::u32(address.try_into()?),
                Place::Flat(_) => flatten(parameters, &layout, flat),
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

// SAFETY: it reads one `ValRaw`, which lowering initialised even if the function gives no result.
unsafe impl Lift for Returned {
    fn linear_lift_from_flat(
        cx: &mut LiftContext<'_>,
        ty: InterfaceType,
        core: &ValRaw,
    ) -> Result<Self> {
        on_fiber(|converter, pause| {
            let lifting =
                Lifting::new(cx, "the result", &converter.policy.limits, Pace::new(pause));
            let results = converter.shapes.of_tuple(ty);
            lifting.result(results.only_field().map(|it| &**it), core.get_u64()).map(Self)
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
