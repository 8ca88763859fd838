//! What passes between this member and one other, in both directions.
//!
//! The pipe's lock is the innermost. No handle is dropped under any lock, since that writes a frame.

mod anchors;
mod calling;
mod contact;
mod handles;
mod serving;

use std::collections::HashMap;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use isolatch::gateway::RemoteCaller;
use isolatch::unstable::{Caller, Payload, bail};
use isolatch::{Bytes, Result};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Sleep, sleep};
use tokio_util::task::AbortOnDropHandle;

use self::anchors::Anchors;
pub use self::calling::Answer;
use self::calling::Awaited;
use self::contact::Contact;
pub use self::contact::LATE;
use self::handles::Exports;
pub use self::handles::{MAX_EXPORTS, Proxy};
use super::{Local, Membership};
use crate::frame::Frame;
use crate::meters::Meters;
use crate::pipe::Pipe;
use crate::transport::Member;

/// Calls that may be open in each direction.
const MAX_CALLS: usize = 65_536;
/// Past this much that the other side has not taken, calls and results are refused.
const MAX_BACKLOG: usize = 256 << 20;
/// What a frame may hold beside a payload. A handle takes more room there than the limit counts.
const FRAME_SLACK: u64 = 32 << 20;

pub struct Session {
    pub peer: Member,
    pub membership: Weak<Membership>,
    pub exports: Exports,
    /// It has only these of [`Local`], since a handle keeps its session, and must not keep the host.
    pub meters: Arc<Meters>,
    changed: Arc<Notify>,
    is_leaving: AtomicBool,
    contact: Mutex<Contact>,
    anchors: Anchors,
    pipe: Mutex<Pipe>,
    has_output: Notify,
    /// Its own calls, which is `None` once the session is closed.
    awaited: Mutex<Option<HashMap<u64, Awaited>>>,
    calls: AtomicU64,
    serving: Mutex<HashMap<u64, AbortOnDropHandle<()>>>,
    /// Makes a caller here of one of the peer's guests.
    callers: Box<dyn Fn(RemoteCaller) -> Arc<dyn Caller> + Send + Sync>,
}

impl Session {
    pub fn new(peer: Member, membership: &Arc<Membership>) -> Arc<Self> {
        Arc::new(Self {
            anchors: Anchors::new(&membership.me, &peer),
            peer,
            membership: Arc::downgrade(membership),
            exports: Exports::default(),
            meters: membership.local.meters.clone(),
            changed: membership.local.changed.clone(),
            is_leaving: AtomicBool::new(false),
            contact: Mutex::default(),
            pipe: Mutex::new(Pipe::new(membership.me.payload_limit + FRAME_SLACK)),
            has_output: Notify::new(),
            awaited: Mutex::new(Some(HashMap::new())),
            calls: AtomicU64::new(0),
            serving: Mutex::default(),
            callers: Box::new(membership.local.gateway.callers()),
        })
    }

    pub fn write(&self, frame: &Frame) -> u64 {
        let frame = frame.encode();
        let offset = self.pipe.lock().write(&frame);
        self.has_output.notify_one();
        offset
    }

    pub fn backlog(&self) -> usize {
        self.pipe.lock().backlog()
    }

    pub fn is_used(&self) -> bool {
        self.pipe.lock().is_used()
    }

    pub fn is_leaving(&self) -> bool {
        self.is_leaving.load(Ordering::Relaxed)
    }

    pub fn is_closed(&self) -> bool {
        self.awaited.lock().is_none()
    }

    fn check_size(&self, payload: &Payload) -> Result<()> {
        let (name, limit) = (&self.peer.name, self.peer.payload_limit);
        if payload.size() as u64 > limit {
            bail!(
                Limit,
                "a payload for node `{name}` cannot be larger than its `limits.payload` of {limit} bytes"
            );
        }
        Ok(())
    }

    fn is_congested(&self) -> bool {
        self.backlog() > MAX_BACKLOG
    }

    /// For a call that has not begun, in either direction.
    fn check_backlog(&self) -> Result<()> {
        if self.is_congested() {
            bail!(Overloaded, "node `{}` has yet to take 256MiB that it was sent", self.peer.name);
        }
        Ok(())
    }

    /// Sends what there is to send, as the member `me`, until it is dropped.
    pub async fn run(self: Arc<Self>, me: u64, local: Arc<Local>) {
        let packets = async {
            let mut timer = pin!(sleep(Duration::ZERO));
            loop {
                let packet = self.packet(&local, &mut timer).await;
                self.meters.bytes_sent.increment(packet.len() as u64);
                local.transport.send(me, self.peer.id, packet).await;
            }
        };
        tokio::join!(biased; self.keep_sending_anchors(&local.gateway), packets);
    }

