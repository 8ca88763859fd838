//! Makes the values whose public types have no constructor.

#![expect(missing_docs, reason = "each takes the fields of the type that it gives")]

pub use crate::error::error_kind;
use crate::node::{Anchored, Exit, Origin, Remains};
use crate::observe::{EventKind, Timing};
use crate::{Frame, Location, Worker};

/// `incarnation` is random for each start of a host, whose own address has the serial 0.
pub fn address(incarnation: u64, serial: u64) -> Worker {
    Worker { incarnation, serial }
}

/// The address of the host that a worker is on.
pub fn host_address(worker: Worker) -> Worker {
    Worker { serial: 0, ..worker }
}

pub fn anchored(path: String, worker: Worker, guest: String) -> Anchored {
    Anchored { path, worker, guest }
}

pub fn durable_class(guest: crate::Handle, class: String) -> crate::node::DurableClass {
    crate::node::DurableClass { guest, class }
}

pub fn origin(node: String, worker: Worker) -> Origin {
    Origin { node, worker }
}

pub fn remains(guest: String, exit: Exit, output: String) -> Remains {
    Remains { guest, exit, output }
}

pub fn timed(isolate: String, timing: Timing) -> EventKind {
    EventKind::Timed { isolate, timing }
}

pub fn worker_started(worker: Worker) -> EventKind {
    EventKind::WorkerStarted { worker }
}

pub fn location(file: String, line: u32) -> Location {
    Location { file, line }
}

pub fn circuit_frame(name: String, gate: Option<String>, latch: Option<String>) -> Frame {
    Frame::Circuit { name, gate, latch }
}

pub fn step_frame(name: String) -> Frame {
    Frame::Step { name }
}

pub fn call_frame(guest: String, function: String) -> Frame {
    Frame::Call { guest, function }
}

pub fn method_frame(owner: String, method: String) -> Frame {
    Frame::Method { owner, method }
}
