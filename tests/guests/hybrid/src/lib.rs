//! A guest that uses the SDK, and has an import of its own too.

use std::time::Duration;

use isolatch_guest::{export, function, sleep};

#[allow(unsafe_code, unused_qualifications, clippy::undocumented_unsafe_blocks)]
mod world {
    wit_bindgen::generate!({
        inline: "package tests:hybrid; world hybrid { import add: func(a: s64, b: s64) -> s64; }",
    });
}

#[function]
async fn triple(n: i64) -> i64 {
    let double = world::add(n, n);
    sleep(Duration::from_millis(1)).await;
    world::add(double, n)
}

export!(triple);
