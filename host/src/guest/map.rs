//! Starts the calls of a map from the host's threads.
//!
//! A map makes more calls than the pool has slots, so that no slot stays empty while a result makes
//! its way back to the caller. They wait here and not in the pool's queue. There they would hold up
//! the guest's other callers, and would run even while their results pile up.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;

use isolatch_core::node::{IteratorOrStream, Map, MapInputs};
use isolatch_core::unstable::events::Audience;
use isolatch_core::unstable::{
    Backlog, Counted, Method, Object, Payload, RawHandle, Reply, Request, map,
};
use isolatch_core::{Error, Handle, Result, Untyped, err};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::sync::{Semaphore, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::Guest;
use super::loaded::{HostedGuest, LoadedGuest};
use crate::limits::outcome_size;
use crate::threads::{spawn, yield_once};

impl Guest {
    /// Calls a function once for each input, on every core, and gives the results in order.
    ///
    /// The inputs are an iterator or a stream of tuples. They are taken only as there is room, so
    /// there may be any number. [`Map`] has the bounds.
    ///
    /// ```
    /// # tokio::runtime::Runtime::new().unwrap().block_on(async {
    /// # let math = isolatch::Host::new(Default::default())?.load(isolatch_guests::MATH).await?;
    /// use futures::TryStreamExt;
    ///
    /// let sums = math.map::<i64>("add", (1..=3).map(|n| (n, 10)));
    /// assert_eq!(sums.try_collect::<Vec<_>>().await?, [11, 12, 13]);
    /// # isolatch::Result::<()>::Ok(()) }).unwrap();
    /// ```
    pub fn map<'a, R: DeserializeOwned>(
        &self,
        function: &str,
        inputs: impl MapInputs<Itself: IteratorOrStream<'a, impl Sized>>,
    ) -> Map<'a, R> {
        let HostedGuest { host, loaded } = &*self.inner;
        let (slots, runtime) = (host.pool().size(), &host.node_state().registry.runtime);
        let queue = Arc::new(Queue {
            jobs: Mutex::default(),
            unclaimed: Semaphore::new(0),
            backlog: Arc::default(),
            waiting_for_room: tokio::sync::Mutex::default(),
        });
        let tasks = (0..slots).map(|_| spawn(runtime, run(loaded.clone(), queue.clone())));
        let backlog = queue.backlog.clone();
        let queued = QueuedGuest { _tasks: tasks.collect(), queue, guest: self.inner.clone() };
        map(&Handle::<Untyped>::from_object(Arc::new(queued)), function, inputs, slots, backlog)
    }
}

/// A guest whose calls wait for one of a map's tasks.
struct QueuedGuest {
    /// Dropping these cancels the calls that have started.
    _tasks: Vec<AbortOnDropHandle<()>>,
    queue: Arc<Queue>,
    guest: Arc<HostedGuest>,
}

/// A call, and where to send its outcome with what counts that in the backlog.
type Job = (Method, Request, oneshot::Sender<(Result<Payload>, Counted)>);

/// The calls that have not started.
///
/// Tasks that shared a channel would pass its lock to one another. Tokio runs a task on the thread
/// that woke it, so they would all take turns on one core.
struct Queue {
    /// It is bounded by the map's inputs in hand.
    jobs: Mutex<VecDeque<Job>>,
    /// One permit for each job that no task has come for.
    unclaimed: Semaphore,
    backlog: Arc<Backlog>,
    /// Held by the one task that may wait on the backlog.
    waiting_for_room: tokio::sync::Mutex<()>,
}

impl Queue {
    fn push(&self, job: Job) {
        self.jobs.lock().push_back(job);
        self.unclaimed.add_permits(1);
    }

    /// Gives the oldest job, once its result will have room.
    async fn pop(&self) -> Option<Job> {
        self.unclaimed.acquire().await.ok()?.forget();
        if !self.backlog.has_room() {
            let _turn = self.waiting_for_room.lock().await;
            self.backlog.room().await;
        }
        self.jobs.lock().pop_front()
    }
}

impl Object for QueuedGuest {
    fn start(self: Arc<Self>, method: &Method, mut request: Request) -> Reply {
        let (sender, outcome) = oneshot::channel();
        request.context.is_handed_in = !self.guest.host.pool().is_on_runtime();
        // Each task makes one call at a time, so a quick one can run in place there.
        request.batch = 0;
        self.queue.push((method.clone(), request, sender));
        Reply::later(async {
            let (outcome, counted) =
                outcome.await.map_err(|_| err!(Cancelled, "the host has stopped"))?;
            counted.hand_over();
            outcome
        })
    }

    fn title(&self, method: &str, request: &Request) -> Cow<'static, str> {
        self.guest.title(method, request)
    }

    fn locate(&self, error: Error, function: &str) -> Error {
        self.guest.locate(error, function)
    }
}

/// Makes calls one after another.
async fn run(guest: Arc<LoadedGuest>, queue: Arc<Queue>) {
    while let Some((method, request, mut sender)) = queue.pop().await {
        let audience = request.context.audience.clone();
        let call = async {
            Audience::over(audience.as_ref(), || guest.clone().start(&method, request))
                .outcome()
                .await
        };
        let mut outcome = tokio::select! {
            biased;
            () = sender.closed() => continue,
            outcome = call => outcome,
        };
        let size = outcome_size(&mut outcome);
        let _ = sender.send((outcome, queue.backlog.add(size)));
        // Calls that run in place never wait, and would keep this thread from other guests.
        yield_once().await;
    }
}
