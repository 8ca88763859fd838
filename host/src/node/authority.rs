//! What the holder of a node may do with other workers, services and anchors.

use std::sync::Arc;

use isolatch_core::{Result, Worker, bail, err};

use super::path::{is_within, parse};
use crate::instance::{Credentials, IsolateState};
use crate::limits;
use crate::workers::Owner;

/// The authority that one request to a node is made with.
#[derive(Clone)]
pub struct Authority {
    /// `None` for the embedder's, which may do anything.
    pub guest: Option<Arc<Credentials>>,
    /// The isolate that makes the request, if one on this host does.
    pub isolate: Option<Arc<IsolateState>>,
}

impl Authority {
    fn require(
        &self,
        grant: &str,
        what: impl FnOnce() -> String,
        allows: impl FnOnce(&Credentials) -> bool,
    ) -> Result<()> {
        match &self.guest {
            Some(guest) if !allows(guest) => {
                let what = limits::clip(what(), limits::MAX_NAME);
                Err(err!(Denied, "guest `{}` may not {what} without `grants.{grant}`", guest.name))
            }
            _ => Ok(()),
        }
    }

    pub fn may_use_guest(&self, name: &str) -> Result<()> {
        self.require(
            "guests",
            || format!("use the guest `{name}`"),
            |guest| lists(&guest.guests, name),
        )
    }

    pub fn may_dial_host(&self, service: &str) -> Result<()> {
        let what = || format!("dial the host's service `{service}`");
        self.require("services", what, |guest| lists(&guest.services, service))
    }

    /// For dialling a worker, and for waiting for it.
    pub fn may_reach(&self, address: Worker, owner: &Owner) -> Result<()> {
        self.require(
            "guests",
            || format!("reach worker {address}"),
            |guest| {
                owns(guest, owner)
                    || lists(&guest.guests, &owner.guest)
                    || self.manages(guest, address, owner)
            },
        )
    }

    /// For killing a worker, and for looking into it.
    pub fn may_manage(&self, address: Worker, owner: &Owner) -> Result<()> {
        self.require(
            "manage",
            || format!("kill or inspect worker {address}"),
            |guest| self.manages(guest, address, owner),
        )
    }

    pub fn may_anchor(&self, path: &str) -> Result<()> {
        let path = parse(path)?;
        if path.is_empty() || is_within(path, "/host") {
            bail!(Invalid, "`/` and `/host` are the host's own: anchor elsewhere");
        }
        self.require(
            "anchors",
            || format!("anchor at `{path}`"),
            |guest| is_within(path, &format!("/guests/{}", guest.name)) || has_anchor(guest, path),
        )
    }

    /// Whether a listing shows a worker of this owner under this path.
    pub fn sees(&self, path: &str, owner: &Owner) -> bool {
        self.guest.as_ref().is_none_or(|guest| owns(guest, owner) || has_anchor(guest, path))
    }

    /// An isolate manages itself and what it spawned, without a grant.
    fn manages(&self, guest: &Credentials, address: Worker, owner: &Owner) -> bool {
        let is_own = |isolate: &Arc<IsolateState>| {
            isolate.address.get() == Some(&address) || Arc::as_ptr(isolate) == owner.parent.as_ptr()
        };
        self.isolate.as_ref().is_some_and(is_own) || lists(&guest.manage, &owner.guest)
    }
}

fn owns(guest: &Credentials, owner: &Owner) -> bool {
    guest.id.zip(owner.guest_id).map_or(guest.name == owner.guest, |(own, its)| own == its)
}

fn has_anchor(guest: &Credentials, path: &str) -> bool {
    guest.anchors.iter().any(|root| is_within(path, root.trim_end_matches('/')))
}

fn lists(grant: &[String], name: &str) -> bool {
    grant.iter().any(|granted| granted == "*" || granted == name)
}
