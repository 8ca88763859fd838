//! The node, as a guest's isolates and the pool reach it.

use std::sync::{Arc, Weak};

use isolatch_core::unstable::text::Escaped;
use isolatch_core::unstable::{BoxFuture, Payload, RawHandle, new};
use isolatch_core::{Handle, Result, Worker};
use tracing::instrument::{Instrument, WithSubscriber};

use super::NodeState;
use super::guest::{AbandonOnDrop, GuestState, while_loaded};
use super::object::NodeObject;
use crate::config::Policy;
use crate::instance::{Credentials, Environment, Isolate, IsolateState, MethodQueue};
use crate::limits::Deadline;
use crate::pool::WorkerRunner;
use crate::workers::{Driver, Reference};

impl GuestState {
    /// For a script's top level, which runs before there is a guest that could be called.
    pub fn while_loading(node: &Arc<NodeState>, policy: &Policy) -> Arc<Self> {
        Self::new(node, policy, Weak::<NodeObject>::new(), false)
    }
}

impl Environment for GuestState {
    fn credentials(&self) -> Arc<Credentials> {
        self.credentials.clone()
    }

    fn method_queue(&self) -> Arc<MethodQueue> {
        MethodQueue::new(self.method_threads.clone(), self.node.registry.runtime.clone())
    }

    fn own_guest(&self) -> Handle {
        while_loaded(self.object.clone())
    }

    fn node(self: Arc<Self>) -> Handle {
        Handle::from_object(Arc::new(NodeObject { node: self.node.clone(), holder: Some(self) }))
    }

    fn handle_to(&self, isolate: &Arc<IsolateState>, object: u64) -> Result<Handle> {
        Ok(Reference::first(self.worker(isolate)?, object))
    }

    fn object_of(&self, isolate: &Arc<IsolateState>, handle: &Handle) -> Option<u64> {
        Reference::number_in(isolate, handle)
    }

    fn worker_ended(&self, address: Worker) {
        if let Some(worker) = self.node.registry.living(address) {
            worker.finish(|record_end| self.node.anchors.remove(address, record_end));
        }
    }
}

impl WorkerRunner for GuestState {
    fn run_worker(&self, isolate: Box<Isolate>, deadline: Deadline) -> BoxFuture<Result<Payload>> {
        let worker = match self.worker(isolate.shared()) {
            Ok(worker) => worker,
            Err(error) => return Box::pin(std::future::ready(Err(error))),
        };
        let (guest, address) = (Escaped(&self.credentials.name), worker.address);
        worker.isolate.relays.emit(isolate.calls(), new::worker_started(address));
        // It outlives the call, whose span must not wait for it.
        let span =
            tracing::debug_span!(target: "isolatch", parent: None, "worker", %guest, %address);
        span.follows_from(tracing::Span::current());
        let (task, function) = Driver::start(isolate, worker.clone(), deadline);
        self.node.registry.runtime.spawn(task.instrument(span).with_current_subscriber());
        let abandon = AbandonOnDrop(Some(Arc::new(worker.into())));
        Box::pin(async move { (function.await, abandon.disarm()).0 })
    }
}
