//! How code finds the host around it, when all that it has is an address or nothing at all.

use std::sync::Arc;

#[cfg(target_family = "wasm")]
pub use imp::install_host;
#[cfg(not(target_family = "wasm"))]
pub use imp::register;
pub(super) use imp::{node, node_of, own_guest};

use crate::handle::{Method, Object, RawHandle, Reply, Request};
use crate::{Error, Handle};

/// Stands in for what is not there.
struct Absent(&'static str);

impl Object for Absent {
    fn start(self: Arc<Self>, _: &Method, _: Request) -> Reply {
        Error::unreachable(self.0, false).into()
    }
}

fn absent(why: &'static str) -> Handle {
    Handle::from_object(Arc::new(Absent(why)))
}

#[cfg(not(target_family = "wasm"))]
mod imp {
    use std::collections::BTreeMap;
    use std::sync::{Arc, PoisonError, RwLock, Weak};

    use super::{Handle, Object, RawHandle, absent};

    const NO_GUEST: &str = "`current` works only inside a guest";

    /// The hosts of this process and those that they can reach, by incarnation.
    static NODES: RwLock<BTreeMap<u64, Vec<Weak<dyn Object>>>> = RwLock::new(BTreeMap::new());

    /// Lets the addresses on a host find its node, for as long as that lives.
    pub fn register(host: crate::Worker, node: &impl RawHandle) {
        let mut nodes = NODES.write().unwrap_or_else(PoisonError::into_inner);
        nodes.retain(|_, ways| {
            ways.retain(|way| way.strong_count() > 0);
            !ways.is_empty()
        });
        nodes.entry(host.incarnation).or_default().push(Arc::downgrade(node.object()));
    }

    pub(crate) fn node_of(incarnation: u64) -> Handle {
        let nodes = NODES.read().unwrap_or_else(PoisonError::into_inner);
        let node = nodes.get(&incarnation).into_iter().flatten().find_map(Weak::upgrade);
        node.map_or_else(|| absent("the worker's host is gone"), Handle::from_object)
    }

    pub(crate) fn node() -> Handle {
        absent(NO_GUEST)
    }

    pub(crate) fn own_guest() -> Handle {
        absent(NO_GUEST)
    }
}

#[cfg(target_family = "wasm")]
mod imp {
    use std::sync::OnceLock;

    use super::{Handle, absent};

    const NO_SDK: &str = "this works only in a function that `isolatch_guest::export!` lists";

    static HOST: OnceLock<[fn() -> Handle; 2]> = OnceLock::new();

    /// Says how a guest gets the handles to its node and to its own functions.
    pub fn install_host(node: fn() -> Handle, own_guest: fn() -> Handle) {
        HOST.get_or_init(|| [node, own_guest]);
    }

    pub(crate) fn node_of(_incarnation: u64) -> Handle {
        node()
    }

    pub(crate) fn node() -> Handle {
        HOST.get().map_or_else(|| absent(NO_SDK), |[node, _]| node())
    }

    pub(crate) fn own_guest() -> Handle {
        HOST.get().map_or_else(|| absent(NO_SDK), |[_, own_guest]| own_guest())
    }
}
