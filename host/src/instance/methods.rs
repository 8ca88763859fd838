//! Runs the methods that one caller calls on host objects: off the threads that run guests, and in order.
//!
//! A switch of threads takes longer than a quick method. So a guest that calls one import after
//! another moves to a method thread itself, for the rest of its slice, and its methods run there. One
//! that blocks then holds up only that guest, which waits for it anyway.

use std::cell::Cell;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::task::{Context, Poll, Wake, Waker};

use isolatch_core::unstable::events::Audience;
use isolatch_core::unstable::{BoxFuture, Payload};
use isolatch_core::{Result, err};
use tokio::runtime::Handle;
use tokio::sync::{Mutex, Notify};
use tokio::task::{unconstrained, yield_now};

use super::waits::Wait;
use crate::threads::{MethodThreads, yield_once};

type Method = BoxFuture<Result<Payload>>;

/// A guest moves once so many of its methods in a row have ended without awaiting.
const QUICK_METHODS: u8 = 3;

thread_local! {
    /// The address of the queue whose guest this thread is running, if it is a method thread.
    static QUEUE: Cell<usize> = const { Cell::new(0) };
}

/// The order in which one caller's calls to host objects begin. They are bounded by those that the
/// caller may have open.
pub struct MethodQueue {
    threads: Arc<MethodThreads>,
    runtime: Handle,
    /// Held until a method first awaits or returns, or is cancelled. It is given out in order.
    turn: Mutex<()>,
    quick_methods: AtomicU8,
    /// Set when the guest asks to move. It is held for as long as the guest is away.
    moving: parking_lot::Mutex<Option<Wait>>,
    guest_has_moved: AtomicBool,
}

impl MethodQueue {
    pub(crate) fn new(threads: Arc<MethodThreads>, runtime: Handle) -> Arc<Self> {
        let (turn, quick_methods, moving, guest_has_moved) = Default::default();
        Arc::new(Self { threads, runtime, turn, quick_methods, moving, guest_has_moved })
    }

    /// Sends the method to a thread for each poll, so it holds none while it awaits.
    pub(super) async fn run(&self, mut method: Method) -> Result<Payload> {
        // A task that had spent its budget would not take its place in line.
        let mut turn = Some(unconstrained(self.turn.lock()).await);
        if self.is_on_guests_thread() {
            turn.take();
            // The guest goes back, and its next poll comes here with a waker that works.
            yield_once().await;
        }
        let woken = Arc::new(Woken::default());
        loop {
            let waker = Waker::from(woken.clone());
            method = match self
                .poll_on_thread(method, move |it| {
                    it.as_mut().poll(&mut Context::from_waker(&waker))
                })
                .await?
            {
                Polled::Ended(outcome) => {
                    let quick =
                        turn.map_or(0, |_| self.quick_methods.load(Relaxed).saturating_add(1));
                    self.quick_methods.store(quick, Relaxed);
                    return outcome;
                }
                Polled::Awaits(method) => method,
            };
            turn.take();
            // A method that keeps waking itself must not keep this thread.
            yield_now().await;
            woken.0.notified().await;
        }
    }

    async fn poll_on_thread<F: Send + 'static, T: Send + 'static>(
        &self,
        mut future: F,
        poll: impl FnOnce(&mut F) -> Poll<T> + Send + 'static,
    ) -> Result<Polled<F, T>> {
        let audience = Audience::current();
        let poll = move || match Audience::over(audience.as_ref(), || poll(&mut future)) {
            Poll::Ready(outcome) => Polled::Ended(outcome),
            Poll::Pending => Polled::Awaits(future),
        };
        self.threads.run(Some(self.runtime.clone()), poll).await
    }

    // A fiber can change threads, so the address of the thread-local must be found afresh.
    #[inline(never)]
    fn is_on_guests_thread(&self) -> bool {
        QUEUE.get() == std::ptr::from_ref(self).addr() && self.has_guest_moved()
    }

    /// Whether the guest is on a method thread, or on its way there or back.
    pub(super) fn has_guest_moved(&self) -> bool {
        self.guest_has_moved.load(Relaxed)
    }

    /// Polls a method once, if this is the method thread that its guest has moved to. The guest waits
    /// for it, so it needs no turn.
    #[inline]
    pub(super) fn poll_beside_guest(
        &self,
        poll: impl FnOnce(&mut Context<'_>) -> Poll<Result<Payload>>,
    ) -> Poll<Result<Payload>> {
        if !self.is_on_guests_thread() {
            return Poll::Pending;
        }
        let _runtime = self.runtime.enter();
        let poll = poll(&mut Context::from_waker(Waker::noop()));
        // If the call was dropped while the method blocked, the guest must not go on.
        if self.has_guest_moved() {
            poll
        } else {
            Poll::Ready(Err(err!(Cancelled, "the call was dropped")))
        }
    }

    pub(super) fn is_worth_moving_to(&self) -> bool {
        self.quick_methods.load(Relaxed) >= QUICK_METHODS && !self.is_on_guests_thread()
    }

    /// For a guest that is in an import, within [`let_guest_move`].
    pub(super) async fn move_guest(self: Arc<Self>, wait: Wait) {
        *self.moving.lock() = Some(wait);
        // If the call has been dropped, nobody takes it, and it would keep its isolate for good.
        scopeguard::defer!(drop(self.moving.lock().take()));
        yield_once().await;
    }
}

/// Polls a guest: here, and once on a method thread whenever it asks for that. `enter` polls it there.
pub(super) async fn let_guest_move<T: Send + 'static>(
    mut guest: BoxFuture<Result<T>>,
    queue: impl Fn() -> Option<Arc<MethodQueue>>,
    enter: impl Fn(&mut BoxFuture<Result<T>>) -> Poll<Result<T>> + Clone + Send + 'static,
) -> Result<T> {
    loop {
        let ended_or_asked = poll_fn(|cx| match guest.as_mut().poll(cx) {
            Poll::Ready(outcome) => Poll::Ready(Ok(outcome)),
            Poll::Pending => {
                let queue = queue();
                let wait = queue.as_ref().and_then(|queue| queue.moving.lock().take());
                queue.zip(wait).map_or(Poll::Pending, |asked| Poll::Ready(Err(asked)))
            }
        });
        let (queue, wait) = match ended_or_asked.await {
            Ok(outcome) => return outcome,
            Err(asked) => asked,
        };
        queue.guest_has_moved.store(true, Relaxed);
        let moved = scopeguard::guard((), |()| queue.guest_has_moved.store(false, Relaxed));
        let (address, enter) = (Arc::as_ptr(&queue).addr(), enter.clone());
        let poll = move |guest: &mut _| {
            QUEUE.set(address);
            let _here = scopeguard::guard((), |()| QUEUE.set(0));
            enter(guest)
        };
        guest = match queue.poll_on_thread(guest, poll).await? {
            Polled::Ended(outcome) => return outcome,
            Polled::Awaits(guest) => guest,
        };
        drop((moved, wait));
        // Its slice may be over.
        yield_once().await;
    }
}

enum Polled<F, T> {
    Ended(T),
    Awaits(F),
}

#[derive(Default)]
struct Woken(Notify);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}
