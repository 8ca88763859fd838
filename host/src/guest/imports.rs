//! Gathers the handles that a guest's imports are bound to, from its source and from the config.

use std::collections::BTreeMap;

use isolatch_core::unstable::{METHODS, RawHandle};
use isolatch_core::{Handle, Result};

use crate::compile::Source;
use crate::config::imports::is_path;
use crate::host::Host;
use crate::instance::Binding;

impl Host {
    /// The source's come first, and so win. `importers` are the guests that wait for this one.
    pub(super) async fn bindings(
        &self,
        source: &Source,
        importers: &[&str],
    ) -> Result<Vec<Binding>> {
        let mut targets = source.imports().to_vec();
        let configured =
            self.config().guests.get(source.name()).into_iter().flat_map(|it| &it.imports);
        // Interfaces that one file serves may share its resources, so it is loaded once.
        let mut guests = BTreeMap::<&str, Handle>::new();
        for (import, target) in configured {
            if targets.iter().any(|(name, _)| name == import) {
                continue;
            }
            if !guests.contains_key(&**target) {
                let guest = self.configured(target, &[importers, &[source.name()]].concat()).await;
                let refuse =
                    |why| source.refuse(&format!("its import `{import}` is bound to {why}"));
                guests.insert(target, guest.map_err(refuse)?);
            }
            targets.push((import.clone(), guests[&**target].clone()));
        }

        let mut bindings: Vec<Binding> = Vec::new();
        for (index, (import, target)) in targets.iter().enumerate() {
            let is_same =
                |(_, other): &(_, Handle)| std::ptr::addr_eq(&**other.object(), &**target.object());
            let import = import.clone();
            if let Some(earlier) = targets[..index].iter().position(is_same) {
                bindings.push(Binding { import, ..bindings[earlier].clone() });
                continue;
            }
            let methods = target.call(METHODS, ()).timeout(self.config().limits.timeout).await;
            let methods = methods.map_err(|why| {
                source.refuse(&format!(
                    "what its import `{import}` is bound to does not answer: {why}"
                ))
            })?;
            // A guest's own handle would keep this host alive, through the code that holds it.
            bindings.push(Binding { import, target: target.fork(), methods });
        }
        Ok(bindings)
    }

    /// An error completes the words "is bound to".
    async fn configured(&self, target: &str, importers: &[&str]) -> Result<Handle, String> {
        if !is_path(target) {
            let guest = self.node_state().guest(target).and_then(|guest| guest.upgrade());
            return guest.map(Handle::from_object).ok_or_else(|| {
                format!(
                    "the guest `{target}`, which is not loaded: load it first, or name its file"
                )
            });
        }
        let source = Source::from(target);
        if importers.contains(&source.name()) {
            let circle = [importers, &[source.name()]].concat().join("` > `");
            return Err(format!("{target}, so the imports go in a circle by name: `{circle}`"));
        }
        let guest = Box::pin(self.load_for(source, importers)).await;
        guest.map(Handle::from).map_err(|why| format!("a guest that fails: {}", why.message()))
    }
}
