//! Whether the peer answers. A transport says who is dead, but only once the grace period is over.

use std::time::{Duration, Instant};

use isolatch::unstable::time_limit;

use super::Session;
use crate::frame::Frame;
use crate::pipe::Load;
use crate::transport::Ability;

/// A peer that has owed an answer for this long is late, and is not waited for where another will do.
pub const LATE: Duration = Duration::from_millis(250);
/// A packet this shortly before a call counts as an answer, so a run of calls needs no pings.
const JUST_BEFORE: Duration = Duration::from_millis(1);
/// After this long it is silent.
const SILENT_AFTER: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Contact {
    /// The load in the peer's latest packet, and when that came.
    pub heard: Option<(Load, Instant)>,
    /// Whether it has been pinged since.
    is_pinged: bool,
    /// How many pings it has answered.
    answers: u64,
}

impl Session {
    pub fn heard(&self) -> Option<(Load, Instant)> {
        self.contact.lock().heard
    }

    pub fn has_answered_since(&self, start: Instant) -> bool {
        self.heard().is_some_and(|(_, at)| at + JUST_BEFORE >= start)
    }

    /// Whether the peer has ever been pinged or heard.
    pub fn is_contacted(&self) -> bool {
        let contact = self.contact.lock();
        contact.is_pinged || contact.heard.is_some()
    }

    /// For how long the peer has owed an answer.
    pub fn silence(&self) -> Duration {
        self.pipe.lock().silence(Instant::now())
    }

    pub fn is_late(&self) -> bool {
        self.silence() >= LATE
    }

    pub fn is_silent(&self) -> bool {
        self.silence() >= SILENT_AFTER
    }

    /// Has the peer send a packet, unless it has been asked already.
    pub fn ping(&self) {
        if !std::mem::replace(&mut self.contact.lock().is_pinged, true) {
            // Any frame is acknowledged after a short delay, and no call has this number.
            let harmless = Frame::Cancel(u64::MAX);
            self.write(if self.peer.can(Ability::Ping) { &Frame::Ping } else { &harmless });
        }
    }

    pub(super) fn note_answer(&self) {
        let mut contact = self.contact.lock();
        if std::mem::take(&mut contact.is_pinged) {
            contact.answers += 1;
            drop(contact);
            self.changed.notify_waiters();
        }
    }

    /// Pings the peer, and gives whether it answers before it is silent.
    pub async fn answers(&self) -> bool {
        let before = self.contact.lock().answers;
        self.ping();
        self.until(|| self.contact.lock().answers > before).await
    }

    /// Waits for what the peer is to bring about. Gives `false` if it falls silent or leaves first.
    pub(super) async fn until(&self, is_done: impl Fn() -> bool) -> bool {
        loop {
            let changed = self.changed.notified();
            if is_done() {
                return true;
            }
            let left = SILENT_AFTER.saturating_sub(self.silence());
            if left.is_zero() || self.is_closed() {
                return false;
            }
            tokio::select! {
                () = changed => {}
                // It may have acknowledged all that it was sent, and stopped after that.
                () = time_limit(left) => self.ping(),
            }
        }
    }
}
