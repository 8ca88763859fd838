//! Seeing what happens in circuits, steps and calls, on both sides of the sandbox wall.
//!
//! Each of those is a [`Scope`], in which [`Event`]s happen. A listener that is attached to one
//! hears all that is beneath it too. With no listener, no scope or event is made.

mod debug;
pub(crate) mod describe;
mod diagram;
mod event;
pub(crate) mod observer;
pub(crate) mod relay;
mod spy;
pub(crate) mod wrap;

pub(crate) use debug::Printer;
pub(crate) use describe::{Describe, describe_debug, describe_plainly};
pub use diagram::Diagram;
pub(crate) use diagram::Shape;
pub use event::{Event, EventKind, Scope, ScopeKind, Timing};
pub(crate) use observer::{Audience, Listener, Observer};
pub use spy::Events;
pub use wrap::{Observe, Observed};
pub(crate) use wrap::{follow, observed};
