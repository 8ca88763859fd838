//! Serves what the host enters the isolate with, and all that arrives until nothing is left to do.

use rquickjs::promise::PromiseState;
use rquickjs::{IntoJs, Promise, Result};

use crate::calls::{self, Awaited, Call, Timer};
use crate::contract::wasi::clocks::monotonic_clock;
use crate::engine::{self, Value, ctx, prelude};
use crate::types::{Entry, Message, Outcome, Payload};
use crate::{decode, encode, errors, host, native};

/// The runtime's own two functions come before the script's.
const LOAD: u32 = 0;
const RUN_PROGRAM: u32 = 1;

pub fn run(entry: Entry) -> Option<Payload> {
    errors::reserve_memory();
    let (entered, first) = match entry {
        Entry::Call(call) => (Some(call.id), Some(Message::Call(call))),
        Entry::Invoke(call) => (Some(call.id), Some(Message::Invoke(call))),
        Entry::Inbox => (None, None),
    };
    calls::with(|state| match first {
        Some(message) => state.messages.push_back(message),
        None => state.receive(),
    });
    let mut result = None;
    while let Some(mut ended) = step() {
        let is_last = !calls::with(|state| state.has_work());
        for (id, outcome) in ended.drain(..) {
            match outcome {
                Ok(payload) if is_last && Some(id) == entered => result = Some(payload),
                outcome => host::reply(id, outcome),
            }
        }
    }
    // Through an object, a later call could still wake these.
    let stalled = calls::with(|it| it.objects.is_empty().then(|| std::mem::take(&mut it.serving)));
    for id in stalled.unwrap_or_default().into_keys() {
        host::reply(id, Err(errors::plain("stalled", "it awaits something that can never happen")));
    }
    result
}

enum Task {
    Message(Message),
    Timer(Timer),
}

/// Does the next thing, and every job that follows from it. Gives the calls that have ended by that,
/// or `None` if there was nothing to do.
fn step() -> Option<Vec<(u64, Outcome)>> {
    let mut ended = Vec::new();
    let done = match next()? {
        Task::Message(message) => take(message),
        Task::Timer(Timer { owner, callback }) => {
            calls::with(|state| state.current = owner);
            callback.call(())
        }
    };
    let thrown = done.err().map(errors::thrown).or(run_jobs()).or(unhandled_rejection());
    let (current, is_stopping, status) =
        calls::with(|it| (it.current, it.is_stopping, it.exit_status));
    if let Some(status) = status {
        ended.push((current, exit(status)));
    } else if is_stopping {
        calls::with(|state| state.drop_call(current));
    } else if let Some(thrown) = thrown {
        ended.extend(fail(current, thrown));
    }
    calls::with(|state| (state.current, state.is_stopping) = (u64::MAX, false));
    ended.extend(settled());
    Some(ended)
}

fn next() -> Option<Task> {
    calls::with(|state| {
        while state.has_work() {
            if let Some(message) = state.messages.pop_front() {
                return Some(Task::Message(message));
            }
            let timer = state.timers.first_key_value().map(|(&key, _)| key);
            state.wait(timer.map(|(due, _)| due));
            let due = timer.filter(|&(due, _)| due <= monotonic_clock::now());
            if let Some(timer) = due.and_then(|(_, number)| state.clear_timer(number)) {
                return Some(Task::Timer(timer));
            }
        }
        None
    })
}

fn take(message: Message) -> Result<()> {
    match message {
        Message::Call(call) => begin(call.id, call.function <= RUN_PROGRAM, || {
            let (positional, named) = decode::arguments(call.arguments)?;
            match call.function {
                LOAD => prelude("load", (positional, calls::INTERRUPT.as_ptr() as usize)),
                RUN_PROGRAM => {
                    calls::with(|state| state.is_program = true);
                    prelude("run", (positional,))
                }
                own => prelude("call", (own - RUN_PROGRAM - 1, positional, named)),
            }
        }),
        Message::Invoke(call) => begin(call.id, false, || {
            let object = calls::with(|state| state.objects.get(&call.object).cloned());
            let (positional, named) = decode::arguments(call.arguments)?;
            prelude("invoke", (object, call.method, positional, named))
        }),
        Message::Reply((id, outcome)) => {
            let Some(Awaited { owner, resolve, reject }) = calls::with(|it| it.awaited.remove(&id))
            else {
                return Ok(());
            };
            calls::with(|state| state.current = owner);
            match outcome.map_or_else(|error| Err(errors::throw(error)), decode::result) {
                Ok(value) => resolve.call((value,)),
                Err(error) => reject.call((errors::thrown(error),)),
            }
        }
        Message::Release(object) => {
            let _released = calls::with(|state| state.objects.remove(&object));
            Ok(())
        }
        Message::Cancel(_) => Ok(()),
    }
}

