//! Runs a guest's calls side by side, inside one export call and on top of wstd's reactor.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::future::{AbortHandle, Abortable};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use isolatch_core::Result;
use isolatch_core::unstable::contract::cancelling;
use isolatch_core::unstable::{
    BoxFuture, Method, Payload, RawHandle, Reader, Reply, Request, Signature,
};
use wstd::runtime::{AsyncPollable, WaitFor};

use crate::current::{CALL, LOOP};
use crate::durable::class::Class;
use crate::function::{Body, Function};
use crate::reactor::CurrentReactor;
use crate::timers::{self, Alarm, Timer};
use crate::wire::{host, wit};
use crate::{events, log, offered, output, remote, rest};

/// Times round the loop before wstd gets to look at its own pollables, such as sockets.
const PASSES_PER_POLL: usize = 16;
const LOOK_AGAIN: Duration = Duration::from_millis(100);

thread_local! {
    /// Tasks that the loop has yet to pick up.
    static SPAWNED: RefCell<Vec<BoxFuture<()>>> = const { RefCell::new(Vec::new()) };
    /// The host's calls that are under way.
    static SERVING: RefCell<BTreeMap<u64, AbortHandle>> = const { RefCell::new(BTreeMap::new()) };
    static CLASSES: Cell<&'static [Class]> = const { Cell::new(&[]) };
}

/// Makes this the executor of circuits, and of these classes' methods.
pub fn install(classes: &'static [Class]) {
    CLASSES.set(classes);
    #[cfg(target_family = "wasm")]
    {
        use isolatch_core::unstable::contract::{Runtime, install, install_host};

        install(Runtime {
            sleep: |duration| Box::pin(Timer::after(duration)),
            now: || Duration::from_nanos(wasip2::clocks::monotonic_clock::now()),
            spawn,
        });
        install_host(|| remote::handle(host::node()), || remote::handle(host::own_guest()));
    }
}

pub fn spawn(task: BoxFuture<()>) {
    SPAWNED.with_borrow_mut(|spawned| spawned.push(task));
    rest::end();
    LOOP.wake();
}

/// Handles what the host entered with, and then whatever it leaves running.
pub fn run(functions: &'static [Function], entry: wit::Entry) -> Option<wit::Payload> {
    let call = match entry {
        wit::Entry::Call(call) => Some(call_function(functions, call)),
        wit::Entry::Invoke(call) => Some(call_method(call)),
        wit::Entry::Inbox => None,
    };
    let call = match call {
        Some((id, Reply::Ready(Ok(result)))) if SPAWNED.with_borrow(Vec::is_empty) => {
            events::finish(id);
            return Some(result.into());
        }
        call => call,
    };
    // Only in here can a call use wstd, and only `reply` answers before wstd's own tasks are done.
    wstd::runtime::block_on(async move {
        let reactor = CurrentReactor::new();
        if call.is_none() {
            receive(functions);
        }
        let is_over = || is_finished() && !reactor.has_tasks() && !reactor.has_pollables();
        match call.and_then(first_poll) {
            // Returning is quicker than calling the host.
            Some((id, Ok(result))) if is_over() => {
                events::finish(id);
                return Some(result.into());
            }
            Some((id, outcome)) => reply(id, outcome),
            None => {}
        }
        if !is_over() {
            // Boxed, since wstd copies this future for every call.
            let mut state = Box::new(Loop {
                functions,
                reactor,
                tasks: FuturesUnordered::new(),
                alarm: Alarm::default(),
                inbox: None,
                look_again: None,
                has_yielded: false,
            });
            std::future::poll_fn(|cx| state.poll(cx)).await;
        }
        None
    })
}

/// Whether the loop has nothing to pick up. A task of wstd's own may wait for a timer or a reply.
fn is_finished() -> bool {
    SPAWNED.with_borrow(Vec::is_empty) && !timers::any_waiting() && !remote::any_awaited()
}

fn reply(id: u64, outcome: Result<Payload>) {
    events::finish(id);
    host::reply(id, remote::lower(outcome));
}

/// Most calls end in that, and need no task. Gives the outcome of one that has.
#[inline(always)]
fn first_poll((id, call): (u64, Reply)) -> Option<(u64, Result<Payload>)> {
    let mut call = match call {
        Reply::Ready(outcome) => return Some((id, outcome)),
        Reply::Later(call) => call,
    };
    let outcome = as_call(id, || (&mut call).now_or_never());
    if outcome.is_none() {
        serve(id, call);
    }
    Some((id, outcome?))
}

#[inline(always)]
fn call_function(functions: &[Function], call: wit::FunctionCall) -> (u64, Reply) {
    let wit::FunctionCall { id, function, arguments, listening } = call;
    begin(id, listening);
    let arguments = Reader::new(arguments.into());
    let Some(Function { body, .. }) = functions.get(function as usize) else {
        let method = function as usize - functions.len();
        return (id, Reply::Later(Class::call_among(CLASSES.get(), method, arguments)));
    };
    match *body {
        Body::Sync(body) => (id, Reply::Ready(as_call(id, || body(arguments)))),
        Body::Async(body) => (id, Reply::Later(body(arguments))),
    }
}