    async fn packet(&self, local: &Local, timer: &mut Pin<&mut Sleep>) -> Bytes {
        loop {
            let next = {
                let mut pipe = self.pipe.lock();
                pipe.limit_packets(local.transport.max_packet());
                pipe.packet(Instant::now(), || local.load())
            };
            match next {
                Ok(packet) => return packet,
                Err(None) => self.has_output.notified().await,
                Err(Some(at)) => {
                    if timer.is_elapsed() || timer.deadline() != at.into() {
                        timer.as_mut().reset(at.into());
                    }
                    tokio::select! {
                        biased;
                        () = self.has_output.notified() => {}
                        () = timer.as_mut() => {}
                    }
                }
            }
        }
    }

    pub fn receive(self: &Arc<Self>, membership: &Arc<Membership>, packet: &[u8]) {
        self.meters.bytes_received.increment(packet.len() as u64);
        let now = Instant::now();
        let received = self.pipe.lock().receive(packet, now);
        match received {
            Ok(load) => self.contact.lock().heard = Some((load, now)),
            Err(why) => {
                return tracing::warn!(node = self.peer.name, "a packet was rejected: {why}");
            }
        }
        while let Some(frame) = { self.pipe.lock().read() } {
            match Frame::decode(&frame) {
                Ok(frame) => self.handle_frame(membership, frame),
                Err(why) => tracing::warn!(
                    node = self.peer.name,
                    "a frame was rejected: {}",
                    why.escape_debug()
                ),
            }
        }
        self.note_answer();
        if self.pipe.lock().is_due_sooner() {
            self.has_output.notify_one();
        }
    }

    fn handle_frame(self: &Arc<Self>, membership: &Arc<Membership>, frame: Frame) {
        let gateway = &membership.local.gateway;
        match frame {
            Frame::Call(id, call) => self.serve(membership, id, *call),
            Frame::Cancel(id) => {
                let _task = self.serving.lock().remove(&id);
            }
            Frame::Events(id, batch) => {
                if let Some(relay) =
                    self.awaited.lock().as_mut().and_then(|open| open.get_mut(&id)?.relay.as_mut())
                {
                    relay.accept(&batch);
                }
            }
            Frame::Reply(id, outcome) => {
                let outcome = outcome.and_then(|values| self.lift(membership, values));
                if let Some(call) = self.take_awaited(id) {
                    call.end(Ok(outcome));
                }
            }
            Frame::Declined(id) => {
                if let Some(call) = self.take_awaited(id) {
                    call.end(Err(self.declined()));
                }
            }
            Frame::Release(object) => self.exports.release(object),
            Frame::Give { object, to, transfer } => membership.give(self, object, to, transfer),
            Frame::Claim { transfer, from } => membership.claim(self, transfer, from),
            Frame::Anchors { afresh, changes, more } => self.mirror(gateway, afresh, changes, more),
            Frame::List(root) => self.serve_listing(gateway, root),
            Frame::Listed(revision) => self.note_listing(gateway, revision),
            Frame::Watch(roots) => self.serve_watch(roots),
            Frame::Ping => self.pipe.lock().acknowledge(Instant::now()),
            Frame::Overdue(id) => membership.session(id).iter().for_each(|late| late.ping()),
            Frame::Goodbye => {
                if !self.is_leaving.swap(true, Ordering::Relaxed) && self.peer.is_node {
                    tracing::info!(node = self.peer.name, "a node is draining");
                }
                // The peer waits for that before it exits.
                self.pipe.lock().acknowledge(Instant::now());
            }
        }
    }

    /// Fails its calls, cancels the peer's, and releases all that the peer held.
    pub fn close(&self) {
        let awaited = self.awaited.lock().take();
        let _serving = std::mem::take(&mut *self.serving.lock());
        self.exports.close();
        // The sending task may still be running. It must not send a call that is said not to have begun.
        let pipe = std::mem::replace(&mut *self.pipe.lock(), Pipe::new(0));
        for call in awaited.into_iter().flat_map(HashMap::into_values) {
            let may_have_run = pipe.has_sent(call.offset);
            self.meters.calls_lost.increment(may_have_run.into());
            call.end(Err(self.lost(may_have_run)));
        }
        self.changed.notify_waiters();
    }
}
