//! Puts back the tables in which wasmtime keeps a component's handles.
//!
//! A table gives out the numbers that were freed last, so even an empty one tells of earlier calls.
//! Wasmtime has no function that resets one. But the hooks of its derive macros reach them all.

use wasmtime::component::__internal::wasmtime_environ::component::{
    RuntimeComponentInstanceIndex, TypeResourceTable, TypeResourceTableIndex,
};
use wasmtime::component::__internal::{InterfaceType, LiftContext, LowerContext};
use wasmtime::{Result, bail};

/// Finding a handle takes a try for each type of resource. This many take about a tenth of a second.
const MOST_TRIES: usize = 1 << 20;
/// Stands where a snapshot has no handle, so that those after it get their numbers.
const NO_RESOURCE: u32 = u32::MAX;

#[derive(Default)]
pub struct HandleImage {
    /// The type and the representation of each, in the order in which they get their numbers.
    handles: Vec<(TypeResourceTableIndex, u32)>,
    /// The type that was added to the component. It is the last, and so tells how many there are.
    added: u32,
}

/// The result of the function that was added to the component. Lifting it empties the tables.
pub struct Taken(pub HandleImage);

impl Taken {
    pub(super) fn all(cx: &mut LiftContext<'_>, results: InterfaceType) -> Result<Self> {
        let types = cx.types.clone();
        let InterfaceType::Tuple(results) = results else { bail!("results are a tuple") };
        let [InterfaceType::Own(added)] = *types[results].types else {
            bail!("it gives a resource")
        };
        let mut by_instance: Vec<_> = (0..added.as_u32())
            .map(TypeResourceTableIndex::from_u32)
            .filter_map(|ty| match types[ty] {
                TypeResourceTable::Concrete { instance, .. } => Some((instance, ty)),
                TypeResourceTable::Abstract(_) => None,
            })
            .collect();
        by_instance.sort();
        let mut image = HandleImage { handles: Vec::new(), added: added.as_u32() };
        let mut tries = 0;
        for types in by_instance.chunk_by(|a, b| a.0 == b.0) {
            image.take_table(cx, types, &mut tries)?;
        }
        let mut states = cx.instance_mut().instance_states().0.iter_mut();
        if !states.all(|(_, state)| state.handle_table().is_empty()) {
            bail!("it has a handle of a type that is not known");
        }
        Ok(Self(image))
    }
}

/// Whether any table has a handle.
pub(super) fn any<T>(cx: &mut LowerContext<'_, T>) -> bool {
    cx.instance_mut().instance_states().0.iter_mut().any(|(_, it)| !it.handle_table().is_empty())
}

impl HandleImage {
    pub(super) fn is_empty(&self) -> bool {
        self.handles.is_empty()
    }

    /// `types` are all those of one of the component's instances, each of which has one table.
    fn take_table(
        &mut self,
        cx: &mut LiftContext<'_>,
        types: &[(RuntimeComponentInstanceIndex, TypeResourceTableIndex)],
        tries: &mut usize,
    ) -> Result<()> {
        let (instance, any) = types[0];
        let mut number = 0;
        while !cx.instance_mut().instance_state(instance).handle_table().is_empty() {
            // Seeing that a table is not empty takes a look at each slot before its first handle.
            (number, *tries) = (number + 1, *tries + types.len() + number as usize / 64);
            if *tries > MOST_TRIES {
                bail!("it has too many handles");
            }
            let take = |&(_, ty): &_| Some((ty, cx.guest_resource_lift_own(ty, number).ok()?.0));
            self.handles.push(types.iter().find_map(take).unwrap_or((any, NO_RESOURCE)));
        }
        Ok(())
    }

    /// Makes the tables hold these handles alone, with room for `limit` more.
    ///
    /// The store's count of its handles does not fall when a table is replaced. So the store's limit
    /// is raised by as much instead.
    pub(super) fn restore<T>(&self, cx: &mut LowerContext<'_, T>, limit: usize) -> Result<()> {
        let mut counted = cx.store.max_component_handles().saturating_sub(limit);
        if any(cx) || !self.handles.is_empty() {
            counted = self.fill_count(cx, counted.saturating_sub(self.handles.len()));
        }
        for (_, state) in cx.instance_mut().instance_states().0.iter_mut() {
            *state.handle_table() = Default::default();
        }
        cx.store.set_max_component_handles(counted + self.handles.len() + limit);
        let mut handles = self.handles.iter();
        handles.try_for_each(|&(ty, resource)| cx.guest_resource_lower_own(ty, resource).map(drop))
    }

    /// Finds the store's count, which only a limit shows: it adds handles until one is refused.
    fn fill_count<T>(&self, cx: &mut LowerContext<'_, T>, at_least: usize) -> usize {
        let added = TypeResourceTableIndex::from_u32(self.added);
        let mut more = self.handles.len() + 8;
        loop {
            cx.store.set_max_component_handles(at_least + more);
            let mut add = || cx.guest_resource_lower_own(added, NO_RESOURCE).is_ok();
            if add() {
                while add() {}
                return at_least + more;
            }
            more *= 2;
        }
    }
}
