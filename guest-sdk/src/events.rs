//! Sends the events of each call to the host, if it listens.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use isolatch_core::observe::Scope;
use isolatch_core::unstable::events::{Audience, Forwarder, Interest};

use crate::current::CALL;
use crate::wire::{host, wit};

thread_local! {
    static LISTENERS: RefCell<BTreeMap<u64, (Arc<Forwarder>, Audience)>> = const { RefCell::new(BTreeMap::new()) };
}

pub fn listen(call: u64, wants: u32) {
    if let Some(interest) = Interest::from_bits(wants) {
        let forwarder = Forwarder::new(interest, move |batch| host::emit(call, &batch));
        let audience = Audience::and(None, forwarder.clone());
        LISTENERS.with_borrow_mut(|listeners| listeners.insert(call, (forwarder, audience)));
    }
}

/// Runs part of a call, and then sends its events.
pub fn within<T>(call: u64, work: impl FnOnce() -> T) -> T {
    let Some((forwarder, audience)) =
        LISTENERS.with_borrow(|listeners| listeners.get(&call).cloned())
    else {
        return work();
    };
    let result = Audience::over(Some(&audience), work);
    forwarder.flush();
    result
}

pub fn finish(call: u64) {
    LISTENERS.with_borrow_mut(|listeners| listeners.remove(&call));
}

/// Sends the current call's events, and says whether the host listens to it.
pub fn flush() -> bool {
    let listeners = CALL
        .get()
        .and_then(|call| LISTENERS.with_borrow(|listeners| listeners.get(&call).cloned()));
    listeners.map(|(forwarder, _)| forwarder.flush()).is_some()
}

/// Where the guest is now, which the host has heard of by the time that this returns.
pub fn place() -> Option<wit::Place> {
    let call = CALL.get().filter(|_| flush())?;
    Some(wit::Place {
        call,
        scope: Audience::current().as_ref().and_then(Audience::scope).map_or(0, Scope::id),
    })
}
