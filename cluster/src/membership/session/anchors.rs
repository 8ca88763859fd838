//! The anchors that pass between two members.
//!
//! A node sends those under a path when the peer lists it, and each change while the peer watches
//! it. There are two exceptions, in which all are sent unasked: to and from a member of the first
//! release, and from a client, which nobody asks.

use std::sync::Arc;
use std::time::Duration;

use isolatch::gateway::{Feed, Gateway, News};
use isolatch::node::Change;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::sleep;

use super::Session;
use crate::frame::Frame;
use crate::transport::{Ability, Member};

const ANCHORS_PER_FRAME: usize = 1000;
/// How often a peer that is congested is checked for room.
const CONGESTION_PAUSE: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Anchors {
    own: Mutex<Own>,
    /// Notified when the peer watches other paths.
    rewatched: Notify,
    theirs: Mutex<Theirs>,
}

/// What the peer knows and wants of this host's anchors.
#[derive(Default)]
struct Own {
    feed: Feed,
    watched: Vec<String>,
    /// Whether it waits for a first frame, even an empty one.
    is_awaited: bool,
}

/// What this host has asked for and has been told of the peer's.
#[derive(Default)]
struct Theirs {
    watched: Vec<String>,
    listings_asked: u64,
    listings_answered: u64,
    have_arrived: bool,
    /// The first frames of anchors that are sent afresh. They count only when they are all there.
    afresh: Option<Vec<Change>>,
}

impl Anchors {
    pub fn new(me: &Member, peer: &Member) -> Self {
        let mut own = Own::default();
        if !me.is_node || !peer.can(Ability::Watch) {
            (own.watched, own.is_awaited) = (vec![String::new()], me.is_node);
        }
        Self { own: own.into(), ..Self::default() }
    }
}

impl Session {
    pub(super) async fn keep_sending_anchors(&self, gateway: &Gateway) {
        loop {
            let rewatched = self.anchors.rewatched.notified();
            match self.send_anchors(gateway) {
                Some(revision) => tokio::select! {
                    () = gateway.anchors_change(revision) => {}
                    () = rewatched => {}
                },
                None if self.anchors.own.lock().watched.is_empty() => rewatched.await,
                None => sleep(CONGESTION_PAUSE).await,
            }
        }
    }

    /// Sends the changes that the peer watches for, and gives the revision after them. This goes
    /// ahead of each call and reply, so that no watcher hears of a worker before it sees it start.
    pub(super) fn send_anchors(&self, gateway: &Gateway) -> Option<u64> {
        let Own { feed, watched, is_awaited } = &mut *self.anchors.own.lock();
        if watched.is_empty() || self.is_congested() {
            return None;
        }
        let mut news = gateway.anchor_news(feed, watched);
        news.afresh |= std::mem::take(is_awaited);
        Some(self.write_news(news))
    }

    fn write_news(&self, News { mut changes, mut afresh, revision }: News) -> u64 {
        while afresh || !changes.is_empty() {
            let rest = changes.split_off(changes.len().min(ANCHORS_PER_FRAME));
            self.write(&Frame::Anchors { afresh, more: !rest.is_empty(), changes });
            (afresh, changes) = (false, rest);
        }
        revision
    }

    pub(super) fn serve_listing(&self, gateway: &Gateway, root: String) {
        let feed = &mut self.anchors.own.lock().feed;
        let revision = self.write_news(gateway.anchor_news(feed, &[root]));
        self.write(&Frame::Listed(revision));
    }

    pub(super) fn serve_watch(&self, roots: Vec<String>) {
        self.anchors.own.lock().watched = roots;
        self.anchors.rewatched.notify_waiters();
    }

    pub(super) fn mirror(
        &self,
        gateway: &Gateway,
        afresh: bool,
        mut changes: Vec<Change>,
        more: bool,
    ) {
        let mut theirs = self.anchors.theirs.lock();
        let earlier = theirs.afresh.take().or_else(|| afresh.then(Vec::new));
        let afresh = earlier.is_some();
        if let Some(mut earlier) = earlier {
            earlier.append(&mut changes);
            if more {
                return theirs.afresh = Some(earlier);
            }
            changes = earlier;
        }
        gateway.mirror(self.peer.address, afresh, changes);
        if !std::mem::replace(&mut theirs.have_arrived, true) {
            self.changed.notify_waiters();
        }
    }

    pub(super) fn note_listing(&self, gateway: &Gateway, revision: u64) {
        gateway.reach_revision(revision);
        self.anchors.theirs.lock().listings_answered += 1;
        self.changed.notify_waiters();
    }

    /// Asks at once for the peer's anchors under a path. The future gives whether they came.
    pub fn fetch_anchors(self: Arc<Self>, root: &str) -> impl Future<Output = bool> + use<> {
        // Requests must not pile up for a peer that takes none.
        let is_asked = self.peer.can(Ability::Watch) && !self.is_silent() && !self.is_congested();
        let number = is_asked.then(|| {
            let mut theirs = self.anchors.theirs.lock();
            self.write(&Frame::List(root.to_owned()));
            theirs.listings_asked += 1;
            theirs.listings_asked
        });
        async move {
            let theirs = || self.anchors.theirs.lock();
            match number {
                Some(number) => self.until(|| theirs().listings_answered >= number).await,
                None if self.peer.can(Ability::Watch) => false,
                None => self.answers().await && self.until(|| theirs().have_arrived).await,
            }
        }
    }

    /// Has the peer send each change under these paths, and no others.
    pub fn watch_anchors(&self, roots: &[String]) {
        let roots = roots.iter().filter(|root| self.peer.may_have_anchors(root));
        let mut theirs = self.anchors.theirs.lock();
        if roots.clone().eq(&theirs.watched) || self.is_silent() || self.is_congested() {
            return;
        }
        theirs.watched = roots.cloned().collect();
        if self.peer.can(Ability::Watch) {
            self.write(&Frame::Watch(theirs.watched.clone()));
        } else if !theirs.have_arrived {
            // It sends them all, once it has heard of this member.
            self.ping();
        }
    }
}
