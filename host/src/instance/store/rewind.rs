//! Rewinds an instance: the guest's state goes back to its image, and the host's side is made new.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use wasmtime::component;

use super::{Instance, new_data};
use crate::instance::code::Code;
use crate::instance::rewinding::{Rewinding, StartState};
use crate::rewind::{Parts, Rewinder};
use crate::stats::Discard;
use crate::wasi::{HasWasi, KeptResources, descriptors};

/// What an instance needs to be rewound.
pub(super) struct Rewindable {
    rewinder: Rewinder,
    /// What counts against `limits.memory` in a rewound instance.
    memory: u64,
}

impl Instance {
    pub(super) async fn instantiate_rewindable(
        &mut self,
        rewinding: &Rewinding,
    ) -> wasmtime::Result<component::Instance> {
        let host_uses = self.data().host_uses();
        let instance = rewinding.linked.pre.instantiate_async(&mut self.store).await?;
        let has_called_import = self.data().host_uses() > host_uses;
        self.start_from_image(instance, has_called_import, rewinding).map(|()| instance)
    }

    /// Gives an instance whose start functions have just run the state that all of its calls will find.
    fn start_from_image(
        &mut self,
        instance: component::Instance,
        has_called_import: bool,
        rewinding: &Rewinding,
    ) -> wasmtime::Result<()> {
        let parts = Parts::find(&mut self.store, instance, &rewinding.engine);
        let (parts, start) = match rewinding.start.get() {
            Some(Ok(start)) if rewinding.is_snapshot => (parts?, start),
            // This is the instance of which the snapshot will be taken. Each later one makes the same
            // changes to its tables as it starts, unless those depend on an import.
            _ if rewinding.is_snapshot && has_called_import => return Ok(()),
            _ if rewinding.is_snapshot => return parts?.forget_changes(&mut self.store),
            _ => match self.start_state(parts, has_called_import, rewinding) {
                Ok(found) => found,
                Err(reason) => {
                    self.rewindable = Err(reason);
                    return Ok(());
                }
            },
        };
        if let Some(memory) = parts.first_memory().filter(|_| !start.interrupt.is_empty()) {
            self.interrupt_through(memory, start.interrupt.clone());
        }
        let rewinder = parts.start_from(&mut self.store, start.image.clone())?;
        let data = self.data();
        if rewinding.is_snapshot {
            data.restore(&start.resources)?;
        }
        let memory = data.shared.memory.load(Ordering::Relaxed);
        self.rewindable = Ok(Box::new(Rewindable { rewinder, memory }));
        Ok(())
    }

