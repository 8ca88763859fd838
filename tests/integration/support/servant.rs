//! The guest `servant`, and host objects to use it with.

#[path = "../../guests/servant/src/contract.rs"]
mod contract;

use std::time::Duration;

pub use contract::{Servant, Tally};
use isolatch::node::{Acid, GuestHandle, WorkerStats};
use isolatch::{Config, Error, Guest, Handle, Host, Result, Worker, interface};
use tokio::sync::{mpsc, oneshot};

use super::load;

pub async fn load_with(change: impl FnOnce(&mut Config)) -> (Host, Guest) {
    load(isolatch_guests::SERVANT, change).await
}

/// Spawns a worker that lives as long as the handle.
pub async fn hire(guest: &(impl Clone + Into<GuestHandle>)) -> (Worker, Handle<dyn Servant>) {
    guest.clone().into().spawn("start", ()).await.unwrap()
}

/// Waits for figures, whose changes nothing announces.
pub async fn stats_when(
    acid: &Handle<dyn Acid>,
    wanted: impl Fn(&WorkerStats) -> bool,
) -> WorkerStats {
    let wait = async {
        loop {
            match acid.stats().await.unwrap() {
                stats if wanted(&stats) => return stats,
                _ => tokio::time::sleep(Duration::from_millis(1)).await,
            }
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait).await.expect("it never came true")
}

/// Waits until the worker has begun a call.
pub async fn until_running(acid: &Handle<dyn Acid>) {
    stats_when(acid, |stats| stats.running > 0).await;
}

#[interface]
trait Door {
    async fn enter(&self, version: u32) -> Result<()>;
}

/// A host object whose method `enter` waits for the test.
pub fn door() -> (Handle, Knocks) {
    let (sender, receiver) = mpsc::unbounded_channel();
    (Handle::<dyn Door>::new(Porter(sender)).into(), Knocks(receiver))
}

struct Porter(mpsc::UnboundedSender<Knock>);

impl Door for Porter {
    async fn enter(&self, version: u32) -> Result<()> {
        let (answer, answered) = oneshot::channel();
        let _ = self.0.send(Knock { version, answer });
        answered.await.map_err(|_| Error::app("turned away"))
    }
}

/// The calls to a [`door`]. Once this is dropped, they all fail.
pub struct Knocks(mpsc::UnboundedReceiver<Knock>);

impl Knocks {
    pub async fn next(&mut self) -> Knock {
        let knock = tokio::time::timeout(Duration::from_secs(60), self.0.recv()).await;
        knock.ok().flatten().expect("nobody came")
    }

    /// Whether no handle to the door is left.
    pub fn is_abandoned(&self) -> bool {
        self.0.is_closed()
    }

    pub fn is_quiet(&self) -> bool {
        self.0.is_empty()
    }
}

/// A call to a [`door`], which fails if this is dropped.
pub struct Knock {
    pub version: u32,
    answer: oneshot::Sender<()>,
}

impl Knock {
    pub fn admit(self) {
        self.answer.send(()).expect("the caller has left");
    }
}
