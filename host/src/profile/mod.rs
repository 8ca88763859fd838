//! Measuring where the time goes in circuits, steps and calls, guests' included.
//!
//! It may use `stats`, and knows of calls only through their events.

mod catalogue;
mod chrome;
mod graph;
mod layout;
mod recorder;
mod statistics;
mod table;
mod timeline;
mod viewer;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use graph::Graph;
use isolatch_core::observe::{Diagram, Event, Observed, Scope};
use isolatch_core::unstable::events::{Interest, Listener, listened};
use layout::Layout;
use parking_lot::Mutex;
use recorder::Recorder;
pub use statistics::{Kind, Phases, Row, Statistics};

/// Times every circuit, gate, latch, step and call that runs under [`measure`](Self::measure).
///
/// Clones are the same profiler. Its memory is bounded, however long it runs.
///
/// ```
/// # tokio::runtime::Runtime::new().unwrap().block_on(async {
/// # let math = isolatch::Host::new(Default::default())?.load(isolatch_guests::MATH).await?;
/// let profiler = isolatch::Profiler::start();
/// let sum: i64 = profiler.measure(math.call("add", (1, 2))).await?;
/// profiler.stop();
/// println!("{}", profiler.statistics());
/// assert_eq!(profiler.statistics().rows[0].name, "math.add");
/// # isolatch::Result::<()>::Ok(()) }).unwrap();
/// ```
#[derive(Clone)]
pub struct Profiler(Arc<Mutex<Recorder>>);

impl Profiler {
    /// Makes a profiler whose timeline begins now.
    pub fn start() -> Self {
        Self(Arc::new(Mutex::new(Recorder::new())))
    }

    /// Gives a future to await in this one's place. Any number may run at once.
    ///
    /// What it runs must be awaited inside it. A task that it spawns needs a `measure` of its own.
    pub fn measure<F: IntoFuture>(&self, future: F) -> Observed<F::IntoFuture> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let number = NEXT.fetch_add(1, Ordering::Relaxed);
        listened(future, Arc::new(Tap { recorder: self.0.clone(), number }))
    }

    /// Measures no more. What is still running goes on, and is not counted.
    pub fn stop(&self) {
        self.0.lock().stop();
    }

    /// The figures for all that has ended so far.
    pub fn statistics(&self) -> Statistics {
        self.0.lock().statistics()
    }

    /// A page that needs no network, with the graph, the timeline and the statistics.
    pub fn html(&self) -> String {
        viewer::page(&self.layout())
    }

    /// The timeline as JSON in Chrome's trace event format, which Perfetto opens.
    pub fn chrome_trace(&self) -> String {
        chrome::trace(&self.layout())
    }

    fn layout(&self) -> Layout {
        // Running work waits for the copy, but not for the rest.
        let recording = self.0.lock().recording();
        Layout::of(recording)
    }
}

impl fmt::Debug for Profiler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Profiler").finish_non_exhaustive()
    }
}

/// One `measure`. They are numbered so that one inside another does not count things twice.
struct Tap {
    recorder: Arc<Mutex<Recorder>>,
    number: u64,
}

impl Listener for Tap {
    fn hear(&self, event: &Event) {
        self.recorder.lock().hear(self.number, event);
    }

    fn interest(&self) -> Interest {
        Interest { diagrams: true, ..Interest::default() }
    }

    fn see(&self, circuit: &Scope, diagram: &dyn Fn() -> Diagram) {
        let Some(series) = self.recorder.lock().claim_graph(circuit) else { return };
        let graph = Graph::of(&diagram());
        self.recorder.lock().keep_graph(series, graph);
    }
}
