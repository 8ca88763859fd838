//! Wakes durable workers for their alarms. Only those that are due soon take any memory.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use isolatch_core::unstable::durable::{ALARM, Name};
use isolatch_core::unstable::{Reply, Request};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::Durables;
use super::record::now;
use super::storage::ALARMS_AT_ONCE;

/// How often the storage is asked for the alarms that are due soon. It is asked sooner after news.
const INTERVAL: Duration = Duration::from_secs(5);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);
/// What counts as soon, in milliseconds.
const SOON: u64 = 2 * INTERVAL.as_millis() as u64;
/// Further ones stay in the storage until there is room.
const MAX_SCHEDULED: usize = 16 * ALARMS_AT_ONCE;

#[derive(Default)]
pub struct Alarms {
    scheduled: Mutex<Scheduled>,
    /// Says that the storage may have alarms for this host that it did not give before.
    pub news: Notify,
}

#[derive(Default)]
struct Scheduled {
    /// For each worker that has a task, when that is next to call it.
    times: HashMap<Arc<Name>, watch::Sender<Option<u64>>>,
    /// Whether the storage has more.
    is_partial: bool,
}

impl Durables {
    /// Schedules the storage's alarms as their time comes near. It never ends.
    pub(super) async fn watch_alarms(self: &Arc<Self>) {
        loop {
            let Some(storage) = self.storage() else {
                self.alarms.news.notified().await;
                continue;
            };
            match storage.alarms(now() + SOON).await {
                Ok(mut alarms) => {
                    // One whose guest is not loaded yet waits for that.
                    alarms.retain(|(_, name)| {
                        self.is_in_cluster() || self.guest(&name.guest).is_some()
                    });
                    self.alarms.scheduled.lock().is_partial = alarms.len() >= ALARMS_AT_ONCE;
                    alarms
                        .into_iter()
                        .for_each(|(time, name)| self.schedule(time, &Arc::new(name)));
                }
                Err(error) => tracing::debug!(%error, "cannot read the alarms"),
            }
            drop(storage);
            sleep(SHORTEST_INTERVAL).await;
            let _ = timeout(INTERVAL, self.alarms.news.notified()).await;
        }
    }

    /// Has a worker's alarm run at a time, if that is soon. It does no harm if the alarm has changed by then.
    pub(super) fn schedule(self: &Arc<Self>, time: u64, name: &Arc<Name>) {
        if time > now() + SOON {
            return;
        }
        let mut scheduled = self.alarms.scheduled.lock();
        if let Some(next) = scheduled.times.get(name) {
            next.send_if_modified(|next| {
                next.is_none_or(|next| time < next) && next.replace(time) != Some(time)
            });
        } else if scheduled.times.len() < MAX_SCHEDULED {
            let next = watch::Sender::new(Some(time));
            scheduled.times.insert(name.clone(), next.clone());
            self.registry.runtime.spawn(self.clone().call_when_due(name.clone(), next));
        } else {
            scheduled.is_partial = true;
        }
    }

    async fn call_when_due(self: Arc<Self>, name: Arc<Name>, next: watch::Sender<Option<u64>>) {
        let mut changes = next.subscribe();
        while let Some(time) = self.next_or_unschedule(&name, &mut changes) {
            if let Some(left) = time.checked_sub(now()).filter(|&left| left > 0) {
                let _ = timeout(Duration::from_millis(left), changes.changed()).await;
                continue;
            }
            next.send_replace(None);
            let call = self.start(name.clone(), None, &ALARM.into(), Request::default());
            // The alarm is still in the storage, and so is scheduled again.
            if let Err(error) = call.unwrap_or_else(Reply::from).outcome().await
                && !self.calls.is_closed()
            {
                tracing::warn!(%error, "cannot run an alarm yet");
            }
        }
    }

    fn next_or_unschedule(
        &self,
        name: &Name,
        next: &mut watch::Receiver<Option<u64>>,
    ) -> Option<u64> {
        let mut scheduled = self.alarms.scheduled.lock();
        let next = *next.borrow_and_update();
        if next.is_none() {
            scheduled.times.remove(name);
            if scheduled.times.len() < ALARMS_AT_ONCE / 2
                && std::mem::take(&mut scheduled.is_partial)
            {
                self.alarms.news.notify_one();
            }
        }
        next
    }
}
