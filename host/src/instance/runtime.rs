//! A language's runtime, linked once for all of a host's scripts.

use std::sync::Arc;

use super::engine::Engines;
use super::linked::{Linked, deserialize, pre_instantiate};
use crate::compile::{Compiled, Footprint, inspect};

pub struct Runtime {
    pub linked: Arc<Linked>,
    pub footprint: Footprint,
    pub engines: Arc<Engines>,
}

impl Runtime {
    /// An error says what is wrong with the component.
    pub fn link(compiled: Compiled, engines: Arc<Engines>) -> Result<Self, String> {
        let (code, footprint) = compiled.into_parts()?;
        let engine = engines.rewindable.as_ref().map_err(Clone::clone)?;
        let code = engine.shared.adopt(code).map_err(|why| format!("{why:#}"))?;
        let component = deserialize(engine.linker.engine(), &code)?;
        if !inspect::speaks_contract(&component)? {
            return Err("it does not speak the guest contract".to_owned());
        }
        let linked = Linked::new(pre_instantiate(&engine.linker, &component, None)?, None)?;
        Ok(Self { linked, footprint, engines })
    }
}
