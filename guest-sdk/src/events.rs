//! Sends the events of each call to the host, if it listens.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use isolatch_core::observe::Scope;
use isolatch_core::unstable::events::{Audience, Forwarder, Interest};

use crate::current::CALL;
use crate::wire::{host, wit};

/// What sends one call's events.
#[derive(Clone)]
struct Listener {
    forwarder: Arc<Forwarder>,
    audience: Audience,
}

thread_local! {
    static LISTENERS: RefCell<Listeners> = const { RefCell::new(Listeners { latest: None, others: BTreeMap::new() }) };
}

/// By their calls. Most guests serve one call at a time, and never need the map.
struct Listeners {
    latest: Option<(u64, Listener)>,
    others: BTreeMap<u64, Listener>,
}

#[inline]
fn listener(call: u64) -> Option<Listener> {
    LISTENERS.with_borrow(|Listeners { latest, others }| match latest {
        Some((latest, listener)) if *latest == call => Some(listener.clone()),
        _ if others.is_empty() => None,
        _ => others.get(&call).cloned(),
    })
}

#[inline]
pub fn listen(call: u64, wants: u32) {
    if let Some(interest) = Interest::from_bits(wants) {
        let forwarder = Forwarder::new(interest, move |batch| host::emit(call, &batch));
        let listener = Listener { audience: Audience::and(None, forwarder.clone()), forwarder };
        LISTENERS.with_borrow_mut(|it| it.others.extend(it.latest.replace((call, listener))));
    }
}

/// Runs part of a call, and then sends its events.
#[inline(always)]
pub fn within<T>(call: u64, work: impl FnOnce() -> T) -> T {
    let Some(Listener { forwarder, audience }) = listener(call) else { return work() };
    let result = Audience::over(Some(&audience), work);
    forwarder.flush();
    result
}

#[inline]
pub fn finish(call: u64) {
    LISTENERS.with_borrow_mut(|Listeners { latest, others }| {
        if latest.take_if(|(latest, _)| *latest == call).is_none() && !others.is_empty() {
            others.remove(&call);
        }
    });
}

/// Sends the current call's events, and says whether the host listens to it.
pub fn flush() -> bool {
    CALL.get().and_then(listener).map(|listener| listener.forwarder.flush()).is_some()
}

/// Where the guest is now, which the host has heard of by the time that this returns.
pub fn place() -> Option<wit::Place> {
    let call = CALL.get().filter(|_| flush())?;
    Some(wit::Place {
        call,
        scope: Audience::current().as_ref().and_then(Audience::scope).map_or(0, Scope::id),
    })
}
