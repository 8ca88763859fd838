//! Workers, and the handles that they hand out.

mod detached;
mod host;
mod scale;
mod sockets;
mod witness;

use isolatch::node::GuestHandle;
use isolatch::{Config, Handle, Worker};
use isolatch_scenarios::actors::Actor;

use crate::support::{Mode, Venue, in_both_modes};

in_both_modes! {
    acid: "acid.rs",
    anchors: "anchors.rs",
    channels: "channels.rs",
    collection: "collection.rs",
    failures: "failures.rs",
    handles: "handles.rs",
    life: "life.rs",
    permanent: "permanent.rs",
    receivers: "receivers.rs",
    services: "services.rs",
}

/// A host with the guest `actor`.
pub struct Stage {
    host: Venue,
    guest: GuestHandle,
}

impl Stage {
    async fn new(mode: Mode) -> Self {
        Self::with(mode, |_| {}).await
    }

    async fn with(mode: Mode, change: impl FnOnce(&mut Config)) -> Self {
        let (host, guest) = mode.load(isolatch_guests::ACTOR, change).await;
        Self { host, guest }
    }

    async fn actor(&self) -> (Worker, Handle<dyn Actor>) {
        self.guest.spawn("actor", ()).await.unwrap()
    }

    /// Waits until no worker is left.
    async fn emptied(&self) {
        loop {
            let listing = self.host.node().list_tree("/").await.unwrap();
            if listing.workers.is_empty() {
                return;
            }
            self.host.node().watch("/", listing.revision).timeout(PATIENCE).await.unwrap();
        }
    }
}

const PATIENCE: std::time::Duration = std::time::Duration::from_secs(60);