fn begin(id: u64, is_top_level: bool, start: impl FnOnce() -> Result<Value>) -> Result<()> {
    calls::with(|state| {
        state.current = id;
        state.serving.insert(id, Call { is_top_level, ..Call::default() });
    });
    let result = Some(promise_for_thenable(start()?)?);
    calls::with(|state| state.serving.get_mut(&id).map(|call| call.result = result));
    Ok(())
}

/// `await` takes any object with a method `then` for a promise, and so does a call's result.
fn promise_for_thenable(value: Value) -> Result<Value> {
    match value.as_object().filter(|_| !value.is_promise()) {
        Some(object) if object.get::<_, Value>("then")?.is_function() => {
            let (promise, resolve, _) = ctx().promise()?;
            resolve.call::<_, ()>((value,)).map(|()| promise.into_value())
        }
        _ => Ok(value),
    }
}

/// Gives the first exception that a job throws.
fn run_jobs() -> Option<Value> {
    let mut first = None;
    while calls::with(|state| state.exit_status.is_none())
        && let Err(error) = ctx().drain_jobs()
    {
        first.get_or_insert(errors::of_job(error));
    }
    first
}

/// One ends a program, as in Node. Elsewhere it is printed, unless a call has failed and says why.
fn unhandled_rejection() -> Option<Value> {
    let rejections = calls::with(|state| std::mem::take(&mut state.rejections));
    let mut reasons = rejections.into_iter().map(|(_, reason)| reason);
    if reasons.len() == 0 || calls::with(|state| state.is_program) {
        return reasons.next();
    }
    let is_explained = calls::with(|state| {
        let mut promises = state.serving.values().filter_map(|it| it.result.as_ref()?.as_promise());
        state.is_stopping || promises.any(|it| it.state() == PromiseState::Rejected)
    });
    if !is_explained {
        for reason in reasons {
            let _ = prelude::<()>("reportUncaught", (reason,)).map_err(errors::thrown);
        }
    }
    None
}

/// Takes the calls whose results have settled.
fn settled() -> Vec<(u64, Outcome)> {
    let calls: Vec<_> = calls::with(|state| {
        let has_work = state.has_work();
        let over = state.serving.iter().filter_map(|(&id, call)| {
            let result = call.result.as_ref()?;
            match result.as_promise().map_or(PromiseState::Resolved, Promise::state) {
                PromiseState::Pending => None,
                PromiseState::Resolved if call.is_top_level && has_work => None,
                _ => Some((id, call.is_top_level, result.clone())),
            }
        });
        over.collect()
    });
    calls
        .into_iter()
        .filter_map(|(id, is_top_level, result)| end(id, is_top_level, result))
        .collect()
}

fn end(id: u64, is_top_level: bool, result: Value) -> Option<(u64, Outcome)> {
    let mut result = result.as_promise().and_then(Promise::result).unwrap_or(Ok(result));
    if is_top_level && calls::with(|state| state.is_program) {
        result = result.and_then(|_| prelude("exitStatus", ()));
    } else if is_top_level && result.is_ok() {
        native::forget_seed();
        engine::collect_garbage();
    }
    match result.and_then(|value| encode::result(&value)) {
        Ok(payload) => calls::with(|state| state.serving.remove(&id)).map(|_| (id, Ok(payload))),
        Err(error) => fail(id, errors::thrown(error)),
    }
}

/// An exception ends its call. One in a program, or with no call left, is printed.
fn fail(id: u64, thrown: Value) -> Option<(u64, Outcome)> {
    let error = errors::describe(&thrown);
    let (call, is_program) = calls::with(|it| (it.serving.remove(&id), it.is_program));
    if call.is_none() || is_program && error.kind == "app" {
        let _ = prelude::<()>("reportUncaught", (thrown,));
        return is_program.then(|| (id, exit(1)));
    }
    if call.is_some_and(|call| call.is_top_level) {
        calls::with(|state| *state = Default::default());
    }
    Some((id, Err(error)))
}

fn exit(status: u8) -> Outcome {
    calls::with(|state| *state = Default::default());
    let payload = status.into_js(&ctx()).and_then(|status| encode::result(&status));
    payload.map_err(|error| errors::describe(&errors::thrown(error)))
}
