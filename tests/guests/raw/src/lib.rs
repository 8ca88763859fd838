//! A guest that speaks the WIT contract without the SDK, and says what the SDK never would.
//!
//! It is built against the contract as it was first released, which every host must go on speaking.

#![allow(missing_docs, unsafe_code, unused_qualifications, clippy::undocumented_unsafe_blocks)]

mod events;
mod forgery;
mod puppet;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use exports::isolatch::guest::isolate::Guest;
use isolatch::guest::host;
use isolatch::guest::types::{
    CallFrame, Entry, Error, Frame, Function, FunctionCall, Limits, Manifest, Outcome, Payload,
    Signature,
};

wit_bindgen::generate!({
    path: "../../fixtures/0.1/wit",
    world: "guest",
    with: { "wasi:io/poll@0.2.0": wasip2::io::poll },
});

const NO_LIMITS: Limits = Limits { timeout_nanoseconds: None, memory: None, fuel: None };
static CHAINING: AtomicBool = AtomicBool::new(false);
const TRUE: [u8; 1] = [0xf5];

type Body = fn(FunctionCall) -> Option<Outcome>;

const FUNCTIONS: &[(&str, Body)] = &[
    ("honest", |_| answer(TRUE)),
    ("silent", |_| None),
    ("garbage", |_| answer([0xff, 0x00])),
    ("empty", |_| answer([])),
    ("deep", |_| answer([0x81; 1_000_000])),
    ("claims_a_vast_list", |_| answer([0x9b, 0x7f, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff])),
    ("missing_attachment", |_| answer([0xda, 0x69, 0x73, 0x6f, 0x6c, 0x07])),
    ("vast_error", |_| Some(Err(vast_error()))),
    ("vast_backtrace", |_| {
        let backtrace = vec![String::new(); 500_000];
        Some(Err(Error { path: Vec::new(), backtrace, ..vast_error() }))
    }),
    ("answers_many_times", |FunctionCall { id, .. }| {
        for other in (id.saturating_sub(50)..id + 50).filter(|&other| other != id) {
            host::reply(other, Ok(payload([0xf4])));
            host::cancel(other);
        }
        host::reply(id, Ok(payload(TRUE)));
        host::reply(id, Ok(payload([0xf4])));
        answer([0xf4])
    }),
    ("never_reads_replies", |_| {
        let guest = host::own_guest();
        loop {
            if let Err(error) =
                host::start(&guest, &signature("honest"), payload([]), NO_LIMITS, None)
            {
                return Some(Err(error));
            }
        }
    }),
    // Each reply is a new turn, and each turn asks for the next.
    ("chains_turns", |_| {
        CHAINING.store(true, Relaxed);
        ask_node();
        None
    }),
    ("calls_made_up_handle", forgery::calls_made_up_handle),
    ("sends_made_up_handle", forgery::sends_made_up_handle),
    ("calls_dropped_handle", forgery::calls_dropped_handle),
    ("asks_node", forgery::asks_node),
    ("meddles_with_ids", forgery::meddles_with_ids),
    ("offers", forgery::offers),
    ("offers_without_end", forgery::offers_without_end),
    ("copies_without_end", forgery::copies_without_end),
    ("calls_without_end", forgery::calls_without_end),
    ("obeys", puppet::obeys),
    ("emits", events::emits),
    ("emits_garbage", events::emits_garbage),
    ("nests_scopes", events::nests_scopes),
];

fn ask_node() {
    host::start(&host::node(), &signature("host_address"), payload([]), NO_LIMITS, None).unwrap();
}

fn signature(name: &str) -> Signature {
    Signature { name: name.to_owned(), text: "()".to_owned(), identity: None }
}

fn payload(cbor: impl Into<Vec<u8>>) -> Payload {
    Payload { cbor: cbor.into(), attachments: None }
}

fn answer(cbor: impl Into<Vec<u8>>) -> Option<Outcome> {
    Some(Ok(payload(cbor)))
}

fn vast_error() -> Error {
    let long = "\u{1b}é".repeat(100_000);
    let frame = Frame::Call(CallFrame { guest: String::new(), function: "f".to_owned() });
    Error {
        kind: "unheard-of".to_owned(),
        message: long.clone(),
        path: vec![frame; 50_000],
        value: None,
        location: None,
        backtrace: vec![String::new(); 50_000],
        output: long,
        may_have_run: true,
    }
}

struct Raw;

impl Guest for Raw {
    fn describe() -> Manifest {
        let functions = FUNCTIONS.iter().map(|&(name, _)| Function {
            signature: signature(name),
            docs: "\u{1b}[2J".to_owned(),
            waits: false,
        });
        Manifest { functions: functions.collect(), init: None }
    }

    fn run(entry: Entry) -> Option<Payload> {
        let (id, outcome) = match entry {
            Entry::Call(call) => (call.id, FUNCTIONS[call.function as usize].1(call)),
            Entry::Invoke(call) => (call.id, answer(forgery::cbor_of(call.object))),
            // Whatever is there is ignored, and so dropped.
            Entry::Inbox => return CHAINING.load(Relaxed).then(ask_node).and(None),
        };
        outcome?.map_err(|error| host::reply(id, Err(error))).ok()
    }
}

export!(Raw);