    /// Start functions that use nothing outside their instance always leave the same state.
    fn start_state<'a>(
        &mut self,
        parts: wasmtime::Result<Parts>,
        has_called_import: bool,
        rewinding: &'a Rewinding,
    ) -> Result<(Parts, &'a StartState), Discard> {
        let guest = self.data().shared.policy.guest.clone();
        let parts = parts.map_err(|why| unsupported(&guest, &why))?;
        if self.data().limiter.refused {
            return Err(Discard::Start);
        }
        if has_called_import || parts.has_handles {
            return Err(Discard::Start).inspect_err(|&it| drop(rewinding.start.set(Err(it))));
        }
        if rewinding.start.get().is_none() {
            let start = self.take_state(&parts, KeptResources::default());
            drop(rewinding.start.set(Ok(start.map_err(|why| unsupported(&guest, &why))?)));
        }
        let start = rewinding.start.get().expect("it has been set");
        Ok((parts, start.as_ref().map_err(|&reason| reason)?))
    }

    fn take_state(
        &mut self,
        parts: &Parts,
        resources: KeptResources,
    ) -> wasmtime::Result<StartState> {
        let shares = self.data().wasi().shares().clone();
        let most = descriptors::take(&shares, self.footprint.memories as usize)?;
        let image = Arc::new(parts.take_image(&mut self.store)?);
        drop(most);
        let _descriptors = descriptors::take(&shares, image.files())?;
        Ok(StartState { image, resources, interrupt: Arc::default(), _descriptors })
    }

    /// Takes the state that the init function has left. An error says why that cannot be done.
    pub async fn into_snapshot(
        mut self: Box<Self>,
        rewinding: &Rewinding,
    ) -> Result<StartState, String> {
        let left_open = |what| format!("it leaves {what} open, which its instances cannot share");
        if !self.data().shared.handles.lock().is_empty() {
            return Err(left_open("a handle"));
        }
        let resources = self.data().wasi().kept_resources().await.map_err(left_open)?;
        let (instance, _) = self.started.expect("the init function has run");
        let parts = Parts::find(&mut self.store, instance, &rewinding.engine);
        let parts = parts.map_err(|why| format!("{why:#}"))?;
        parts.check(&mut self.store).map_err(|reason| match reason {
            Discard::Segment => "it drops a segment, and a snapshot has none",
            _ => "it changes a table or a global of references, and a snapshot has none",
        })?;
        self.take_state(&parts, resources).map_err(|why| format!("{why:#}"))
    }

    /// Whether the guest, which must have returned, has changed only what can be put back.
    #[inline]
    pub fn check_rewind(&mut self) -> Result<(), Discard> {
        let Self { store, rewindable, .. } = self;
        if store.data().host_uses() > 0 {
            store.data_mut().wasi().check_closed()?;
        }
        rewindable.as_ref().map_err(|&it| it)?.rewinder.check(store)
    }

    /// The guest must have returned. After an error, the instance must be dropped.
    pub fn rewind(&mut self, code: &Code, now: Instant) -> Result<(), Discard> {
        self.check_rewind()?;
        let Self { store, rewindable, reservation, .. } = self;
        let Rewindable { rewinder, memory } = &mut **rewindable.as_mut().map_err(|&mut it| it)?;
        let failed = |why| unsupported(&code.policy.guest, &why);
        rewinder.rewind(store).map_err(failed)?;

        let used = store.data_mut();
        used.limiter.start_at(*memory);
        // Without these, a guest can neither reach the host's side nor get a handle.
        let has_reached_out = used.host_uses() > 0
            || used.shared.handles.lock().capacity() > 0
            || code.footprint.resource_types > 0;
        if has_reached_out {
            let mut new = new_data(code, &reservation.linked, used.shared.environment.clone());
            new.wit = used.wit.renewed();
            new.limiter.start_at(*memory);
            new.shared.instantiated.get_or_init(|| now);
            *used = new;
            if let Some(start) = code.start_state().filter(|_| code.has_snapshot()) {
                used.restore(&start.resources).map_err(failed)?;
            }
        }
        // Its inner components can pass a snapshot's handles among themselves.
        if has_reached_out || rewinder.starts_with_handles() {
            rewinder.rewind_handles(store).map_err(failed)?;
        }
        Ok(())
    }

    /// A worker is never rewound, so it need keep no pages for that.
    pub(super) fn stop_rewinding_worker(&mut self) {
        if self.store.data().shared.is_worker()
            && let Ok(rewindable) = std::mem::replace(&mut self.rewindable, Err(Discard::Worker))
        {
            // If that fails, the pages only stay.
            let _ = rewindable.rewinder.finish(&mut self.store);
        }
    }

    /// The most bytes that it keeps from earlier calls, for later ones.
    pub fn kept_memory(&self) -> usize {
        self.rewindable.as_ref().map_or(0, |it| it.rewinder.kept())
    }

    /// Gives those back to the system. It must have just been rewound.
    pub fn release_memory(&mut self) -> Result<(), Discard> {
        let Self { store, rewindable, .. } = self;
        let released = rewindable.as_mut().map_or(Ok(()), |it| it.rewinder.release(store));
        released.map_err(|why| unsupported(&store.data().shared.policy.guest, &why))
    }
}

fn unsupported(guest: &str, why: &wasmtime::Error) -> Discard {
    tracing::debug!(guest, "cannot rewind an instance: {why:#}");
    Discard::Unsupported
}
