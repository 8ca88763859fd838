//! The WIT contract, and the checks on what crosses it.

pub use bindings::isolatch::guest::{host, types as wit};
use isolatch_core::__private::{Payload, Signature};
use isolatch_core::{Error, ErrorKind, Result};

use super::compile::BACKTRACE_FRAMES;
use super::mailbox::Message;
use super::output::TAIL;
use crate::config::{Limits, show_size};

pub const MAX_NAME: usize = 512;
pub const MAX_MESSAGE: usize = 16 << 10;
const MAX_FRAMES: usize = 4096;

/// The resource `handle`, whose number is a key to [`Link::held`](super::Link::held).
pub enum Held {}

#[allow(unsafe_code, unused_qualifications, clippy::all)]
mod bindings {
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

isolatch_core::__wire_conversions!(wit);

/// Holds a payload to the limits. `what` names it in the error.
pub fn check(payload: &Payload, what: &str, limits: &Limits) -> Result<()> {
    if payload.size() as u64 > limits.payload {
        return Err(too_large(what, limits));
    }
    if payload.nests_deeper_than(limits.nesting) {
        return Err(too_deep(what, limits));
    }
    Ok(())
}

pub fn too_deep(what: &str, limits: &Limits) -> Error {
    let message = format!("{what} cannot nest deeper than `limits.nesting` of {}", limits.nesting);
    Error::new(ErrorKind::Limit, message)
}

pub fn too_large(what: &str, limits: &Limits) -> Error {
    let message =
        format!("{what} cannot be larger than `limits.payload` of {}", show_size(limits.payload));
    Error::new(ErrorKind::Limit, message)
}

/// The bytes that a message carries.
pub fn size(message: &Message) -> usize {
    match message {
        Message::Call(_, request) => request.size(),
        Message::Invoke(_, invocation) => invocation.arguments.size(),
        Message::Reply(_, Ok(payload)) => payload.size(),
        _ => 0,
    }
}

/// About how much memory an outcome takes.
pub fn weight(outcome: &mut Result<Payload>) -> u64 {
    let bytes = match outcome {
        Ok(payload) => payload.size(),
        Err(error) => {
            let details = error.__details();
            let names = details.path.len() + details.backtrace.len();
            details.message.len()
                + details.output.len()
                + details.value.as_ref().map_or(0, Vec::len)
                + names * MAX_NAME
        }
    };
    bytes as u64
}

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

/// Cuts text between two characters, and frees the room that the rest took.
pub fn clip(mut text: String, bytes: usize) -> String {
    if text.len() > bytes {
        return [&text[..text.floor_char_boundary(bytes)], "…"].concat();
    }
    text.shrink_to_fit();
    text
}
