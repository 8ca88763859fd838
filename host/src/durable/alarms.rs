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
/// With more than this, only the storage adds any. It gives each guest's earliest, so those that keep
/// being set again cannot crowd out the others.
const CROWDED: usize = MAX_SCHEDULED / 2;

#[derive(Default)]
pub struct Alarms {
    scheduled: Mutex<Scheduled>,
    /// Says that the storage may have alarms for this host that it did not give before.
    pub news: Notify,
}

/// When a worker's task is next to call it.
type Next = watch::Sender<Option<u64>>;

#[derive(Default)]
struct Scheduled {
    times: HashMap<Arc<Name>, Next>,
    /// Whether the storage has more.
    is_partial: bool,
    /// How many have been removed since the storage was last asked for more.
    removed: usize,
}

impl Scheduled {
    /// Gives the time of a worker that needs a task. It adds none once there are `most`.
    fn add(&mut self, time: u64, name: &Arc<Name>, most: usize) -> Option<Next> {
        if self.times.len() >= most {
            self.is_partial = true;
        } else if let Some(next) = self.times.get(name) {
            next.send_if_modified(|next| {
                next.is_none_or(|next| time < next) && next.replace(time) != Some(time)
            });
        } else {
            return Some(self.times.entry(name.clone()).or_insert(Next::new(Some(time))).clone());
        }
        None
    }

    /// Gives whether it is time to ask the storage for more.
    fn remove(&mut self, name: &Name) -> bool {
        self.times.remove(name);
        self.removed += 1;
        let is_time = self.is_partial && self.removed >= ALARMS_AT_ONCE / 2;
        if is_time {
            self.removed = 0;
        }
        is_time
    }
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
                    for (time, name) in alarms {
                        self.schedule_among(MAX_SCHEDULED, time, &Arc::new(name));
                    }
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
        if time <= now() + SOON {
            self.schedule_among(CROWDED, time, name);
        }
    }

    fn schedule_among(self: &Arc<Self>, most: usize, time: u64, name: &Arc<Name>) {
        let added = self.alarms.scheduled.lock().add(time, name, most);
        if let Some(next) = added {
            self.registry.runtime.spawn(self.clone().call_when_due(name.clone(), next));
        }
    }

    async fn call_when_due(self: Arc<Self>, name: Arc<Name>, next: Next) {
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
        if next.is_none() && scheduled.remove(name) {
            self.alarms.news.notify_one();
        }
        next
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn alarms_that_are_set_again_leave_room_for_those_of_the_storage() {
        let name = |key: usize| Arc::new(Name::new("rooms", "Room", &key.to_string()).unwrap());
        let mut scheduled = Scheduled::default();
        let set = Vec::from_iter((0..20_000).filter_map(|it| scheduled.add(1, &name(it), CROWDED)));
        assert_eq!(set.len(), CROWDED);
        assert!(scheduled.add(1, &name(19_999), MAX_SCHEDULED).is_some());

        // One that runs and is set again has to queue with the others.
        set[0].send_replace(None);
        scheduled.add(2, &name(0), CROWDED);
        assert_eq!(*set[0].borrow(), None);
        let asked = (0..ALARMS_AT_ONCE).filter(|&it| scheduled.remove(&name(it)));
        assert_eq!(asked.count(), 2);
    }
}
