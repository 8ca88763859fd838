//! Builds a table of 20 MB in its init function, and then looks numbers up in that.

#![allow(missing_docs, unsafe_code, unused_qualifications, clippy::undocumented_unsafe_blocks)]

use std::sync::OnceLock;

wit_bindgen::generate!({
    inline: "
        package bench:indexed;

        world indexed {
            export init: func();
            export look-up: func(index: u32) -> u64;
        }
    ",
});

const ENTRIES: u64 = 2_500_000;
/// For each entry, which makes the whole take about 200 ms.
const ROUNDS: u64 = 80;

static TABLE: OnceLock<Vec<u64>> = OnceLock::new();

struct Indexed;

impl Guest for Indexed {
    fn init() {
        let mix = |state: u64, _| (state ^ state >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        TABLE.get_or_init(|| (1..=ENTRIES).map(|entry| (0..ROUNDS).fold(entry, mix)).collect());
    }

    fn look_up(index: u32) -> u64 {
        TABLE.get().expect("the init function has run")[index as usize]
    }
}

export!(Indexed);
