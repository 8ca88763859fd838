//! Following the cluster's settings as they change.

use std::time::Duration;

use isolatch::Result;
use tokio::time::sleep;

use super::View;
use crate::transport::nats::settings::{NatsSettings, check_grace};

/// Longer than a change of the settings takes, with an election in its midst.
const TIME_TO_CHANGE: Duration = Duration::from_secs(60);

impl View {
    /// Ends if the lease or the cluster's buckets are gone, as they can be on a new connection.
    pub(super) async fn follow_settings(&self) {
        let mut reconnected = self.buckets.leases.link.reconnections();
        // They may have changed while this member had no lease, and so could not be told.
        self.settings_changed.notify_one();
        loop {
            tokio::select! {
                () = self.settings_changed.notified() => {}
                () = self.abandoned_change() => {}
                Ok(()) = reconnected.changed() => {}
            }
            match self.read_settings().await {
                Ok(Some(settings)) => {
                    self.buckets.remember(settings);
                    self.settings
                        .send_if_modified(|it| std::mem::replace(it, settings) != settings);
                }
                Ok(None) => return,
                Err(_) => {
                    sleep(self.interval()).await;
                    self.settings_changed.notify_one();
                }
            }
        }
    }

    async fn read_settings(&self) -> Result<Option<NatsSettings>> {
        let Some(settings) = self.buckets.read_settings().await? else { return Ok(None) };
        // Buckets that have been made again have no lease, and may have other settings.
        Ok(self.buckets.lease(self.me.id).await?.and(Some(settings)))
    }

    /// Ends if a shorter grace period was announced, and then nothing more was heard of it.
    async fn abandoned_change(&self) {
        let _ = self.settings.subscribe().wait_for(|it| *it != self.buckets.settings()).await;
        sleep(TIME_TO_CHANGE).await;
    }

    /// Takes the text of a shorter grace period that is about to be set, or else reads the settings.
    pub(super) fn hear_of_settings(&self, text: &[u8]) {
        let grace = str::from_utf8(text).ok().and_then(|it| humantime::parse_duration(it).ok());
        match grace.filter(|&grace| check_grace(grace).is_ok()) {
            Some(grace) => self.settings.send_modify(|it| it.grace = it.grace.min(grace)),
            None => self.settings_changed.notify_one(),
        }
    }
}
