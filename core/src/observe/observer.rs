//! Who listens, and how a new scope finds them.
//!
//! As with a circuit's parent, they are on the thread while an observed future is polled.

use std::borrow::Cow;
use std::cell::RefCell;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use tracing::dispatcher::{self, DefaultGuard};
use tracing::{Level, Span};

use super::{Diagram, Event, EventKind, Scope, ScopeKind};
use crate::Error;
pub use crate::runtime::now;

/// Subscribers close a line of spans by recursion, so scopes that lie deeper get none.
const DEEPEST_SPAN: usize = 128;

thread_local! {
    static CURRENT: RefCell<Option<Audience>> = const { RefCell::new(None) };
}

/// Hears events. It must neither block nor panic.
pub trait Listener: Send + Sync {
    /// Hears one.
    fn hear(&self, event: &Event);

    /// What it wants. It is asked when a scope begins.
    fn interest(&self) -> Interest;

    /// Whether it hears the scopes beneath the one that it is attached to.
    fn hears_children(&self) -> bool {
        true
    }

    /// Learns the shape of a circuit that has started.
    fn see(&self, _circuit: &Scope, _diagram: &dyn Fn() -> Diagram) {}

    /// Whether it stands for one that may be gone.
    fn is_loose(&self) -> bool {
        false
    }
}

impl Listener for Weak<dyn Listener> {
    fn hear(&self, event: &Event) {
        self.upgrade().inspect(|listener| listener.hear(event));
    }

    fn interest(&self) -> Interest {
        self.upgrade().map(|listener| listener.interest()).unwrap_or_default()
    }

    fn see(&self, circuit: &Scope, diagram: &dyn Fn() -> Diagram) {
        self.upgrade().inspect(|listener| listener.see(circuit, diagram));
    }

    fn is_loose(&self) -> bool {
        true
    }
}

/// What costs something, and so is done only if a listener asks.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Interest {
    /// Values are formatted.
    pub values: bool,
    /// Stray futures run on.
    pub zombies: bool,
    /// Circuits tell their shape.
    pub diagrams: bool,
}

impl Interest {
    /// As the WIT contract's `wants`, for a call that somebody listens to.
    pub fn to_bits(self) -> u32 {
        1 | u32::from(self.values) << 1
            | u32::from(self.zombies) << 2
            | u32::from(self.diagrams) << 3
    }

    /// `None` if nobody listens.
    pub fn from_bits(wants: u32) -> Option<Self> {
        let [events, values, zombies, diagrams] = [1, 2, 4, 8].map(|bit| wants & bit != 0);
        events.then_some(Self { values, zombies, diagrams })
    }
}

type Listeners = SmallVec<[Arc<dyn Listener>; 2]>;

/// What a scope that begins here inherits.
#[derive(Clone, Default)]
pub struct Audience(Arc<AudienceState>);

#[derive(Clone, Default)]
struct AudienceState {
    scope: Option<Scope>,
    listeners: Listeners,
    /// For the scope alone.
    own: Listeners,
    span: Option<OwnSpan>,
    interest: Interest,
}

/// A span that is closed under the subscriber that made it. `tracing-subscriber` tells the thread's
/// subscriber to release the parent, which panics if that is another.
#[derive(Clone)]
struct OwnSpan(Span);

impl OwnSpan {
    fn use_its_subscriber(&self) -> Option<DefaultGuard> {
        self.0.with_subscriber(|(_, subscriber)| dispatcher::set_default(subscriber))
    }
}

impl Drop for OwnSpan {
    fn drop(&mut self) {
        let _subscriber = self.use_its_subscriber();
        self.0 = Span::none();
    }
}

impl Audience {
    /// That of whatever is being polled.
    pub fn current() -> Option<Self> {
        CURRENT.try_with(|current| current.borrow().clone()).ok().flatten()
    }

    /// The same with one more listener.
    pub fn and(audience: Option<Self>, listener: Arc<dyn Listener>) -> Self {
        let mut state = audience.map(|it| Arc::unwrap_or_clone(it.0)).unwrap_or_default();
        state.listeners.push(listener);
        Self(Arc::new(state))
    }

    /// The same, without keeping the listeners. It is for a guest's call, which the guest could
    /// leave open for good, and with it a spy's stream.
    pub fn loosely(&self) -> Self {
        let loosen = |listener: &Arc<dyn Listener>| match listener.is_loose() {
            true => listener.clone(),
            false => Arc::new(Arc::downgrade(listener)) as _,
        };
        let listeners = self.0.listeners.iter().map(loosen).collect();
        Self(Arc::new(AudienceState {
            listeners,
            own: Listeners::new(),
            ..AudienceState::clone(&self.0)
        }))
    }

    /// Runs `work` with this on the thread, or with nobody.
    #[inline(always)]
    pub fn over<T>(audience: Option<&Self>, work: impl FnOnce() -> T) -> T {
        let _span = audience.and_then(Self::span).map(Span::enter);
        let swap = |audience| CURRENT.try_with(|current| current.replace(audience)).ok().flatten();
        let _restore = scopeguard::guard(swap(audience.cloned()), |outer| drop(swap(outer)));
        work()
    }

    /// The scope that they are in, if any.
    pub fn scope(&self) -> Option<&Scope> {
        self.0.scope.as_ref()
    }

    /// Its span, if `tracing` wants one.
    fn span(&self) -> Option<&Span> {
        self.0.span.as_ref().map(|OwnSpan(span)| span)
    }

    /// Runs `work` inside the span, under the subscriber that made it. A worker's task may have another.
    pub fn in_span<T>(&self, work: impl FnOnce() -> T) -> T {
        let _subscriber = self.0.span.as_ref().and_then(OwnSpan::use_its_subscriber);
        let _span = self.span().map(Span::enter);
        work()
    }

