//! A loaded guest, as the code of durable workers.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use isolatch_core::unstable::Object;
use isolatch_core::{Result, bail};
use tokio::sync::{Semaphore, watch};

use crate::compile::Wasm;
use crate::pool::Version;

/// Where a guest's name is from, which says whether it may have the state of that name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Naming {
    /// The embedder loaded it from a file, or named it.
    Embedder,
    /// The embedder loaded it, and it has the name that all unnamed guests have.
    Unnamed,
    /// Another member of a cluster sent it, under any name that it liked.
    Sender,
    /// It is the code that a cluster keeps for this name.
    Cluster,
}

/// The code of one guest's durable workers, through all of its versions.
pub struct DurableGuest {
    pub(super) name: Arc<str>,
    pub(super) naming: Naming,
    /// The object whose methods are its functions.
    pub(super) object: Weak<dyn Object>,
    /// A place for each of `durable.calls`.
    pub(super) calls: Arc<Semaphore>,
    versions: watch::Receiver<Arc<Version>>,
    is_trusted: AtomicBool,
}

impl DurableGuest {
    pub(crate) fn new(
        object: Weak<dyn Object>,
        versions: watch::Receiver<Arc<Version>>,
        naming: Naming,
    ) -> Arc<Self> {
        let policy = versions.borrow().code.policy.clone();
        let is_trusted = matches!(naming, Naming::Embedder | Naming::Cluster).into();
        let calls = Arc::new(Semaphore::new(policy.durable.calls));
        Arc::new(Self { name: policy.guest.clone(), naming, object, calls, versions, is_trusted })
    }

    /// Its present code.
    pub fn wasm(&self) -> Arc<Wasm> {
        self.versions.borrow().code.wasm.clone()
    }

    /// Fails if it has no name of its own.
    pub fn check_name(&self) -> Result<()> {
        if self.naming == Naming::Unnamed {
            bail!(
                Invalid,
                "state belongs to a guest's name, and this guest has none: give it one with `Source::named`"
            );
        }
        Ok(())
    }

    /// Whether it has any durable class.
    pub fn has_classes(&self) -> bool {
        self.versions.borrow().code.functions.durable_methods().next().is_some()
    }

    /// Notes that the state of its name is known to belong to its code.
    pub fn trust(&self) {
        self.is_trusted.store(true, Ordering::Relaxed);
    }

    pub(super) fn is_trusted(&self) -> bool {
        self.is_trusted.load(Ordering::Relaxed)
    }

    pub(super) fn version(&self) -> Arc<Version> {
        self.versions.borrow().clone()
    }
}