#[inline(always)]
fn call_method(call: wit::MethodCall) -> (u64, Reply) {
    let wit::MethodCall { id, object, method, identity, arguments, listening } = call;
    begin(id, listening);
    let expected = identity.map(|_| Signature { name: "".into(), text: "".into(), identity });
    let request = Request { arguments: arguments.into(), ..Request::default() };
    (id, offered::get(object).start(&Method { name: method.into(), expected }, request))
}

/// Gives the call that the message makes, if it is one.
fn dispatch(functions: &[Function], message: wit::Message) -> Option<(u64, Reply)> {
    rest::note_message();
    match message {
        wit::Message::Call(call) => return Some(call_function(functions, call)),
        wit::Message::Invoke(call) => return Some(call_method(call)),
        wit::Message::Release(object) => {
            offered::release(object);
            output::flush();
        }
        wit::Message::Cancel(id) => {
            if let Some(call) = SERVING.with_borrow_mut(|serving| serving.remove(&id)) {
                call.abort();
            }
        }
        wit::Message::Reply((id, outcome)) => remote::deliver(id, remote::lift(outcome)),
    }
    None
}

#[inline]
fn begin(id: u64, wit::Listening { wants, log_level }: wit::Listening) {
    rest::note_message();
    log::set_level(log_level);
    events::listen(id, wants);
}

#[inline(always)]
fn as_call<T>(id: u64, work: impl FnOnce() -> T) -> T {
    CALL.set(Some(id));
    let result = events::within(id, work);
    output::flush();
    CALL.set(None);
    result
}

fn serve(id: u64, mut call: BoxFuture<Result<Payload>>) {
    let (handle, registration) = AbortHandle::new_pair();
    SERVING.with_borrow_mut(|serving| serving.insert(id, handle));
    spawn(Box::pin(async move {
        let polled = std::future::poll_fn(|cx| as_call(id, || call.as_mut().poll(cx)));
        match Abortable::new(polled, registration).await {
            Ok(outcome) => {
                SERVING.with_borrow_mut(|serving| serving.remove(&id));
                reply(id, outcome);
            }
            Err(_) => {
                as_call(id, || cancelling(|| drop(call)));
                events::finish(id);
            }
        }
    }));
}

struct Loop {
    functions: &'static [Function],
    reactor: CurrentReactor,
    tasks: FuturesUnordered<BoxFuture<()>>,
    alarm: Alarm,
    inbox: Option<WaitFor>,
    look_again: Option<Timer>,
    /// Whether wstd's tasks have had the turn that comes before a rest.
    has_yielded: bool,
}

impl Loop {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        for _ in 0..PASSES_PER_POLL {
            // What is spawned from here on is seen without a wake-up.
            LOOP.take();
            self.look_again = None;
            self.tasks.extend(SPAWNED.take());
            while let Poll::Ready(Some(())) = self.tasks.poll_next_unpin(cx) {}
            output::flush();
            if !SPAWNED.with_borrow(Vec::is_empty) {
                continue;
            }
            if self.tasks.is_empty() && (self.reactor.has_tasks() || is_finished()) {
                if self.release_reactor() {
                    return Poll::Ready(());
                }
                if self.poll_rest(cx).is_pending() {
                    break;
                }
            }
            if self.alarm.fire() | receive(self.functions) {
                continue;
            }
            let inbox =
                self.inbox.get_or_insert_with(|| AsyncPollable::new(host::inbox()).wait_for());
            if inbox.poll_unpin(cx).is_pending() && self.alarm.poll(cx).is_pending() {
                LOOP.register(cx.waker());
                return Poll::Pending;
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// Drops the loop's own pollables, unless wstd has tasks. Says whether that left the reactor empty.
    fn release_reactor(&mut self) -> bool {
        if self.reactor.has_tasks() {
            return false;
        }
        (self.alarm, self.inbox) = Default::default();
        !self.reactor.has_pollables()
    }

    /// Tells the host that only wstd's own work is left. It is pending once first, so that a task
    /// which is new gets to start, and one which is cancelled to drop what it holds.
    fn poll_rest(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if !rest::has_begun() {
            self.has_yielded = !self.has_yielded;
            if self.has_yielded {
                return Poll::Pending;
            }
            rest::begin();
        }
        // A host of release 0.1 ends a worker only once it returns. An object's release is a
        // message, but nothing announces the end of a task of wstd's.
        if offered::is_empty() {
            let _ = self.look_again.insert(Timer::after(LOOK_AGAIN)).poll_unpin(cx);
        }
        Poll::Ready(())
    }
}

/// Handles the messages in the inbox, and says whether there were any.
fn receive(functions: &[Function]) -> bool {
    let messages = host::receive();
    let any = !messages.is_empty();
    let calls = messages.into_iter().filter_map(|message| dispatch(functions, message));
    calls.filter_map(first_poll).for_each(|(id, outcome)| reply(id, outcome));
    any
}
