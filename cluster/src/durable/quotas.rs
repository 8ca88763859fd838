//! Holds each guest to its bounds on keys, bytes and alarms, across all nodes.
//!
//! A node reserves room before it commits, so no bound is ever passed. It reserves a little more than
//! it needs, so that most commits write nothing here. One that is killed does not give that back.

use std::collections::HashMap;
use std::sync::Arc;

use isolatch::Result;
use isolatch::gateway::Usage;
use parking_lot::Mutex;

use super::records::{Head, Records, escape};

/// The most that is reserved ahead, and the largest share of a bound that this may be.
const AHEAD: Usage = Usage { keys: 64, bytes: 64 << 10, alarms: 64 };
const SHARE_OF_BOUND: i64 = 4096;
const NONE: Usage = Usage { keys: 0, bytes: 0, alarms: 0 };

pub struct Quotas {
    records: Arc<Records>,
    /// What this node has reserved for each guest, and not used.
    spare: Mutex<HashMap<String, Arc<tokio::sync::Mutex<Usage>>>>,
}

fn ahead(most: Usage) -> Usage {
    AHEAD.zip(most, |ahead, most| ahead.min(most / SHARE_OF_BOUND))
}

impl Quotas {
    pub fn new(records: Arc<Records>) -> Self {
        Self { records, spare: Mutex::default() }
    }

    fn spare(&self, guest: &str) -> Arc<tokio::sync::Mutex<Usage>> {
        self.spare.lock().entry(guest.to_owned()).or_default().clone()
    }

    /// Takes room for what grows in a commit that is about to be made.
    pub async fn take(&self, guest: &str, growth: Usage, most: Usage) -> Result<()> {
        let wanted = growth.zip(NONE, i64::max);
        if wanted == NONE {
            return Ok(());
        }
        let mut spare = self.spare(guest).lock_owned().await;
        let lacking = (wanted + -*spare).zip(NONE, i64::max);
        if lacking != NONE {
            let reserve = |reserved: Usage| {
                reserved.check_growth(lacking, most, guest)?;
                let more = (lacking + ahead(most)).zip(most + -reserved, i64::min);
                Ok(lacking.zip(more, |lacking, more| if lacking > 0 { more } else { 0 }))
            };
            *spare = *spare + self.add(guest, reserve).await?;
        }
        *spare = *spare + -wanted;
        Ok(())
    }

    /// Gives back the room of what has shrunk in a commit that has been made.
    pub async fn give_back(&self, guest: &str, growth: Usage, most: Usage) {
        let freed = (-growth).zip(NONE, i64::max);
        if freed != NONE {
            let mut spare = self.spare(guest).lock_owned().await;
            *spare = *spare + freed;
            let excess = spare
                .zip(ahead(most), |spare, kept| if spare > 2 * kept { spare - kept } else { 0 });
            self.release(guest, &mut spare, excess).await;
        }
    }

    /// Gives back all that is spare.
    pub async fn release_all(&self) {
        let all = self.spare.lock().clone();
        for (guest, spare) in all {
            let mut spare = spare.lock().await;
            let excess = *spare;
            self.release(&guest, &mut spare, excess).await;
        }
    }

    /// A write that fails may have been made, so the room is gone from here either way.
    async fn release(&self, guest: &str, spare: &mut Usage, excess: Usage) {
        *spare = *spare + -excess;
        if excess != NONE
            && let Err(error) = self.add(guest, |_| Ok(-excess)).await
        {
            tracing::debug!(%error, "cannot give back a guest's room");
        }
    }

    /// Adds to what all nodes have reserved, and gives what it added.
    async fn add(&self, guest: &str, more: impl Fn(Usage) -> Result<Usage>) -> Result<Usage> {
        let key = format!("u.{}", escape(guest));
        loop {
            let (head, revision) = self.records.read(&key).await?;
            let reserved = head.map_or(NONE, |head| head.about);
            let more = more(reserved)?;
            let head = Head::new((reserved + more).zip(NONE, i64::max), None);
            if self.records.write(&key, &head, revision).await?.is_some() {
                return Ok(more);
            }
        }
    }
}
