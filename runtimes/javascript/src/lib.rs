//! Runs JavaScript source as an Isolatch guest.
//!
//! Rust has the contract, the values and all state that an interrupted script must not leave half
//! changed. The modules in `prelude/` have what a script sees.

mod calls;
mod decode;
mod dispatch;
mod durable;
mod encode;
mod engine;
mod errors;
mod files;
mod native;
mod opaque;
mod web;

use contract::exports::isolatch::guest::isolate::Guest;
use contract::isolatch::guest::{host, types};

mod contract {
    wit_bindgen::generate!({ path: "../wit", world: "runtime", generate_all });
}

struct Runtime;

impl Guest for Runtime {
    fn describe() -> types::Manifest {
        let function = |name| types::Function {
            signature: calls::signature(name),
            docs: String::new(),
            waits: false,
        };
        types::Manifest { functions: ["$load", "$run"].map(function).into(), init: None }
    }

    fn run(entry: types::Entry) -> Option<types::Payload> {
        dispatch::run(entry)
    }
}

contract::export!(Runtime with_types_in contract);
