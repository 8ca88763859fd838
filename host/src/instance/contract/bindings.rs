//! The bindings of the WIT contract, and the bounds on the text that a guest sends through it.

pub use generated::isolatch::guest::{host, types as wit};
use isolatch_core::Error;
use isolatch_core::unstable::{Payload, Signature};

use crate::compile::BACKTRACE_FRAMES;
use crate::config::Limits;
use crate::limits::{MAX_MESSAGE, MAX_NAME, check, clip};
use crate::wasi::TAIL;

const MAX_FRAMES: usize = 4096;

/// The resource `handle`, whose number is a key to `IsolateState::handles`.
pub enum Held {}

#[allow(unsafe_code, unused_qualifications, clippy::all)]
mod generated {
    wasmtime::component::bindgen!({
        world: "guest",
        imports: { default: trappable },
        exports: { default: async },
        with: {
            "wasi:io/poll": wasmtime_wasi::p2::bindings::io::poll,
            "isolatch:guest/types.handle": super::Held,
        },
    });
}

isolatch_core::unstable::contract::conversions!(wit);

/// Cuts a guest's signature down to what is fit to keep and to print.
pub fn signature(Signature { name, text, identity }: Signature) -> Signature {
    let (name, text) = (clip(name.into_owned(), MAX_NAME), clip(text.into_owned(), MAX_MESSAGE));
    Signature { name: name.into(), text: text.into(), identity }
}

/// The same for a guest's error.
pub fn trim(mut error: wit::Error, limits: &Limits) -> Error {
    if let Some(cbor) = error.value.take() {
        let value = Payload { cbor, attachments: Vec::new() };
        if let Err(refusal) = check(&value, "an error's value", limits) {
            return refusal;
        }
        error.value = Some(value.cbor);
    }
    let name = |text: &mut String| *text = clip(std::mem::take(text), MAX_NAME);
    error.message = clip(error.message, MAX_MESSAGE);
    error.output = clip(error.output, TAIL);
    shorten(&mut error.backtrace, BACKTRACE_FRAMES);
    error.backtrace.iter_mut().chain(error.location.as_mut().map(|at| &mut at.file)).for_each(name);
    shorten(&mut error.path, MAX_FRAMES);
    for frame in &mut error.path {
        match frame {
            wit::Frame::Circuit(at) => {
                at.gate.iter_mut().chain(&mut at.latch).chain([&mut at.name]).for_each(name)
            }
            wit::Frame::Step(step) => name(step),
            wit::Frame::Call(at) => [&mut at.guest, &mut at.function].into_iter().for_each(name),
            wit::Frame::Method(at) => [&mut at.owner, &mut at.method].into_iter().for_each(name),
        }
    }
    error.into()
}

/// Cuts a list, and frees the room that the rest took.
fn shorten<T>(list: &mut Vec<T>, length: usize) {
    list.truncate(length);
    list.shrink_to_fit();
}
