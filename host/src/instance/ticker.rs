//! The clock that interrupts guests.
//!
//! It has an OS thread of its own, since the guests that it must interrupt can fill every other.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::{self, JoinHandle, Thread};
use std::time::Duration;

use parking_lot::Mutex;
use wasmtime::Engine;

pub const TICK: Duration = Duration::from_millis(1);
const IDLE_TICKS_BEFORE_PARKING: u32 = 50;
const COUNTS: usize = 32;

thread_local! {
    /// Which of the counts this thread uses.
    static COUNT: usize = {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        THREADS.fetch_add(1, SeqCst) % COUNTS
    };
}

/// Owns the thread.
pub struct Ticker {
    clock: Clock,
    thread: Option<JoinHandle<()>>,
}

/// Tells the thread when it is needed.
#[derive(Clone)]
pub struct Clock {
    shared: Arc<Shared>,
    thread: Thread,
}

#[derive(Default)]
struct Shared {
    engines: Mutex<Vec<Engine>>,
    /// Threads that are inside a guest. They are counted apart, so that no cache line passes between them.
    running: [Count; COUNTS],
    parked: AtomicBool,
    stopped: AtomicBool,
}

#[derive(Default)]
#[repr(align(128))]
struct Count(AtomicUsize);

impl Ticker {
    pub fn start() -> io::Result<Self> {
        let shared = Arc::new(Shared::default());
        let thread = thread::Builder::new().name("isolatch-ticker".to_owned()).spawn({
            let shared = shared.clone();
            move || shared.run()
        })?;
        Ok(Self { clock: Clock { shared, thread: thread.thread().clone() }, thread: Some(thread) })
    }

    pub fn drive(&self, engine: &Engine) -> Clock {
        self.clock.shared.engines.lock().push(engine.clone());
        self.clock.clone()
    }
}

impl Drop for Ticker {
    fn drop(&mut self) {
        self.clock.shared.stopped.store(true, SeqCst);
        self.clock.thread.unpark();
        // A guest that is still running needs the thread for one more tick.
        if self.clock.shared.is_idle() {
            drop(self.thread.take().map(JoinHandle::join));
        }
    }
}

impl Clock {
    /// Keeps the clock ticking while `guest` runs, which must not unwind. Gives `None` if the clock
    /// has stopped, since nothing could then interrupt the guest.
    #[inline]
    pub fn during<T>(&self, guest: impl FnOnce() -> T) -> Option<T> {
        let Count(running) = &self.shared.running[COUNT.with(|&count| count)];
        running.fetch_add(1, SeqCst);
        if self.shared.parked.load(SeqCst) {
            self.thread.unpark();
        }
        let result = (!self.shared.stopped.load(SeqCst)).then(guest);
        running.fetch_sub(1, SeqCst);
        result
    }
}

impl Shared {
    fn is_idle(&self) -> bool {
        self.running.iter().all(|Count(running)| running.load(SeqCst) == 0)
    }

    fn run(&self) {
        let mut idle_ticks = 0;
        while !(self.stopped.load(SeqCst) && self.is_idle()) {
            thread::sleep(TICK);
            self.engines.lock().iter().for_each(Engine::increment_epoch);
            idle_ticks = if self.is_idle() { idle_ticks + 1 } else { 0 };
            if idle_ticks == IDLE_TICKS_BEFORE_PARKING {
                idle_ticks = 0;
                self.parked.store(true, SeqCst);
                if self.is_idle() && !self.stopped.load(SeqCst) {
                    thread::park();
                }
                self.parked.store(false, SeqCst);
            }
        }
    }
}
