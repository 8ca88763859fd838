//! Calls its host over and over.

#![allow(missing_docs, unsafe_code, unused_qualifications, clippy::undocumented_unsafe_blocks)]

wit_bindgen::generate!({
    inline: "
        package bench:asking;

        interface counter {
            next: func(number: u64) -> u64;
        }

        world asking {
            import counter;
            export count: func(calls: u32) -> u64;
        }
    ",
});

struct Asking;

impl Guest for Asking {
    fn count(calls: u32) -> u64 {
        (0..calls).fold(0, |number, _| bench::asking::counter::next(number))
    }
}

export!(Asking);
