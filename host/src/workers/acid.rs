//! The service through which the host answers for a worker.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use isolatch_core::node::{Acid, Printed, Stack, WorkerStats};
use isolatch_core::{Handle, Result, bail, err};

use super::WorkerState;
use super::end::gone;
use crate::threads::spawn;

pub const NAME: &str = "acid";
const LONGEST_PROFILE: Duration = Duration::from_secs(60);
const CALLS_SHOWN: usize = 100;

pub fn handle(worker: Arc<WorkerState>) -> Handle {
    Handle::<dyn Acid>::new(AcidService(worker)).into()
}

struct AcidService(Arc<WorkerState>);

impl AcidService {
    async fn while_alive<T>(&self, work: impl Future<Output = Option<T>>) -> Result<T> {
        tokio::select! {
            biased;
            Some(done) = work => Ok(done),
            exit = self.0.ended() => Err(gone(self.0.address, &exit, true)),
        }
    }
}

impl Acid for AcidService {
    async fn ping(&self) -> Result<()> {
        Ok(())
    }

    async fn stats(&self) -> Result<WorkerStats> {
        let WorkerState { isolate, owner, inbox, answered, cpu_nanoseconds, .. } = &*self.0;
        let (mut stats, load) = (WorkerStats::default(), isolate.mailbox.load());
        stats.guest = owner.guest.to_string();
        stats.memory = isolate.memory.load(Ordering::Relaxed);
        stats.cpu_time = Duration::from_nanos(cpu_nanoseconds.load(Ordering::Relaxed));
        stats.calls = answered.load(Ordering::Relaxed);
        (stats.running, stats.inbox, stats.objects) = (load.serving, load.queued, load.objects);
        stats.waiting = inbox.waiting();
        stats.handles = isolate.handles.lock().len();
        Ok(stats)
    }

    async fn stack(&self) -> Result<Stack> {
        let answer = self.0.isolate.probe.ask();
        self.0.waker.wake();
        let mut stack = Stack::default();
        (stack.activity, stack.backtrace) = self.while_alive(async { answer.await.ok() }).await?;
        stack.waits_on = self.0.isolate.outbox.waits_on(CALLS_SHOWN);
        Ok(stack)
    }

    async fn cpu_profile(&self, duration: Duration) -> Result<String> {
        if duration > LONGEST_PROFILE {
            bail!(Limit, "a profile takes at most {LONGEST_PROFILE:?}");
        }
        let worker = self.0.clone();
        let profile = spawn(&self.0.registry.runtime, async move {
            let sampling = worker.isolate.sample()?;
            // What a worker did before it died is worth having.
            let _ = tokio::time::timeout(duration, worker.ended()).await;
            sampling.finish()
        });
        profile.await.unwrap_or_else(|_| Err(err!(Cancelled, "the host has stopped")))
    }

    async fn output(&self) -> Result<String> {
        Ok(self.0.isolate.output.tail())
    }

    async fn output_after(&self, offset: u64) -> Result<Printed> {
        self.while_alive(async { Some(self.0.isolate.output.after(offset).await) }).await
    }
}
