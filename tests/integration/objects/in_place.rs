//! `pool.in_place`, which says whether a guest may run on its caller's thread.

use std::sync::mpsc;
use std::thread::{self, ThreadId};

use isolatch::{Handle, Result};
use isolatch_scenarios::actors::{Actor, Counter};

use super::{PATIENCE, guest_with, padding, worker};

/// Tells which thread ran the guest that dropped it.
struct Tracer(mpsc::Sender<ThreadId>);

impl Counter for Tracer {
    async fn add(&self, n: u64) -> Result<u64> {
        Ok(n)
    }
}

impl Drop for Tracer {
    fn drop(&mut self) {
        let _ = self.0.send(thread::current().id());
    }
}

/// How many calls to a function, and how many to a worker's method, ran on this thread.
async fn calls_in_place(in_place: bool) -> [usize; 2] {
    let (_, guest) = guest_with(|config| {
        config.pool.reuse = 1000;
        config.guest("actor").pool.in_place = Some(in_place);
    })
    .await;
    let (actor, padding, (sender, dropped)) = (worker(&guest).await, padding(), mpsc::channel());
    let tracer = || Handle::from(Handle::<dyn Counter>::new(Tracer(sender.clone())));
    let was_here = || usize::from(dropped.recv_timeout(PATIENCE) == Ok(thread::current().id()));
    let [mut functions, mut methods] = [0; 2];
    for _ in 0..100 {
        // The arguments must hold the only handle.
        let call = guest.call::<()>("discard", (&padding, tracer()));
        call.await.unwrap();
        functions += was_here();

        actor.keep(tracer()).await.unwrap();
        for _ in 0..10 {
            actor.drops().await.unwrap();
        }
        actor.shed().await.unwrap();
        methods += was_here();
    }
    [functions, methods]
}

#[tokio::test]
async fn quick_calls_start_on_their_callers_thread_unless_that_is_turned_off() {
    assert_ne!(dbg!(calls_in_place(true).await), [0, 0]);
    assert_eq!(calls_in_place(false).await, [0, 0]);
}