    /// What any of them wants.
    pub fn interest(&self) -> Interest {
        self.0.interest
    }

    /// Tells them of something that has just happened in their scope.
    pub fn emit(&self, kind: EventKind) {
        self.emit_at(now(), kind);
    }

    pub(super) fn emit_at(&self, at: Duration, kind: EventKind) {
        let Some(scope) = self.0.scope.clone() else { return };
        let event = Event { scope, at, kind };
        self.0.listeners.iter().chain(&self.0.own).for_each(|listener| listener.hear(&event));
    }

    pub(crate) fn show(&self, diagram: &dyn Fn() -> Diagram) {
        if let Some(scope) = self.scope().filter(|_| self.0.interest.diagrams) {
            self.0.listeners.iter().for_each(|listener| listener.see(scope, diagram));
        }
    }
}

/// A scope that somebody listens to. If it is dropped before it has ended, it was cancelled.
pub struct Observer {
    audience: Audience,
    ended: AtomicBool,
}

impl Observer {
    /// Whether a scope that began here would be heard.
    #[inline]
    pub fn is_wanted() -> bool {
        CURRENT.try_with(|current| current.borrow().is_some()).unwrap_or(false) || wants_spans()
    }

    /// Begins a scope beneath the current one, with further listeners of its own.
    pub(crate) fn begin(
        kind: ScopeKind,
        name: Cow<'static, str>,
        attached: Vec<Arc<dyn Listener>>,
    ) -> Self {
        Self::begin_at(now(), Audience::current().as_ref(), (kind, name, None), attached)
    }

    pub(super) fn begin_at(
        at: Duration,
        parent: Option<&Audience>,
        (kind, name, isolate): (ScopeKind, Cow<'static, str>, Option<Arc<str>>),
        attached: Vec<Arc<dyn Listener>>,
    ) -> Self {
        let inherited = parent.into_iter().flat_map(|parent| parent.0.listeners.iter().cloned());
        let (mut listeners, mut own) = (Listeners::new(), Listeners::new());
        for listener in attached.into_iter().chain(inherited) {
            if listener.hears_children() { &mut listeners } else { &mut own }.push(listener);
        }
        let interest = listeners.iter().chain(&own).map(|it| it.interest()).fold(
            Interest::default(),
            |a, b| Interest {
                values: a.values || b.values,
                zombies: a.zombies || b.zombies,
                diagrams: a.diagrams || b.diagrams,
            },
        );
        let scope = Scope::new(kind, name, parent.and_then(Audience::scope).cloned(), isolate);
        let is_wanted = || scope.depth() < DEEPEST_SPAN && wants_spans();
        // One from elsewhere is not being polled, so its parent's span is not the current one.
        let span = match parent.filter(|_| scope.isolate().is_some()) {
            Some(parent) => parent
                .span()
                .and_then(|above| parent.in_span(|| is_wanted().then(|| span(&scope, above.id())))),
            None => is_wanted().then(|| span(&scope, Span::current().id())),
        };
        let audience = Audience(Arc::new(AudienceState {
            scope: Some(scope),
            listeners,
            own,
            span,
            interest,
        }));
        audience.emit_at(at, EventKind::Started);
        Self { audience, ended: AtomicBool::new(false) }
    }

    /// Those who listen to it.
    pub fn audience(&self) -> &Audience {
        &self.audience
    }

    /// A value's text, if anybody reads it.
    pub(crate) fn value(&self, describe: impl FnOnce() -> String) -> String {
        if !self.audience.interest().values {
            return String::new();
        }
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(describe))
            .unwrap_or_else(|_| "<its `Debug` panicked>".to_owned())
    }

    pub(crate) fn end<T>(&self, outcome: Result<T, &Error>, describe: impl FnOnce(T) -> String) {
        let kind = match outcome {
            Ok(value) => EventKind::Completed { value: self.value(|| describe(value)) },
            Err(error) => {
                let (kind, message) = EventKind::failure(error);
                EventKind::Failed { kind, message }
            }
        };
        self.end_at(now(), kind);
    }

    pub(super) fn end_at(&self, at: Duration, kind: EventKind) {
        if self.ended.swap(true, Ordering::Relaxed) {
            return;
        }
        if let Some(span) = self.audience.span() {
            span.record(
                "outcome",
                match &kind {
                    EventKind::Completed { .. } => "ok",
                    EventKind::Failed { kind, .. } => kind.name(),
                    _ => "cancelled",
                },
            );
        }
        self.audience.emit_at(at, kind);
    }

    pub(crate) fn cancel(&self) {
        if !self.ended.load(Ordering::Relaxed) {
            self.end_at(now(), EventKind::Cancelled);
        }
    }
}

impl Drop for Observer {
    fn drop(&mut self) {
        self.cancel();
    }
}

/// A guest's scopes become spans in its host.
fn wants_spans() -> bool {
    cfg!(not(target_family = "wasm")) && tracing::span_enabled!(target: "isolatch", Level::DEBUG)
}

fn span(scope: &Scope, parent: Option<tracing::Id>) -> OwnSpan {
    macro_rules! named {
        ($kind:literal) => {
            tracing::debug_span!(
                target: "isolatch",
                parent: parent,
                $kind,
                name = %crate::text::Escaped(scope.name()),
                isolate = scope.isolate(),
                outcome = tracing::field::Empty,
            )
        };
    }
    OwnSpan(match scope.kind() {
        ScopeKind::Circuit => named!("circuit"),
        ScopeKind::Step => named!("step"),
        ScopeKind::Call => named!("call"),
    })
}
