//! Host objects: where their methods run, how their calls end, and how they call back.

mod blocking;
mod callbacks;
mod deadlines;

use std::sync::{Arc, mpsc};
use std::time::Duration;

use isolatch::{Config, Guest, Handle, Host, Result};
use isolatch_scenarios::actors::{Actor, Counter};
use tokio::sync::Semaphore;

use crate::support::load;

const PATIENCE: Duration = Duration::from_secs(60);

async fn guest_with(change: impl FnOnce(&mut Config)) -> (Host, Guest) {
    load(isolatch_guests::ACTOR, change).await
}

async fn worker(guest: &Guest) -> Handle<dyn Actor> {
    guest.spawn("actor", ()).await.unwrap().1
}

/// A host object whose one method is `add`.
fn counter<F>(add: impl Fn(u64) -> F + Send + Sync + 'static) -> Handle<dyn Counter>
where
    F: Future<Output = Result<u64>> + Send,
{
    struct Closure<A>(A);

    impl<A: Fn(u64) -> F + Sync, F: Future<Output = Result<u64>> + Send> Counter for Closure<A> {
        async fn add(&self, n: u64) -> Result<u64> {
            (self.0)(n).await
        }
    }

    Handle::new(Closure(add))
}

fn echo() -> Handle<dyn Counter> {
    counter(|n| async move { Ok(n) })
}

/// Blocks the threads that come to it, until it is dropped.
struct Barrier {
    _open: mpsc::Sender<()>,
    entrance: Arc<Entrance>,
}

struct Entrance {
    opened: std::sync::Mutex<mpsc::Receiver<()>>,
    arrivals: Semaphore,
}

impl Entrance {
    /// Lets 0 through.
    fn pass(&self, n: u64) -> Result<u64> {
        if n > 0 {
            self.arrivals.add_permits(1);
            let _ = self.opened.lock().unwrap().recv();
        }
        Ok(n)
    }
}

impl Barrier {
    fn new() -> Self {
        let (_open, opened) = mpsc::channel();
        Self {
            _open,
            entrance: Arc::new(Entrance { opened: opened.into(), arrivals: Semaphore::new(0) }),
        }
    }

    /// An object whose method comes here as `method` says.
    fn counter_with<F>(&self, method: fn(Arc<Entrance>, u64) -> F) -> Handle<dyn Counter>
    where
        F: Future<Output = Result<u64>> + Send + 'static,
    {
        let entrance = self.entrance.clone();
        counter(move |n| method(entrance.clone(), n))
    }

    fn counter(&self) -> Handle<dyn Counter> {
        self.counter_with(|entrance, n| async move { entrance.pass(n) })
    }

    /// Waits until this many more threads are blocked.
    async fn holds(&self, threads: u32) {
        soon(self.entrance.arrivals.acquire_many(threads)).await.unwrap().forget();
    }

    fn is_quiet(&self) -> bool {
        self.entrance.arrivals.available_permits() == 0
    }
}

async fn soon<F: IntoFuture>(future: F) -> F::Output {
    tokio::time::timeout(PATIENCE, future).await.expect("it never ended")
}
